-- A Wireshark dissector for DistCache's datagrams. docs/protocol.md gives the format.
-- It avoids bit operators, which differ between the Lua 5.2 and 5.4 that Wireshark has shipped.

local SERVICE_PORT = 7890
local VERSION = 1
local HEADER_BYTES = 56
local COHERENCE_BYTES = 12
local TUNNEL_BYTES = 12
local TUNNEL_WHOLE_PACKET = 0x01010000
local MAX_KEY = 1024
local MAX_DATAGRAM = 8972
local SHOWN_KEY_BYTES = 40

local REPLY, INVALIDATE, UPDATE, ACK, REPLACE, INSTALL = 0x40, 0x80, 0x81, 0x82, 0x83, 0x84
local GET = 0x01
local OPS = {
    [GET] = "GET", [0x02] = "SET", [0x03] = "DELETE", [0x04] = "COMMAND", [0x05] = "QUERY", [0x06] = "READ",
    [0x07] = "UPLOAD", [0x08] = "COMMIT", [0x09] = "DOWNLOAD", [0x0A] = "PROBE", [0x0B] = "BATCH",
    [0x0C] = "CALL", [0x0D] = "READ_CALL", [0x0E] = "INTERRUPT",
    [REPLY] = "REPLY", [INVALIDATE] = "INVALIDATE", [UPDATE] = "UPDATE", [ACK] = "ACK",
    [REPLACE] = "REPLACE", [INSTALL] = "INSTALL",
}
-- From INVALID to UNKNOWN, a reply's value says what went wrong.
local INVALID, UNKNOWN = 2, 5
local STATUSES = {
    [0] = "OK", "ABSENT", "INVALID", "STORE_ERROR", "RETRY", "UNKNOWN", "LONG", "GONE", "WRONG_DIGEST",
}
-- ECHO marks a link probe, which a client leaf sends back.
local COPIES = { [0] = "SERVER", "SPINE", "LEAF", "ECHO" }
local HINTS = { [0] = "NONE", [1] = "SPINE_ONLY", [3] = "SECOND_ONLY", [5] = "THIRD_ONLY" }

local distcache = Proto("distcache", "DistCache")
local fields = {}

local function declare(kind, name, label, ...)
    fields[name] = ProtoField[kind]("distcache." .. name, label, ...)
end

declare("uint8", "version", "Version")
declare("uint8", "op", "Operation", base.HEX, OPS)
declare("uint8", "status", "Status", base.DEC, STATUSES)
declare("uint8", "age", "Age of a resent write, in seconds", base.DEC)
declare("uint8", "copy", "Copy", base.DEC, COPIES)
declare("uint16", "key_length", "Key length")
declare("uint16", "value_length", "Value length")
declare("uint64", "client", "Client", base.HEX)
declare("uint32", "sequence", "Sequence")
declare("bytes", "digest", "Digest")
declare("uint16", "server_bucket", "Server bucket", base.DEC, nil, 0xFFF0)
declare("uint16", "spine_bucket", "Spine bucket", base.DEC, nil, 0xFFF0)
declare("uint16", "third_bucket", "Third layer's bucket", base.DEC, nil, 0xFFF0)
declare("none", "fabric", "Fabric area")
declare("ipv4", "origin_address", "Origin address")
declare("uint16", "origin_port", "Origin port")
declare("uint8", "leaf", "The key's leaf")
declare("uint8", "spine", "The key's spine")
declare("uint8", "via", "The spine crossed")
declare("uint8", "hint", "Hint", base.DEC, HINTS)
declare("bytes", "reserved", "Reserved")
declare("uint32", "leaf_load", "Load of the leaf")
declare("uint32", "via_load", "Load of the spine crossed")
declare("uint32", "stamp", "Stamp", base.HEX)
declare("uint32", "stamp.version", "Version", base.DEC, nil, 0xFFFFF000)
declare("bool", "stamp.valid", "Valid", 32, nil, 0x800)
declare("bool", "stamp.absent", "Absent", 32, nil, 0x400)
declare("uint32", "stamp.length", "Value length", base.DEC, nil, 0x3FF)
declare("uint32", "leaf_tenancy", "Leaf tenancy")
declare("uint32", "spine_tenancy", "Spine tenancy")
declare("bytes", "value", "Value")
declare("string", "error", "Error", base.UNICODE)
declare("bytes", "padding", "Padding")
declare("bytes", "key", "Key")
distcache.fields = fields

local malformed = ProtoExpert.new(
    "distcache.malformed", "Malformed datagram", expert.group.MALFORMED, expert.severity.ERROR)
local unknown = ProtoExpert.new(
    "distcache.unknown", "Unknown code", expert.group.PROTOCOL, expert.severity.WARN)
distcache.experts = { malformed, unknown }

local function is_request(op)
    return op < REPLY
end

local function is_coherence(op)
    return op >= INVALIDATE and op <= INSTALL
end

local function read_header(tvb)
    return {
        op = tvb(1, 1):uint(),
        status = tvb(2, 1):uint(),
        copy = tvb(3, 1):uint(),
        key_length = tvb(4, 2):uint(),
        value_length = tvb(6, 2):uint(),
        hint = tvb(45, 1):uint(),
    }
end

-- Returns a validation error if the header's lengths do not fit the datagram, and nil otherwise.
local function length_error(header, size)
    local spare = size - HEADER_BYTES - header.key_length - header.value_length
    if size > MAX_DATAGRAM then
        return "longer than " .. MAX_DATAGRAM .. " bytes"
    elseif spare < 0 then
        return "the key and value are cut short"
    elseif spare > 0 and is_request(header.op) then
        return "a request with bytes to spare"
    elseif header.key_length > MAX_KEY then
        return "the key is longer than " .. MAX_KEY .. " bytes"
    elseif is_coherence(header.op) and header.value_length < COHERENCE_BYTES then
        return "the coherence header is cut short"
    end
end

-- Adds as much of a field as the capture has kept.
local function add_bytes(tree, name, tvb, offset, length)
    length = math.min(length, tvb:len() - offset)
    if length > 0 then
        tree:add(fields[name], tvb(offset, length))
        return tvb(offset, length)
    end
end

local function quoted(range)
    local text = range:raw():sub(1, SHOWN_KEY_BYTES):gsub('[%c"\\\128-\255]', function(character)
        return string.format("\\x%02x", character:byte())
    end)
    return '"' .. text .. (range:len() > SHOWN_KEY_BYTES and '"...' or '"')
end

local function add_code(tree, name, range, names)
    local item = tree:add(fields[name], range)
    if not names[range:uint()] then
        item:add_proto_expert_info(unknown, "Unknown " .. name)
    end
    return names[range:uint()] or string.format("%s 0x%02x", name, range:uint())
end

-- In a request, the status byte is the age of a write that is sent again.
local function is_resend(header)
    return header.op < REPLY and header.status ~= 0
end

-- Returns the words for the Info column.
local function add_header(tree, tvb, header)
    local words = { add_code(tree, "op", tvb(1, 1), OPS) }
    local status
    if is_resend(header) then
        tree:add(fields.age, tvb(2, 1))
        words[2] = "again"
    else
        status = add_code(tree, "status", tvb(2, 1), STATUSES)
    end
    local copy = add_code(tree, "copy", tvb(3, 1), COPIES)
    if header.op == REPLY then
        words[2] = status .. " from " .. copy
    elseif header.op == GET and header.copy ~= 0 then
        words[2] = "at " .. copy
    elseif header.op == REPLACE then
        words[2] = "up to " .. copy
    end
    if not is_coherence(header.op) then
        words[#words + 1] = "seq=" .. tvb(16, 4):uint()
    end
    tree:add(fields.key_length, tvb(4, 2))
    tree:add(fields.value_length, tvb(6, 2))
    tree:add(fields.client, tvb(8, 8))
    tree:add(fields.sequence, tvb(16, 4))
    local digest = tree:add(fields.digest, tvb(20, 16))
    digest:add(fields.server_bucket, tvb(20, 2))
    digest:add(fields.spine_bucket, tvb(22, 2))
    digest:add(fields.third_bucket, tvb(32, 2))

    local fabric = tree:add(fields.fabric, tvb(36, 20))
    fabric:add(fields.origin_address, tvb(36, 4))
    fabric:add(fields.origin_port, tvb(40, 2))
    fabric:add(fields.leaf, tvb(42, 1))
    fabric:add(fields.spine, tvb(43, 1))
    fabric:add(fields.via, tvb(44, 1))
    add_code(fabric, "hint", tvb(45, 1), HINTS)
    if header.op == REPLY and header.hint ~= 0 and HINTS[header.hint] then
        words[#words + 1] = "spine-only"
    end
    fabric:add(fields.reserved, tvb(46, 2))
    fabric:add(fields.leaf_load, tvb(48, 4))
    fabric:add(fields.via_load, tvb(52, 4))
    return words
end

-- Adds the body of a coherence packet. Returns a validation error, if there is one.
local function add_coherence(tree, tvb, header, words)
    if tvb:len() < HEADER_BYTES + COHERENCE_BYTES then
        return
    end
    local stamp = tvb(HEADER_BYTES, 4)
    local item = tree:add(fields.stamp, stamp)
    for _, part in ipairs({ "version", "valid", "absent", "length" }) do
        item:add(fields["stamp." .. part], stamp)
    end
    tree:add(fields.leaf_tenancy, tvb(HEADER_BYTES + 4, 4))
    tree:add(fields.spine_tenancy, tvb(HEADER_BYTES + 8, 4))

    local valid, absent = stamp:bitfield(20, 1) == 1, stamp:bitfield(21, 1) == 1
    local length, room = stamp:bitfield(22, 10), header.value_length - COHERENCE_BYTES
    words[#words + 1] = "version=" .. stamp:bitfield(0, 20)
    if valid then
        words[#words + 1] = absent and "absent" or "len=" .. length
    end
    if header.op ~= ACK and valid == (header.op == INVALIDATE) then
        return "the stamp's valid bit contradicts the operation"
    elseif length > room then
        return "the stamp's value is cut short"
    end
    local start = HEADER_BYTES + COHERENCE_BYTES
    add_bytes(tree, "value", tvb, start, length)
    add_bytes(tree, "padding", tvb, start + length, room - length)
end

-- The value follows the header, the key comes last, and a switch may leave padding between them.
local function add_value_and_key(tree, tvb, header, words)
    local value_end, key_start = HEADER_BYTES + header.value_length, tvb:reported_len() - header.key_length
    local value = add_bytes(tree, "value", tvb, HEADER_BYTES, header.value_length)
    if value and header.op == REPLY and header.status >= INVALID and header.status <= UNKNOWN then
        tree:add_packet_field(fields.error, value, ENC_UTF_8)
    end
    add_bytes(tree, "padding", tvb, value_end, key_start - value_end)
    local key = add_bytes(tree, "key", tvb, key_start, header.key_length)
    if header.value_length > 0 then
        words[#words + 1] = "len=" .. header.value_length
    end
    if key then
        words[#words + 1] = quoted(key)
    end
end

-- Returns the words for the Info column, and why the datagram is malformed, if it is.
local function add_datagram(tree, tvb)
    if tvb:len() > 0 then
        tree:add(fields.version, tvb(0, 1))
        if tvb(0, 1):uint() ~= VERSION then
            return {}, "version " .. tvb(0, 1):uint() .. " is not " .. VERSION
        end
    end
    if tvb:reported_len() < HEADER_BYTES then
        return {}, "the header is cut short"
    elseif tvb:len() < HEADER_BYTES then
        return {}
    end
    local header = read_header(tvb)
    local words = add_header(tree, tvb, header)
    local problem = length_error(header, tvb:reported_len())
    if problem then
        return words, problem
    end
    local add_body = is_coherence(header.op) and add_coherence or add_value_and_key
    return words, add_body(tree, tvb, header, words)
end

local function dissect(tvb, pinfo, root)
    local tree = root:add(distcache, tvb())
    local words, problem = add_datagram(tree, tvb)
    -- An ICMP error quotes only the start of a datagram.
    if problem and not pinfo.in_error_pkt then
        tree:add_proto_expert_info(malformed, "Malformed: " .. problem)
        words[#words + 1] = "[Malformed: " .. problem .. "]"
    elseif tvb:len() < tvb:reported_len() then
        words[#words + 1] = "[cut by the capture]"
    end
    pinfo.cols.protocol = "DistCache"
    pinfo.cols.info = table.concat(words, " ")
    return tvb:len()
end

-- A lab's ports are picked at random, so this heuristic recognises a well-formed datagram on any port.
local function recognise(tvb, pinfo, root)
    if tvb:len() < HEADER_BYTES or tvb(0, 1):uint() ~= VERSION or tvb(46, 2):uint() ~= 0 then
        return false
    end
    local header = read_header(tvb)
    local has_status = STATUSES[header.status] or is_resend(header)
    local known = OPS[header.op] and has_status and COPIES[header.copy] and HINTS[header.hint]
    if not known or length_error(header, tvb:reported_len()) then
        return false
    end
    dissect(tvb, pinfo, root)
    return true
end

-- An appliance's datagram has a tunnel's header and an IPv4 packet to the service port.
local function recognise_wrapped(tvb, pinfo, root)
    if tvb:len() < TUNNEL_BYTES + 24 or tvb(0, 4):uint() ~= TUNNEL_WHOLE_PACKET or tvb(10, 2):uint() ~= 0 then
        return false
    end
    if tvb(TUNNEL_BYTES, 1):uint() ~= 0x45 or tvb(TUNNEL_BYTES + 22, 2):uint() ~= SERVICE_PORT then
        return false
    end
    root:add(tvb(0, TUNNEL_BYTES), "DistCache tunnel, unprotected, from " .. tostring(tvb(4, 6):ether()))
    Dissector.get("ip"):call(tvb(TUNNEL_BYTES):tvb(), pinfo, root)
    return true
end

distcache.dissector = dissect
distcache:register_heuristic("udp", function(tvb, pinfo, root)
    return recognise_wrapped(tvb, pinfo, root) or recognise(tvb, pinfo, root)
end)
DissectorTable.get("udp.port"):add(SERVICE_PORT, distcache)
