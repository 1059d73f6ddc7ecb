//! Keeps webhooks away from this machine and its networks.
//!
//! A name is checked in the resolver, so the addresses that were checked are the ones that are connected to.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::LazyLock;

use ipnet::IpNet;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use url::{Host, Url};

use crate::custom::Hopeless;

/// What is not reachable across the Internet: all such IPv4, and all such IPv6 within `2000::/3`.
static SPECIAL: LazyLock<[IpNet; 18]> = LazyLock::new(|| {
    [
        "0.0.0.0/8",
        "10.0.0.0/8",
        "100.64.0.0/10",
        "127.0.0.0/8",
        "169.254.0.0/16",
        "172.16.0.0/12",
        "192.0.0.0/24",
        "192.0.2.0/24",
        "192.88.99.0/24",
        "192.168.0.0/16",
        "198.18.0.0/15",
        "198.51.100.0/24",
        "203.0.113.0/24",
        "224.0.0.0/3",
        "2001::/23",
        "2001:db8::/32",
        "2002::/16",
        "3fff::/20",
    ]
    .map(|network| network.parse().expect("these are networks"))
});

fn is_public(address: IpAddr) -> bool {
    let address = address.to_canonical();
    if let IpAddr::V6(address) = address {
        match address.segments() {
            // A NAT64 gateway passes these on to the IPv4 address in their last bits.
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => {
                return is_public(Ipv4Addr::from(address.to_bits() as u32).into());
            }
            [0x2000..0x4000, ..] => {}
            _ => return false,
        }
    }
    !SPECIAL.iter().any(|network| network.contains(&address))
}

fn refusal() -> Hopeless {
    Hopeless("its address is private; to allow that, set NEXXUS_WEBHOOKS_ALLOW_PRIVATE=true".to_owned())
}

/// Refuses a URL whose host is a private address, which no resolver is asked about.
pub(super) fn check_literal(url: &Url) -> Result<(), Hopeless> {
    let is_allowed = match url.host() {
        Some(Host::Ipv4(address)) => is_public(address.into()),
        Some(Host::Ipv6(address)) => is_public(address.into()),
        Some(Host::Domain(_)) | None => true,
    };
    if is_allowed { Ok(()) } else { Err(refusal()) }
}

/// The system's resolver, less the private addresses.
pub(super) struct PublicOnly;

impl Resolve for PublicOnly {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move {
            let found = tokio::net::lookup_host((name.as_str(), 0)).await?;
            let public: Vec<SocketAddr> = found.filter(|address| is_public(address.ip())).collect();
            if public.is_empty() { Err(refusal().into()) } else { Ok(Box::new(public.into_iter()) as Addrs) }
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_refused(host: &str) -> bool {
        check_literal(&Url::parse(&format!("http://{host}/")).unwrap()).is_err()
    }

    #[test]
    fn private_addresses_are_refused_in_any_spelling() {
        let hosts = "127.0.0.1 127.1 2130706433 0x7f.1 0177.0.0.1 0 10.255.255.255 100.64.0.1 169.254.1.1 \
            172.16.0.0 172.31.255.255 192.168.1.1 198.19.0.1 224.0.0.1 255.255.255.255 user@10.0.0.1:81 [::] [::1] \
            [::ffff:10.0.0.1] [::10.0.0.1] [64:ff9b::10.0.0.1] [64:ff9b:1::1] [2002:a00:1::] [2001::1] [fd00::1] \
            [fe80::1] [fec0::1] [ff02::1]";
        assert_eq!(hosts.split(' ').filter(|host| !is_refused(host)).collect::<Vec<_>>(), [""; 0]);
    }

    #[test]
    fn their_public_neighbours_pass() {
        let hosts = "9.255.255.255 11.0.0.0 100.128.0.0 172.15.255.255 172.32.0.0 223.255.255.255 \
            [::ffff:11.0.0.0] [64:ff9b::11.0.0.0] [2001:200::1] [2a00::1]";
        assert_eq!(hosts.split(' ').filter(|host| is_refused(host)).collect::<Vec<_>>(), [""; 0]);
    }
}
