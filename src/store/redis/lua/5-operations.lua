-- Every operation but `publish`.

local function accept(...)
  return answer(ACCEPTED, log and log.head or 0, ...)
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
  local count = tonumber(ARGV[OWN + 1])
  local generation = tonumber(ARGV[OWN + 2])
  local seen = tonumber(ARGV[OWN + 3])
  local room_left = tonumber(ARGV[OWN + 4])
  local was_known = room.nodes[node] and 1 or 0
  open()
  if generation == log.generation and seen > log.head then start_generation() end
  trim(log.events)
  redis.call('HSET', log_key, 'state', packed_state())
  room.nodes[node] = count
  occupy()
  remove_silent_nodes()
  local entries = {}
  local at = first_after(generation == log.generation and seen or 0)
  while at < log.next and room_left > 0 do
    entries[#entries + 1] = redis.call('HGET', log_key, at)
    room_left = room_left - #entries[#entries]
    at = at + 1
  end
  tidy()
  return accept(log.generation, log.dropped, log.ttl, at == log.next and 1 or 0, entries, was_known, room.count)
elseif operation == 'join' then
  local wants_members = ARGV[OWN + 1] == '1'
  local user = ARGV[OWN + 2]
  open()
  if user ~= '' and not add_member(user, ARGV[OWN + 3], tonumber(ARGV[OWN + 4])) then return answer(MEMBERS_FULL, 0) end
  local retained = redis.call('GET', retained_key)
  if not retained and has_flag('m') and is_due(room.next_miss) then
    room.next_miss = after(MISS_INTERVAL)
    raise('cache_miss')
  end
  tidy()
  return accept(retained, wants_members and members())
elseif operation == 'inspect' then
  local wants_members = ARGV[OWN + 1] == '1'
  local count = tonumber(ARGV[OWN + 3])
  local older = {}
  local newer = {}
  if remove_silent_nodes() then tidy() end
  if log and count then
    local split = first_after(tonumber(ARGV[OWN + 2]))
    older = messages(split - 1, log.first, -1, count)
    newer = messages(split, log.next - 1, 1, count)
  end
  local summary = { subscribers(), room.users, log and log.serial or 0, log and log.next - first_after(now - log.ttl) or 0 }
  return accept(redis.call('GET', retained_key), wants_members and members(), summary, older, newer)
elseif operation == 'position' then
  open()
  -- The log has to outlast the cursor that is made of this.
  redis.call('PEXPIRE', log_key, math.ceil(log.ttl / 1000), 'GT')
  return accept(log.generation)
elseif operation == 'take' then
  local through = tonumber(ARGV[OWN + 2])
  local taken = {}
  local bytes = 0
  open()
  for at = first_after(math.max(tonumber(ARGV[OWN + 1]), now - log.ttl)), log.next - 1 do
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
    redis.call('HSET', log_key, 'state', packed_state())
    announce(log.head, '')
  end
  return accept(taken)
elseif operation == 'restore' then
  -- The arguments are the id and the content of each member that the node has.
  local present = {}
  open()
  for at = OWN + 1, #ARGV, 2 do
    present[ARGV[at]] = true
    add_member(ARGV[at], ARGV[at + 1])
  end
  remove_members(node, present)
elseif operation == 'count' then
  if room.nodes[node] then room.nodes[node] = tonumber(ARGV[OWN + 1]) end
elseif operation == 'leave' then
  remove_member(ARGV[OWN + 1], node)
elseif operation == 'unwatch' then
  remove_node(ARGV[OWN + 1])
end
tidy()
return accept()
