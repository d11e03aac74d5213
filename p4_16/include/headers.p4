// The headers and constants of the wire format. docs/protocol.md describes the format, and
// core/protocol/wire.py implements it for hosts.

const bit<16> ETHERTYPE_IPV4 = 0x0800;
const bit<8> PROTOCOL_UDP = 17;
const bit<16> SERVICE_PORT = 7890;
const bit<8> WIRE_VERSION = 1;
// The length of the UDP header and cache_h together.
const bit<16> FIXED_BYTES = 64;

// An operation's top two bits give its class, so a new kind of request needs no new P4.
const bit<8> OP_CLASS_MASK = 0xC0;
const bit<8> OP_CLASS_REQUEST = 0x00;
const bit<8> OP_GET = 0x01;
const bit<8> OP_REPLY = 0x40;
const bit<8> OP_INVALIDATE = 0x80;
const bit<8> OP_UPDATE = 0x81;
const bit<8> OP_ACK = 0x82;
// One packet that does the work of an invalidation and an update. It is a REPLACE while it invalidates, and
// an INSTALL from the moment that its last holder has taken the value.
const bit<8> OP_REPLACE = 0x83;
const bit<8> OP_INSTALL = 0x84;

const bit<8> STATUS_OK = 0;
const bit<8> STATUS_ABSENT = 1;

// In a read, the first copy that may answer. In a reply, the one that did. In a REPLACE, its last holder.
const bit<8> COPY_SERVER = 0;
const bit<8> COPY_SPINE = 1;
const bit<8> COPY_LEAF = 2;

// In a server's reply: a spine holds the key, and its leaf does not.
const bit<8> HINT_SPINE_ONLY = 1;

header ethernet_h {
    bit<48> dst;
    bit<48> src;
    bit<16> type;
}

header ipv4_h {
    bit<4> version;
    bit<4> ihl;
    bit<8> tos;
    bit<16> length;
    bit<16> id;
    bit<3> flags;
    bit<13> offset;
    bit<8> ttl;
    bit<8> protocol;
    bit<16> checksum;
    bit<32> src;
    bit<32> dst;
}

header udp_h {
    bit<16> src;
    bit<16> dst;
    bit<16> length;
    bit<16> checksum;
}

header cache_h {
    bit<8> version;
    bit<8> op;
    bit<8> status;
    bit<8> copy;
    bit<16> key_length;
    bit<16> value_length;
    bit<64> client;
    bit<32> sequence;
    // The key's 128-bit digest, by which a switch knows the key. Its slices serve as independent hashes.
    bit<32> digest0;
    bit<32> digest1;
    bit<32> digest2;
    bit<32> digest3;
    // The rest belongs to the fabric: the client leaf overwrites it.
    bit<32> origin_address;
    bit<16> origin_port;
    node_t leaf;   // the key's storage leaf
    node_t spine;  // the key's spine
    node_t via;    // the spine that this packet and its reply cross
    bit<8> hint;
    bit<16> reserved;
    load_t leaf_load;
    load_t via_load;
}

// This header follows cache_h in a coherence packet.
// A stamp holds, from the top: 20 bits of version, a valid bit, an absent bit, and 10 bits of value length.
// A `tenancy` is a slot generation. A slot gets a new one with each insertion, and ignores packets that name
// another. Zero means that this layer holds no copy.
const bit<32> STAMP_VERSION_MASK = 0xFFFFF000;
#define STAMP_VALID 11:11
#define STAMP_ABSENT 10:10
#define STAMP_LENGTH 9:0
header coherence_h {
    bit<32> stamp;
    bit<32> leaf_tenancy;
    bit<32> spine_tenancy;
}

header block_h {
#ifdef VALUES_IN_SOFTWARE
    bit<64> high;
    bit<64> low;
#else
    bit<32> word0;
    bit<32> word1;
    bit<32> word2;
    bit<32> word3;
#endif
}

#ifdef IS_APPLIANCE
// This header starts every datagram of a tunnel. An appliance speaks only the plainest form, in which a whole
// IPv4 packet follows it.
header tunnel_h {
    bit<8> version;
    bit<8> kind;
    bit<16> fragment;
    bit<48> sender;
    bit<16> protection;
}

// The first three fields of that form: version 1, kind 1, and no fragment.
const bit<32> TUNNEL_WHOLE_PACKET = 0x01010000;
const bit<16> TUNNEL_UNPROTECTED = 0;
// The length of the outer UDP header and tunnel_h together, and that with the outer IPv4 header.
const bit<16> OUTER_UDP_BYTES = 20;
const bit<16> OUTER_BYTES = 40;
#endif

#define BLOCK_HEADER(n) block_h block##n;

struct headers_t {
    ethernet_h ethernet;
#ifdef IS_APPLIANCE
    ipv4_h outer_ipv4;
    udp_h outer_udp;
    tunnel_h tunnel;
#endif
    ipv4_h ipv4;
    udp_h udp;
    cache_h cache;
    coherence_h coherence;
    EACH_BLOCK(BLOCK_HEADER)
}
