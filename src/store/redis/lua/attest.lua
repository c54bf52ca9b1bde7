-- A node says what it has seen of one slot, and learns whether the slot's history may be used.
-- docs/redis.md explains the proof.
--
-- Returns {ABSENT}, {PENDING} or {PROVEN, epoch, sequence, era, retained bytes}.

local proof_key = KEYS[1]
local keys_key = KEYS[2]
local term = ARGV[1]
local node = ARGV[2]
local seen_epoch = ARGV[3]
local seen_sequence = tonumber(ARGV[4])
-- How many microseconds ago the node last saw the sequence rise.
local seen_age = tonumber(ARGV[5])
local standing = tonumber(ARGV[6])
local may_create = ARGV[7] == '1'
local must_raise = ARGV[8] == '1'
-- The rest are the other nodes that may have written since this one last attested.
local PEERS = 9

local has_seen_history = seen_epoch ~= '0'

local PAST_EPOCHS = 16
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]

local proof = {}
local fields = redis.call('HGETALL', proof_key)
for at = 1, #fields, 2 do proof[fields[at]] = fields[at + 1] end

local function set(name, value)
  proof[name] = type(value) == 'number' and string.format('%.0f', value) or value
  redis.call('HSET', proof_key, name, proof[name])
end

-- `past` holds the last epochs, newest first, each with the sequence at which it ended.
local function is_loss_shown()
  local reached = seen_epoch == proof.epoch and proof.sequence or string.match(proof.past, ' ' .. seen_epoch .. ':(%d+)')
  local is_missing = has_seen_history and seen_sequence > (tonumber(reached) or -1)
  -- A gap that was declared after the node's last write already stands for it.
  local is_declared = proof.term == term and now - seen_age < tonumber(proof.declared)
  return is_missing and not is_declared
end

local function begin_epoch(is_lossy)
  local past = { ' ' .. proof.epoch .. ':' .. proof.sequence }
  for entry in string.gmatch(proof.past, ' %S+') do
    if #past < PAST_EPOCHS then past[#past + 1] = entry end
  end
  set('past', table.concat(past))
  set('epoch', math.max(now, proof.epoch + 1))
  if is_lossy then set('era', proof.epoch) end
  set('declared', is_lossy and now or 0)
  set('term', term)
  redis.call('HDEL', proof_key, 'round', 'opened', 'witnesses')
end

-- Returns whether the node can vouch for the slot, now that all its peers have spoken.
local function testify()
  local round = term .. ':' .. proof.sequence
  if proof.round ~= round then
    set('round', round)
    set('opened', now)
    set('witnesses', ' ')
  end
  local function has_spoken(id) return string.find(proof.witnesses, ' ' .. id .. ' ', 1, true) end
  if not has_spoken(node) then set('witnesses', proof.witnesses .. node .. ' ') end
  for at = PEERS, #ARGV do
    if not has_spoken(ARGV[at]) then return false end
  end
  -- A node that has only seen the slot empty knows nothing of the history that is there now.
  return standing == ELDER and has_seen_history
end

if not proof.epoch then
  -- A node may forget what it has seen only once a new era is stored in its place.
  if not may_create and not has_seen_history then return { ABSENT } end
  for _, name in ipairs({ 'epoch', 'era', 'first_era', 'declared' }) do set(name, now) end
  set('term', term)
  set('sequence', 0)
  set('past', '')
elseif is_loss_shown() then
  begin_epoch(true)
elseif proof.term ~= term then
  if testify() then
    begin_epoch(false)
  elseif standing == ALONE or now > proof.opened + ROUND_TIMEOUT then
    begin_epoch(true)
  else
    return { PENDING }
  end
end

-- A node of format 1 writes without raising the sequence, so that is made up for when a node has gone.
if must_raise then set('sequence', proof.sequence + 1) end
local expired = math.min(redis.call('ZCOUNT', keys_key, 0, now - KEY_WINDOW), 2000)
if expired > 0 then redis.call('ZREMRANGEBYRANK', keys_key, 0, expired - 1) end
return { PROVEN, proof.epoch, proof.sequence, proof.era, proof.retained or 0 }
