//! Where a request really came from. `X-Forwarded-*` headers count only from a trusted proxy.

use std::net::{IpAddr, SocketAddr};

use super::Request;
use crate::config::Config;

#[derive(Clone, Copy)]
pub struct Origin<'a> {
    pub client: Option<IpAddr>,
    /// The host that the client addressed.
    pub host: &'a str,
    /// Whether the client used TLS.
    pub secure: bool,
    /// The service of ours that passed the request on.
    pub via: Option<&'static str>,
}

impl<'a> Origin<'a> {
    pub fn of(config: &Config, request: &Request<'a>, peer: Option<IpAddr>) -> Self {
        let trusted = |address: Option<IpAddr>| {
            address.is_some_and(|ip| config.trusted_proxies.iter().any(|net| net.contains(&ip)))
        };
        let mut origin = Self { client: peer, host: request.host, secure: request.secure, via: None };
        if !trusted(peer) {
            return origin;
        }
        // Each proxy appends, so only the end of a list is its own; the start may be the client's invention.
        let from_last = |name: &str| {
            let lines = request.headers.get_all(name).into_iter().rev();
            lines.flat_map(|line| line.to_str().unwrap_or("").rsplit(',')).map(str::trim)
        };
        for hop in from_last("x-forwarded-for") {
            let address = hop.parse().or_else(|_| hop.parse::<SocketAddr>().map(|address| address.ip()));
            origin.client = address.ok().map(|ip| ip.to_canonical());
            if !trusted(origin.client) {
                break;
            }
        }
        origin.host = from_last("x-forwarded-host").next().unwrap_or(origin.host);
        origin.secure = from_last("x-forwarded-proto")
            .next()
            .map_or(origin.secure, |proto| proto.eq_ignore_ascii_case("https"));
        origin
    }

    pub fn scheme(&self) -> &'static str {
        if self.secure { "https" } else { "http" }
    }
}
