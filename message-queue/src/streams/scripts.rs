//! The scripts of the Redis Streams queue.
//!
//! Unless one says otherwise, its keys are a stream, the token of the stream's holder, and the stream's size in bytes.

use std::sync::LazyLock;

use nexxus_connections::Lua;

/// Names this run of this Redis process. A restart or a failover, which may lose the last writes, changes it.
const RUN: &str = "local run = string.match(redis.call('INFO', 'server'), 'run_id:(%x+)')";
const IS_FULL: &str = "local is_full = redis.call('XLEN', KEYS[1]) >= tonumber(ARGV[2])
    or tonumber(redis.call('GET', KEYS[3]) or 0) >= tonumber(ARGV[3])";
const APPEND: &str = "redis.call('XADD', KEYS[1], '*', 'm', ARGV[1])
    redis.call('INCRBY', KEYS[3], #ARGV[1])";
const NOW: &str = "local now = redis.call('TIME')[1] * 1000";

/// Takes a body and the two bounds. A fourth key marks this publish, which a cluster's driver may send twice.
pub static PUBLISH: LazyLock<Lua> = LazyLock::new(|| {
    let admit = "if KEYS[4] and redis.call('EXISTS', KEYS[4]) == 1 then return 1 end
        if is_full then return 0 end";
    Lua::new(&[
        IS_FULL,
        admit,
        APPEND,
        "if KEYS[4] then redis.call('SET', KEYS[4], 1, 'PX', 20000) end return 1",
    ])
});

/// Takes a body and the two bounds. An inbox that is full is removed, which its reader notices.
pub static SEND: LazyLock<Lua> = LazyLock::new(|| {
    let admit = "local ttl = redis.call('PTTL', KEYS[2])
        if ttl <= 0 or is_full then redis.call('UNLINK', unpack(KEYS)) return end";
    let expire = "redis.call('PEXPIRE', KEYS[1], ttl) redis.call('PEXPIRE', KEYS[3], ttl)";
    Lua::new(&[IS_FULL, admit, APPEND, expire])
});

/// Takes a token, a lease and whether this is an inbox, which starts empty. Gives the run, if the stream is now held.
pub static ACQUIRE: LazyLock<Lua> = LazyLock::new(|| {
    let take = "if ARGV[3] == '1' then redis.call('UNLINK', unpack(KEYS)) end
        if (redis.call('GET', KEYS[2]) or ARGV[1]) ~= ARGV[1] then return false end
        redis.call('SET', KEYS[2], ARGV[1], 'PX', ARGV[2])";
    Lua::new(&[take, RUN, "return run"])
});

/// Takes the same. Gives the run, if the stream is still held.
pub static RENEW: LazyLock<Lua> = LazyLock::new(|| {
    let renew = "if redis.call('GET', KEYS[2]) ~= ARGV[1] then return false end
        for i, key in ipairs(KEYS) do
          if i == 2 or ARGV[3] == '1' then redis.call('PEXPIRE', key, ARGV[2]) end
        end";
    Lua::new(&[renew, RUN, "return run"])
});

/// Takes the same.
pub static RELEASE: LazyLock<Lua> = LazyLock::new(|| {
    Lua::new(&["if redis.call('GET', KEYS[2]) ~= ARGV[1] then return end
        if ARGV[3] == '1' then redis.call('UNLINK', unpack(KEYS)) else redis.call('DEL', KEYS[2]) end"])
});

/// Takes a token, a size in bytes and entry ids, in order. Only those entries go, so none that is unread can.
///
/// Gives 0 if the stream is not held, or if an earlier entry is left: a failover brought it back, or hid it.
pub static ACKNOWLEDGE: LazyLock<Lua> = LazyLock::new(|| {
    Lua::new(&["if redis.call('GET', KEYS[2]) ~= ARGV[1] then return 0 end
        if #redis.call('XRANGE', KEYS[1], '-', '(' .. ARGV[3], 'COUNT', 1) > 0 then return 0 end
        local deleted = 0
        for at = 3, #ARGV, 1000 do
          deleted = deleted + redis.call('XDEL', KEYS[1], unpack(ARGV, at, math.min(at + 999, #ARGV)))
        end
        if redis.call('XLEN', KEYS[1]) == 0 then redis.call('DEL', KEYS[3])
        elseif deleted > 0 then redis.call('DECRBY', KEYS[3], ARGV[2]) end
        return #redis.call('XRANGE', KEYS[1], '-', ARGV[#ARGV], 'COUNT', 1) == 0 and 1 or 0"])
});

/// On the list of inboxes; takes a node and a lease. Gives the run, and whether the node was listed.
pub static ENLIST: LazyLock<Lua> = LazyLock::new(|| {
    let enlist = "redis.call('ZREMRANGEBYSCORE', KEYS[1], '-inf', now)
        local added = redis.call('ZADD', KEYS[1], now + ARGV[2], ARGV[1])
        redis.call('PEXPIRE', KEYS[1], ARGV[2])";
    Lua::new(&[NOW, enlist, RUN, "return { run, 1 - added }"])
});

/// On any key. Gives what its node says of its persistence and its memory.
pub static DURABILITY: LazyLock<Lua> =
    LazyLock::new(|| Lua::new(&["return redis.call('INFO', 'persistence') .. redis.call('INFO', 'memory')"]));
