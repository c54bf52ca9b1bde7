-- The numbered files are one script, which does everything to one channel, each operation at one
-- stroke. script.rs joins them and defines the constants. docs/redis.md gives the keys.
--
-- It returns {outcome, stamp, sequence, retained bytes, webhooks, microseconds until a `tidy` is due, ...}.

local proof_key = KEYS[1]
local log_key = KEYS[2]
local room_key = KEYS[3]
local retained_key = KEYS[4]
local operation = ARGV[1]
local server = ARGV[2]
local topic = ARGV[3]
local node = ARGV[4]
local flags = ARGV[5]
local usual_events = tonumber(ARGV[6])
local usual_ttl = tonumber(ARGV[7])
-- ARGV[8] to ARGV[10] are what the caller knows of the slot, and the operation's own arguments follow.
local OWN = 10

local term, epoch, sequence, era, first_era, retained_bytes =
  unpack(redis.call('HMGET', proof_key, 'term', 'epoch', 'sequence', 'era', 'first_era', 'retained'))
sequence = tonumber(sequence)
retained_bytes = tonumber(retained_bytes) or 0
if term ~= ARGV[8] or epoch ~= ARGV[9] or sequence < tonumber(ARGV[10]) then
  return redis.error_reply('UNPROVEN the history of this slot has yet to be checked')
end

local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local hooks = {}
local tidy_in = 0

local function has_flag(flag)
  return string.find(flags, flag, 1, true)
end

local function answer(outcome, stamp, ...)
  return { outcome, stamp, sequence, retained_bytes, hooks, tidy_in, ... }
end
