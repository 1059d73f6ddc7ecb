//! Fresh ids, from the operating system's random source.

use std::cell::RefCell;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::clock::now_millis;

/// Crockford's base 32, in ascending order, so that ids sort as their numbers do.
const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
const POOL_BYTES: usize = 2048;

/// A number that nobody can guess.
pub fn number() -> u64 {
    thread_local! {
        // A system call per id would cost as much as the rest of accepting a write.
        static POOL: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    POOL.with_borrow_mut(|pool| {
        if pool.is_empty() {
            pool.resize(POOL_BYTES, 0);
            getrandom::fill(pool).expect("the operating system has a random source");
        }
        pool.drain(pool.len() - 8..).fold(0, |sum, byte| sum << 8 | u64::from(byte))
    })
}

/// 26 characters: the time and a count, so that ids rise and databases append, and 64 bits that nobody can guess.
pub fn id<T: for<'a> From<&'a str>>() -> T {
    static LAST: AtomicU64 = AtomicU64::new(0);
    LAST.fetch_max(now_millis().cast_unsigned() << 16, Relaxed);
    spell(u128::from(LAST.fetch_add(1, Relaxed)) << 64 | u128::from(number()))
}

/// 52 characters that nobody can guess.
pub fn secret() -> String {
    let half = || spell::<String>(u128::from(number()) << 64 | u128::from(number()));
    half() + &half()
}

/// A number as 26 characters that are valid in any id.
pub fn spell<T: for<'a> From<&'a str>>(number: u128) -> T {
    let text: [u8; 26] = std::array::from_fn(|at| DIGITS[(number >> (125 - 5 * at)) as usize & 31]);
    T::from(str::from_utf8(&text).expect("the digits are ASCII"))
}
