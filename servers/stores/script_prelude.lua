-- Stands before each script of a user, and puts a check in front of redis.call and redis.pcall. That gives keys
-- the prefix of their database, refuses keys that may lie on another server, and notes for the shim which keys
-- were written without being declared. redis_scripts.py joins the lines, so a comment needs a line of its own.
-- The last two of ARGV are the database's prefix and a `Scope` of base.py.
local redis = (function(real)
  local scope = table.remove(ARGV)
  local prefix = table.remove(ARGV)
  local specs, declared, listed, tags = $KEY_SPECS, {}, {}, {}
  local has_written, obstacle = false, nil

  local function tag_of(key)
    local tag = string.match(key, '{([^}]*)}')
    return tag ~= '' and tag or nil
  end
  for place, key in ipairs(KEYS) do
    declared[key] = scope ~= 'listed'
    tags[tag_of(key) or false] = true
    KEYS[place] = string.sub(key, #prefix + 1)
  end

  local function option(word)
    return string.lower(string.match(tostring(word), '^[^%z]*'))
  end

  -- Calls `found` with the position of each key of a run. It is `KeySpec.positions` of command_specs.py.
  local function find(words, search, first, last, step, found)
    if search == 'o' or search == 'p' then
      local at = first + 1
      while at < #words do
        local name = option(words[at])
        local stores, reads = name == 'store' or name == 'storedist', name == 'by' or name == 'get'
        if (search == 'o' and stores) or (search == 'p' and reads and string.find(words[at + 1], '*', 1, true)) then
          found(at + 1)
        end
        at = at + ((stores or reads) and 2 or 1)
      end
      return
    end
    last = last < 0 and #words + last or last
    if search == 'c' then
      last = first - 1 + step * (tonumber(words[first]) or 0)
    elseif search == 's' then
      while first < #words and option(words[first + 1]) ~= 'streams' do
        first = first + (option(words[first + 1]) == 'group' and 3 or 1)
      end
      first = first + 1
      last = first - 1 + math.floor((#words - first) / 2)
    end
    for at = first + 1, math.min(last + 1, #words), step do
      found(at)
    end
  end

  local function is_here(key)
    if declared[key] or listed[key] or scope == 'all' then
      return true
    end
    return scope == 'tags' and tag_of(key) and tags[tag_of(key)]
  end

  local function visible(keys)
    local names = {}
    for _, key in ipairs(keys) do
      local name = string.sub(key, #prefix + 1)
      if string.sub(name, 1, #$RESERVED) ~= $RESERVED then
        names[#names + 1], listed[key] = name, true
      end
    end
    return names
  end

  local function list(call, name, words)
    if scope ~= 'all' and scope ~= 'listed' then
      if not has_written then
        real.pcall('DEL', $LISTS_KEYS)
        real.pcall('SADD', $WRITTEN, $LISTS_KEYS)
      end
      obstacle = has_written and 'CROSSSLOT a script can list the keys of several servers only before it writes'
        or $CANNOT_LIST
      return nil, obstacle
    end
    local matches = name == 'keys' and 2 or nil
    for at = 3, #words - 1, 2 do
      matches = option(words[at]) == 'match' and at + 1 or matches
    end
    if not matches then
      matches = #words + 2
      words[matches - 1], words[matches] = 'MATCH', '*'
    end
    words[matches] = words[matches] and prefix .. words[matches]
    local reply = call(unpack(words))
    return reply.err and reply or name == 'keys' and visible(reply) or {reply[1], visible(reply[2])}
  end

  -- Returns the command's reply, or nothing and why it is refused.
  local function run(call, ...)
    local words = {...}
    for at = 1, math.max(1, select('#', ...)) do
      if type(words[at]) ~= 'string' and type(words[at]) ~= 'number' then
        return call(...)
      elseif type(words[at]) == 'number' then
        -- That is how Redis writes a number. Lua would keep only 14 digits of a key.
        words[at] = string.format('%.17g', words[at])
      end
    end
    local name = string.lower(words[1])
    local start = string.find(name, '^[%a_]+$') and string.find(specs, ' ' .. name .. ' ', 1, true)
    if obstacle then
      return nil, obstacle
    elseif name == 'keys' or name == 'scan' then
      return list(call, name, words)
    elseif name == 'time' or name == 'ping' or name == 'echo' or name == 'publish' then
      return call(...)
    elseif scope == 'listed' and #words == 1 and (name == 'del' or name == 'unlink') then
      -- Scripts delete what they have listed, and one server may have had no match.
      return 0
    elseif not start then
      return nil, 'ERR Unknown Redis command called from script, or one that DistCache does not allow there'
    end
    for at = 4, name == 'copy' and #words or 0 do
      if option(words[at]) == 'db' then
        return nil, 'ERR DistCache does not allow a script to copy a key to another database'
      end
    end
    local naming, runs = string.match(specs, '=(%u?)(%S*)', start)
    local undeclared, problem, writes = {}, nil, false
    for search, is_written, first, last, step in string.gmatch(runs, '(%l)(%d),(%d),(-?%d),(%d)') do
      find(words, search, tonumber(first), tonumber(last), tonumber(step), function(at)
        local key = prefix .. words[at]
        if string.sub(words[at], 1, #$RESERVED) == $RESERVED and not declared[key] then
          problem = 'ERR keys that start with ' .. $RESERVED .. ' are reserved'
        elseif not is_here(search == 'p' and string.match(key, '^[^*]*') or key) then
          problem = 'CROSSSLOT the script uses a key that may lie on another server; pass it among the KEYS, '
            .. 'or give it the {tag} of one of those in a topology with hash_tags'
        elseif is_written == '1' then
          writes, undeclared[#undeclared + 1] = true, not declared[key] and key or nil
        end
        words[at] = key
      end)
    end
    if problem then
      return nil, problem
    end
    local reply = call(unpack(words))
    if writes and not (type(reply) == 'table' and reply.err) then
      has_written = true
      for _, key in ipairs(undeclared) do
        real.call('SADD', $WRITTEN, key)
      end
    end
    if type(reply) == 'table' and reply[1] and naming ~= '' then
      for _, entry in ipairs(naming == 'K' and {reply} or reply) do
        entry[1] = string.sub(entry[1], #prefix + 1)
      end
    end
    return reply
  end

  return setmetatable({
    call = function(...)
      local reply, problem = run(real.call, ...)
      if problem then
        -- Only from 7.0 on, which has this function, does Redis take an error with its code.
        error(real.acl_check_cmd and {err = problem} or problem, 0)
      end
      return reply
    end,
    pcall = function(...)
      local reply, problem = run(real.pcall, ...)
      return problem and {err = problem} or reply
    end,
  }, {__index = real})
end)(redis);
local server = redis;
