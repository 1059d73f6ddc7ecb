//! The optional limit on requests per address. Each instance counts by itself, so it costs no call to Redis.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::middleware::Next;
use ipnet::IpNet;
use nexxus_core::Code;
use parking_lot::Mutex;

use crate::Options;
use crate::address::Address;
use crate::reply::Reply;

const WINDOW: Duration = Duration::from_secs(1);

pub(crate) struct Throttle {
    requests_max: u32,
    proxies: Vec<IpNet>,
    /// When this second began, and its requests. Starting afresh each second bounds the map.
    window: Mutex<(Instant, HashMap<IpAddr, u32>)>,
}

impl Throttle {
    pub fn new(options: &Options) -> Option<Self> {
        Some(Self {
            requests_max: options.max_requests_per_second?,
            proxies: options.trusted_proxies.clone(),
            window: Mutex::new((Instant::now(), HashMap::new())),
        })
    }

    fn admits(&self, address: IpAddr, now: Instant) -> bool {
        let mut window = self.window.lock();
        if now - window.0 >= WINDOW {
            *window = (now, HashMap::new());
        }
        let requests = window.1.entry(address).or_default();
        *requests = requests.saturating_add(1);
        *requests <= self.requests_max
    }
}

pub(crate) async fn admit(State(throttle): State<Arc<Throttle>>, request: Request, next: Next) -> Reply {
    let Address(address) = Address::of(request.extensions(), request.headers(), &throttle.proxies);
    if throttle.admits(address, Instant::now()) {
        return Ok(next.run(request).await);
    }
    let message = format!("one address may make {} requests a second", throttle.requests_max);
    Err(Code::RateLimited.error(message).past("max-requests-per-second").retry_after(1).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_address_has_its_own_allowance_each_second() {
        let throttle =
            Throttle::new(&Options { max_requests_per_second: Some(2), ..Options::default() }).unwrap();
        let (start, one, other) = (throttle.window.lock().0, [192, 0, 2, 1].into(), [192, 0, 2, 2].into());
        let admitted = [one, one, one, other].map(|address| throttle.admits(address, start + WINDOW / 2));
        assert_eq!(admitted, [true, true, false, true]);
        assert!(throttle.admits(one, start + WINDOW));
    }
}
