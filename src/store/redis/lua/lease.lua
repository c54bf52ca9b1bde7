-- The table of nodes, and each node's set of channels. They are changed by a script so that a full
-- Redis allows it.
--
-- An entry is the lease's end in microseconds, a space, and what the node uses of its apps' quotas.
-- While another node sweeps it, it is `0 swept`, the end of that claim, and the sweeper.

local key = KEYS[1]
local operation = ARGV[1]
local node = ARGV[2]

if operation == 'register' then
  -- Each label has a `+` or a `-` in front.
  for at = 3, #ARGV do
    redis.call(string.sub(ARGV[at], 1, 1) == '+' and 'SADD' or 'SREM', key, string.sub(ARGV[at], 2))
  end
  return 1
end

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local lease_end = string.format('%.0f', now + LEASE)
local entry = redis.call('HGET', key, node)
local claim_end, sweeper = string.match(entry or '', '^0 swept (%d+) (%w+)')
local is_claimed = claim_end and tonumber(claim_end) > now

if operation == 'renew' then
  -- Returns {now, whether the lease is held, whether it was unbroken, every node and its entry}.
  if not is_claimed then
    redis.call('HSET', key, node, lease_end .. ' ' .. ARGV[3])
    redis.call('PERSIST', key)
  end
  local is_unbroken = entry and not string.find(entry, '^0 ')
  return { now, is_claimed and 0 or 1, is_unbroken and 1 or 0, redis.call('HGETALL', key) }
elseif operation == 'resign' then
  redis.call('HSET', key, node, '0 {}')
  return 1
elseif operation == 'claim' then
  local is_lapsed = entry and tonumber(string.match(entry, '^%d+')) <= now
  if not is_lapsed or (is_claimed and sweeper ~= ARGV[3]) then return 0 end
  redis.call('HSET', key, node, '0 swept ' .. lease_end .. ' ' .. ARGV[3])
  return 1
elseif operation == 'release' then
  return sweeper == ARGV[3] and redis.call('HSET', key, node, '0 {}') or 0
elseif operation == 'remove' then
  return sweeper == ARGV[3] and redis.call('HDEL', key, node) or 0
end
