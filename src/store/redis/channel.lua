-- Everything that is done to one channel, each operation at one stroke. docs/cluster.md gives the keys.
--
-- script.rs defines the constants that this file does not.
-- Returns {refusal, stamp, webhooks, microseconds until a `tidy` is due, ...}.

local log_key = KEYS[1]
local room_key = KEYS[2]
local retained_key = KEYS[3]
local idempotency_key = KEYS[4]
local operation = ARGV[1]
local server = ARGV[2]
local topic = ARGV[3]
local node = ARGV[4]
local flags = ARGV[5]
local usual_events = tonumber(ARGV[6])
local usual_ttl = tonumber(ARGV[7])

-- An entry begins with its stamp, its serial and whether it is taken. The content follows, kind first.
local ENTRY = '<dI4B'
local ENTRY_BYTES = struct.size(ENTRY)

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local hooks = {}
local tidy_in = 0

-- The log: entries `first` to `next - 1` of a hash, which is evicted or lost only as a whole.

local log
local stored = redis.call('HMGET', log_key, 'server', 'state')
if stored[2] then
  log = {}
  log.generation, log.head, log.dropped, log.first, log.next, log.serial, log.events, log.ttl =
    struct.unpack('<dddddddd', stored[2])
end

local function save()
  return struct.pack('<dddddddd', log.generation, log.head, log.dropped, log.first, log.next, log.serial, log.events, log.ttl)
end

local function announce(previous, entry)
  redis.call('SPUBLISH', topic, struct.pack('<c1dddd', 'e', log.generation, log.dropped, log.ttl, previous) .. entry)
end

local function start_generation()
  local stamp = math.max(now, log and log.head + 1 or 0)
  log = { generation = stamp, head = stamp, dropped = stamp, first = 1, next = 1, serial = 0, events = usual_events, ttl = usual_ttl }
  redis.call('DEL', log_key)
  redis.call('HSET', log_key, 'server', server, 'state', save())
  redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000))
  announce(0, '')
end

-- A log last written on another server, or before a restart, may lack its end.
local function open()
  if not log or stored[1] ~= server then start_generation() end
  stored[1] = server
end

local function is_message(entry)
  return string.byte(entry, ENTRY_BYTES + 1) <= FROM_CLIENT
end

local function trim(kept)
  while log.first < log.next do
    local stamp, _, taken = struct.unpack(ENTRY, redis.call('HGET', log_key, log.first))
    if log.next - log.first <= kept and stamp + log.ttl > now and taken == 0 then return end
    redis.call('HDEL', log_key, log.first)
    log.first = log.first + 1
    log.dropped = stamp
  end
end

local function append(content)
  local kind = string.byte(content)
  local previous = log.head
  log.head = math.max(now, previous + 1)
  if kind <= FROM_CLIENT then log.serial = log.serial % MAX_SERIAL + 1 end
  local entry = struct.pack(ENTRY, log.head, log.serial, 0) .. content
  local kept = kind == DELETED and 0 or log.events
  trim(kept - 1)
  if kind == DELETED then log.serial = 0 end
  if kept == 0 then
    log.dropped = log.head
    redis.call('HSET', log_key, 'state', save())
  else
    log.next = log.next + 1
    redis.call('HSET', log_key, log.next - 1, entry, 'state', save())
  end
  redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000), 'GT')
  announce(previous, entry)
  return entry
end

local function first_after(stamp)
  local low = log.first
  local high = log.next
  while low < high do
    local middle = math.floor((low + high) / 2)
    if struct.unpack('<d', redis.call('HGET', log_key, middle)) > stamp then high = middle else low = middle + 1 end
  end
  return low
end

if operation == 'publish' then
  local content = ARGV[8]
  local retain_for = tonumber(ARGV[9])
  local replaces = tonumber(ARGV[10])
  local first = idempotency_key and redis.call('GET', idempotency_key)
  if first then return { ACCEPTED, tonumber(first) } end
  if replaces then
    local retained = redis.call('GET', retained_key)
    if (retained and struct.unpack('<d', retained, 9) or 0) ~= replaces then return { CONFLICT, 0 } end
  end
  if string.byte(content) == DELETED then
    local others = redis.call('DEL', retained_key) + redis.call('EXISTS', room_key)
    if others == 0 and (not log or log.serial == 0) then return { ACCEPTED, 0 } end
  end
  open()
  log.events = usual_events
  log.ttl = usual_ttl
  local entry = append(content)
  if retain_for == NEVER then
    redis.call('SET', retained_key, struct.pack('<d', NEVER) .. entry)
  elseif retain_for then
    redis.call('SET', retained_key, struct.pack('<d', log.head + retain_for) .. entry, 'PX', math.floor(retain_for / 1000) + 1)
  end
  if idempotency_key then redis.call('SET', idempotency_key, log.head, 'PX', KEY_WINDOW_MS) end
  return { ACCEPTED, log.head }
end

-- The room: who is here. `m:ID` holds a member's content and `h:ID` its nodes.

local room_json = redis.call('HGET', room_key, 'state')
local room = room_json and cjson.decode(room_json) or { nodes = {}, departed = {}, users = 0, count = 0 }
local has_hooks = string.find(flags, 'h')

-- cjson keeps 14 digits, which is enough for milliseconds.
local function is_due(millis) return not millis or millis * 1000 <= now end
local function after(span) return math.ceil((now + span) / 1000) end

local function remind(millis)
  local span = millis * 1000 - now
  tidy_in = tidy_in == 0 and span or math.min(tidy_in, span)
end

local function raise(name, detail)
  if has_hooks then hooks[#hooks + 1] = { name, detail or '' } end
end

local function subscribers()
  local total = 0
  for _, count in pairs(room.nodes) do total = total + count end
  return total
end

local function members()
  local fields = redis.call('HGETALL', room_key)
  local list = {}
  for at = 1, #fields, 2 do
    if string.sub(fields[at], 1, 2) == 'm:' then list[#list + 1] = fields[at + 1] end
  end
  return list
end

local function occupy()
  if not room.is_occupied then raise('channel_occupied') end
  room.is_occupied = true
end

local function add_member(user, content, quota)
  local holders = redis.call('HGET', room_key, 'h:' .. user)
  if not holders then
    if quota and room.users >= quota then return false end
    occupy()
    redis.call('HSET', room_key, 'm:' .. user, content)
    room.users = room.users + 1
    append(content)
    if not room.departed[user] then raise('member_added', user) end
    room.departed[user] = nil
  end
  if not string.find(holders or '', node, 1, true) then redis.call('HSET', room_key, 'h:' .. user, (holders or '') .. node .. ' ') end
  return true
end

local function remove_member(user)
  local holders = redis.call('HGET', room_key, 'h:' .. user)
  if not holders then return end
  holders = string.gsub(holders, node .. ' ', '')
  if holders ~= '' then return redis.call('HSET', room_key, 'h:' .. user, holders) end
  append(string.char(MEMBER_REMOVED) .. string.sub(redis.call('HGET', room_key, 'm:' .. user), 2))
  redis.call('HDEL', room_key, 'h:' .. user, 'm:' .. user)
  room.users = room.users - 1
  if has_hooks then room.departed[user] = after(GRACE) end
end

local function announce_count()
  local count = subscribers()
  if not string.find(flags, 'c') or count == room.count then return end
  if count > EAGER_COUNT and not is_due(room.next_count) then return remind(room.next_count) end
  room.count = count
  room.next_count = after(COUNT_INTERVAL)
  redis.call('SPUBLISH', topic, struct.pack('<c1I4', 'c', count))
  raise('subscription_count', tostring(count))
end

-- Says what has become due, and stores the room or lets it go.
local function tidy()
  for user, due in pairs(room.departed) do
    if is_due(due) then
      room.departed[user] = nil
      raise('member_removed', user)
    else
      remind(due)
    end
  end
  announce_count()
  if next(room.nodes) or next(room.departed) or room.users > 0 then
    redis.call('HSET', room_key, 'state', cjson.encode(room))
    redis.call('PEXPIRE', room_key, WATCHED_MS)
    if log then redis.call('PEXPIRE', log_key, WATCHED_MS, 'GT') end
  elseif room_json then
    if room.is_occupied then raise('channel_vacated') end
    redis.call('DEL', room_key)
    if log then redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000)) end
  end
end

local function reply(...)
  return { ACCEPTED, log and log.head or 0, hooks, tidy_in, ... }
end

local function messages(from, to, step, most)
  local list = {}
  for at = from, to, step do
    if #list == most then break end
    local entry = redis.call('HGET', log_key, at)
    if is_message(entry) and struct.unpack('<d', entry) + log.ttl > now then list[#list + 1] = entry end
  end
  return list
end

if operation == 'watch' then
  local count = tonumber(ARGV[8])
  local generation = tonumber(ARGV[9])
  local seen = tonumber(ARGV[10])
  local was_known = room.nodes[node] and 1 or 0
  local entries = {}
  open()
  if generation == log.generation and seen > log.head then start_generation() end
  trim(log.events)
  redis.call('HSET', log_key, 'state', save())
  for at = first_after(generation == log.generation and seen or 0), log.next - 1 do
    entries[#entries + 1] = redis.call('HGET', log_key, at)
  end
  room.nodes[node] = count
  occupy()
  tidy()
  return reply(log.generation, log.dropped, log.ttl, was_known, room.count, entries)
elseif operation == 'join' then
  open()
  if ARGV[9] ~= '' and not add_member(ARGV[9], ARGV[10], tonumber(ARGV[11])) then return { MEMBERS_FULL, 0 } end
  local retained = redis.call('GET', retained_key)
  if not retained and string.find(flags, 'm') and is_due(room.next_miss) then
    room.next_miss = after(MISS_INTERVAL)
    raise('cache_miss')
  end
  tidy()
  return reply(retained, ARGV[8] == '1' and members())
elseif operation == 'inspect' then
  local is_sound = log and stored[1] == server
  local count = tonumber(ARGV[10])
  local older = {}
  local newer = {}
  local held = 0
  if is_sound then
    held = log.next - first_after(now - log.ttl)
    if count then
      local split = first_after(tonumber(ARGV[9]))
      older = messages(split - 1, log.first, -1, count)
      newer = messages(split, log.next - 1, 1, count)
    end
  end
  local summary = { subscribers(), room.users, is_sound and log.serial or 0, held }
  return reply(redis.call('GET', retained_key), ARGV[8] == '1' and members(), summary, older, newer)
elseif operation == 'take' then
  local through = tonumber(ARGV[9])
  local taken = {}
  local bytes = 0
  open()
  for at = first_after(math.max(tonumber(ARGV[8]), now - log.ttl)), log.next - 1 do
    local entry = redis.call('HGET', log_key, at)
    local stamp, serial, is_taken = struct.unpack(ENTRY, entry)
    if stamp > through or bytes > PAGE_BYTES then break end
    if is_taken == 0 and is_message(entry) then
      taken[#taken + 1] = entry
      bytes = bytes + #entry
      redis.call('HSET', log_key, at, struct.pack(ENTRY, stamp, serial, 1) .. string.sub(entry, ENTRY_BYTES + 1))
    end
  end
  if #taken > 0 then
    trim(log.events)
    redis.call('HSET', log_key, 'state', save())
    announce(log.head, '')
  end
  return reply(taken)
elseif operation == 'count' then
  if room.nodes[node] then room.nodes[node] = tonumber(ARGV[8]) end
elseif operation == 'leave' then
  open()
  remove_member(ARGV[8])
elseif operation == 'unwatch' then
  room.nodes[node] = nil
  for _, field in ipairs(redis.call('HKEYS', room_key)) do
    if string.sub(field, 1, 2) == 'h:' then
      open()
      remove_member(string.sub(field, 3))
    end
  end
end
tidy()
return reply()
