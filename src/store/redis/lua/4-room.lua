-- The room: who is here. `m:ID` holds a member's content and `h:ID` its nodes. It has no expiry, so
-- that no eviction policy that parkd recommends can take it.

local room_json = redis.call('HGET', room_key, 'state')
local room = room_json and cjson.decode(room_json) or { nodes = {}, departed = {}, users = 0, count = 0 }
room.expiry = room.expiry or {}
local has_hooks = has_flag('h')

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
  room.expiry[node] = after(WATCHED_MS * 1000)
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

local function remove_member(user, holder)
  local holders = redis.call('HGET', room_key, 'h:' .. user)
  if not holders or not string.find(holders, holder, 1, true) then return end
  holders = string.gsub(holders, holder .. ' ', '')
  if holders ~= '' then return redis.call('HSET', room_key, 'h:' .. user, holders) end
  open()
  append(string.char(MEMBER_REMOVED) .. string.sub(redis.call('HGET', room_key, 'm:' .. user), 2))
  redis.call('HDEL', room_key, 'h:' .. user, 'm:' .. user)
  room.users = room.users - 1
  if has_hooks then room.departed[user] = after(GRACE) end
end

local function remove_members(holder, kept)
  for _, field in ipairs(redis.call('HKEYS', room_key)) do
    local user = string.match(field, '^h:(.*)')
    if user and not kept[user] then remove_member(user, holder) end
  end
end

local function remove_node(id)
  room.nodes[id] = nil
  room.expiry[id] = nil
  remove_members(id, {})
end

-- A rollback can bring back a node that has left, and no sweep would find it. The flag says that
-- the slot has been available for so long that every node that is still here has shown up.
local function remove_silent_nodes()
  local is_changed = false
  for id, expiry in pairs(has_flag('s') and room.expiry or {}) do
    if is_due(expiry) then
      remove_node(id)
      is_changed = true
    end
  end
  return is_changed
end

local function announce_count()
  local count = subscribers()
  if not has_flag('c') or count == room.count then return end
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
    redis.call('PERSIST', room_key)
    if log then redis.call('PEXPIRE', log_key, WATCHED_MS, 'GT') end
  elseif room_json then
    if room.is_occupied then raise('channel_vacated') end
    redis.call('DEL', room_key)
    if log then redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000)) end
  end
end
