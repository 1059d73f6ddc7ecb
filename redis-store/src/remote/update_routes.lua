-- ARGV: node, previous stamp or '', stamp, ttl, the keys to remove, the keys to add, then each added filter.
local node, previous, stamp, ttl, removed, added = unpack(ARGV, 1, 6)
if previous == '' then
  forget(node)
elseif stamps[node] ~= previous and stamps[node] ~= stamp then
  return 0
end

local touched = removed .. added
for at = 1, #touched, KEY_LENGTH do
  redis.call('ZREMRANGEBYLEX', routes, range(node .. ' ' .. string.sub(touched, at, at + KEY_LENGTH - 1)))
end
for i = 1, #added / KEY_LENGTH do
  local key = string.sub(added, (i - 1) * KEY_LENGTH + 1, i * KEY_LENGTH)
  redis.call('ZADD', routes, 0, node .. ' ' .. key .. ' ' .. ARGV[6 + i])
end
if touched ~= '' then record(node, 0, removed, added) end

redis.call('ZADD', routes, 0, '')
redis.call('HSET', nodes, node, string.format('%s %.0f', stamp, now + ttl))
for _, key in ipairs(KEYS) do keep(key, ttl) end
return 1
