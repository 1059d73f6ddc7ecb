-- ARGV: the id of the last log entry that the reader has, '-' if it knows of no log, or '' for a new reader.
-- Gives whether to reset, the next cursor, and changes: 'node' is gone, 'node key' removed, 'node key filter' added.
local cursor = ARGV[1]
local entries = {}
if string.match(cursor, '^%d+%-%d+$') then entries = redis.call('XRANGE', log, cursor, '+') end

-- Ids are times, so one that was trimmed, or lost in a failover, never comes again.
if not entries[1] or entries[1][1] ~= cursor then
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
  if not last then return { cursor == '-' and 0 or 1, '-', {} } end
  return { 1, last[1], redis.call('ZRANGE', routes, 1, -1) }
end

local changes = {}
for i = 2, #entries do
  local _, node, _, fresh, _, removed, _, added = unpack(entries[i][2])
  if fresh == '1' then changes[#changes + 1] = node end
  for at = 1, #removed, KEY_LENGTH do
    changes[#changes + 1] = node .. ' ' .. string.sub(removed, at, at + KEY_LENGTH - 1)
  end
  -- A route that is gone again gives nil, which adds nothing.
  for at = 1, #added, KEY_LENGTH do
    local route = node .. ' ' .. string.sub(added, at, at + KEY_LENGTH - 1)
    changes[#changes + 1] = redis.call('ZRANGEBYLEX', routes, range(route))[1]
  end
end
return { 0, entries[#entries][1], changes }
