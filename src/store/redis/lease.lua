-- Renews a node's lease, and returns {now, whether it had one, every node and its entry}.
-- An entry is the lease's end in microseconds, a space, and what the node uses of its apps' quotas.

local key = KEYS[1]
local node = ARGV[1]
local lease = ARGV[2]
local usage = ARGV[3]
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local entry = redis.call('HGET', key, node)
local was_alive = entry and tonumber(string.match(entry, '^%d+')) > now
redis.call('HSET', key, node, string.format('%.0f %s', now + lease, usage))
redis.call('PEXPIRE', key, WATCHED_MS)
return { now, was_alive and 1 or 0, redis.call('HGETALL', key) }
