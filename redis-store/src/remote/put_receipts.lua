-- KEYS: each run's settled and queued hash. ARGV: ttl, then for each run: 1 if queued, a count, and that many
-- pairs of write id and receipt.
local at = 2
for i = 1, #KEYS, 2 do
  local settled, queued = KEYS[i], KEYS[i + 1]
  local is_queued, first, last = ARGV[at] == '1', at + 2, at + 1 + 2 * ARGV[at + 1]
  local ids = {}
  for j = first, last, 2 do ids[#ids + 1] = ARGV[j] end

  local target = is_queued and queued or settled
  redis.call('HSET', target, unpack(ARGV, first, last))
  keep(target, ARGV[1])
  -- No write is in both, or its queued receipt would show again once the settled one expires.
  if is_queued then
    for j, receipt in ipairs(redis.call('HMGET', settled, unpack(ids))) do
      if receipt then redis.call('HDEL', queued, ids[j]) end
    end
  else
    redis.call('HDEL', queued, unpack(ids))
  end
  at = last + 1
end
