-- Publishing comes before the room, so that it does not pay for reading that.

if operation == 'publish' then
  local keys_key = KEYS[5]
  local former_key = KEYS[6]
  local content = ARGV[OWN + 1]
  local retain_for = tonumber(ARGV[OWN + 2])
  local replaces = tonumber(ARGV[OWN + 3])
  local retained_limit = tonumber(ARGV[OWN + 4])
  local digest = ARGV[OWN + 5]
  local key_limit = tonumber(ARGV[OWN + 6])
  local is_deletion = string.byte(content) == DELETED

  if keys_key then
    local first = tonumber(redis.call('ZSCORE', keys_key, digest) or redis.call('GET', former_key))
    if first and first + KEY_WINDOW > now then return answer(ACCEPTED, first) end
    local expired = math.min(redis.call('ZCOUNT', keys_key, 0, now - KEY_WINDOW), 16)
    if expired > 0 then redis.call('ZREMRANGEBYRANK', keys_key, 0, expired - 1) end
    if expired == 0 and redis.call('ZCARD', keys_key) >= key_limit then return answer(KEYS_FULL, 0) end
  end

  -- A value that counts against the limit ends with this byte, as no content does.
  local COUNTED = '\1'
  local retained = (retain_for or replaces or is_deletion) and redis.call('GET', retained_key)
  local function count_retained(value)
    local before = retained and string.sub(retained, -1) == COUNTED and #retained or 0
    if #value ~= before then retained_bytes = redis.call('HINCRBY', proof_key, 'retained', #value - before) end
  end

  if replaces then
    if (retained and struct.unpack('<d', retained, 9) or 0) ~= replaces then return answer(CONFLICT, 0) end
    local grows = not retained or #retained < 8 + ENTRY_BYTES + #content
    if grows and retained_bytes >= retained_limit then return answer(RETAINED_FULL, 0) end
  end
  if is_deletion then
    local others = redis.call('DEL', retained_key) + redis.call('EXISTS', room_key)
    if others == 0 and (not log or log.serial == 0) then return answer(ACCEPTED, 0) end
    count_retained('')
  end

  open()
  -- An event that is not to be stored leaves the limits of a history as they are.
  if not (has_flag('u') and log.first < log.next) then
    log.events = usual_events
    log.ttl = usual_ttl
  end
  local entry = append(content)
  if retain_for == NEVER then
    -- A node of format 1 would replace the value without taking it off the count.
    local is_counted = not has_flag('1')
    local value = struct.pack('<d', NEVER) .. entry .. (is_counted and COUNTED or '')
    redis.call('SET', retained_key, value)
    count_retained(is_counted and value or '')
  elseif retain_for then
    redis.call('SET', retained_key, struct.pack('<d', log.head + retain_for) .. entry, 'PX', math.floor(retain_for / 1000) + 1)
    count_retained('')
  end
  if keys_key then
    redis.call('ZADD', keys_key, log.head, digest)
    -- Nodes that know only format 1 look for the key there.
    if has_flag('1') then redis.call('SET', former_key, log.head, 'PX', KEY_WINDOW / 1000) end
  end
  return answer(ACCEPTED, log.head)
end
