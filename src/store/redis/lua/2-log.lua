-- The log: entries `first` to `next - 1` of a hash, which is evicted only as a whole.

-- An entry begins with its stamp, its serial and whether it is taken. The content follows, kind first.
local ENTRY = '<dI4B'
local ENTRY_BYTES = struct.size(ENTRY)
local STATE = '<dddddddd'

local log
local state, log_era, log_server = unpack(redis.call('HMGET', log_key, 'state', 'era', 'server'))
if state then
  log = {}
  log.generation, log.head, log.dropped, log.first, log.next, log.serial, log.events, log.ttl =
    struct.unpack(STATE, state)
end

local function packed_state()
  return struct.pack(STATE, log.generation, log.head, log.dropped, log.first, log.next, log.serial, log.events, log.ttl)
end

-- Every change that a subscriber can see raises the sequence, so that its loss can be noticed.
local function announce(previous, entry)
  sequence = redis.call('HINCRBY', proof_key, 'sequence', 1)
  local extent = struct.pack('<c1dddd', 'e', log.generation, log.dropped, log.ttl, previous)
  local trailer = entry == '' and '' or struct.pack('<dd', tonumber(epoch), sequence)
  redis.call('SPUBLISH', topic, extent .. entry .. trailer)
end

-- The entries stay. The generation is a stamp after them, and tells readers where the loss lies.
local function start_generation()
  local is_new = not log
  -- Cursors ignore the lowest bit. A clock that is behind still varies the stamp, so that two
  -- rollbacks to one place do not begin the same generation.
  local least = is_new and 0 or log.head + 2
  local stamp = now >= least and now or least + now % 65536
  log = log or { dropped = stamp, first = 1, next = 1, serial = 0, events = usual_events, ttl = usual_ttl }
  log.generation = stamp
  log.head = stamp
  log_era = era
  redis.call('HSET', log_key, 'server', server, 'era', era, 'state', packed_state())
  if is_new then redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000)) end
  announce(0, '')
end

-- A log from an earlier era may lack its end. One of format 1 names only the server that wrote it.
local function open()
  if log and not log_era and log_server == server and era == first_era then
    log_era = era
    redis.call('HSET', log_key, 'era', era)
  end
  if not log or log_era ~= era then start_generation() end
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
    redis.call('HSET', log_key, 'state', packed_state())
  else
    log.next = log.next + 1
    redis.call('HSET', log_key, log.next - 1, entry, 'state', packed_state())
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
