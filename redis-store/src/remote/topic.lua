-- What both scripts on a topic begin with: drop a torn topic, then the nodes whose time is up.
local nodes, routes, log = KEYS[1], KEYS[2], KEYS[3]
local LOG_MAX, KEY_LENGTH = 4096, 32

local function record(node, fresh, removed, added)
  redis.call('XADD', log, 'MAXLEN', '~', LOG_MAX, '*', 'n', node, 'f', fresh, 'r', removed, 'a', added)
end

-- The range of the members that start with `prefix` and a space.
local function range(prefix)
  return '[' .. prefix .. ' ', '(' .. prefix .. '!'
end

local function forget(node)
  redis.call('ZREMRANGEBYLEX', routes, range(node))
  redis.call('HDEL', nodes, node)
  record(node, 1, '', '')
end

-- Eviction takes one key at a time. The empty member keeps `routes` in being while it has no route.
if redis.call('EXISTS', nodes, routes, log) < 3 then redis.call('UNLINK', nodes, routes, log) end

local stamps = {}
local leases = redis.call('HGETALL', nodes)
for i = 1, #leases, 2 do
  local stamp, expires = string.match(leases[i + 1], '(%d+) (%d+)')
  if tonumber(expires) <= now then forget(leases[i]) else stamps[leases[i]] = stamp end
end
