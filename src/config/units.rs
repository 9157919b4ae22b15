//! Values with a form of their own: durations, sizes, addresses and prices.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;

/// `500ms`, `30s`, `5m`, `2h` or `7d`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Span(pub Duration);

impl TryFrom<String> for Span {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        const UNITS: [(&str, u64); 5] =
            [("ms", 1), ("s", 1000), ("m", 60_000), ("h", 3_600_000), ("d", 86_400_000)];
        const TEN_YEARS: u64 = 3650 * 86_400_000;
        let milliseconds = scaled(&text, &UNITS).filter(|milliseconds| *milliseconds <= TEN_YEARS);
        let invalid =
            || format!("`{text}` is not a duration such as \"500ms\", \"30s\", \"5m\", \"2h\" or \"7d\"");
        milliseconds.map(Duration::from_millis).map(Self).ok_or_else(invalid)
    }
}

/// `512KiB`, `256MiB`, `10GiB`, `1TiB`, or the same in powers of ten.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let binary = [("B", 1), ("KiB", 1 << 10), ("MiB", 1 << 20), ("GiB", 1 << 30), ("TiB", 1 << 40)];
        let decimal =
            [("kB", 1000), ("MB", 1000_u64.pow(2)), ("GB", 1000_u64.pow(3)), ("TB", 1000_u64.pow(4))];
        let size = scaled(&text, &binary).or_else(|| scaled(&text, &decimal));
        size.map(Self).ok_or_else(|| format!("`{text}` is not a size such as \"256MiB\" or \"10GiB\""))
    }
}

fn scaled(text: &str, units: &[(&str, u64)]) -> Option<u64> {
    let (number, unit) = text.trim().split_at(text.trim().find(|c: char| !c.is_ascii_digit())?);
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    number.parse::<u64>().ok()?.checked_mul(*factor)
}

/// `host:port`.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Address(pub SocketAddr);

impl TryFrom<String> for Address {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let first = text.to_socket_addrs().ok().and_then(|mut addresses| addresses.next());
        first.map(Self).ok_or_else(|| format!("`{text}` is not an address such as \"127.0.0.1:9000\""))
    }
}

/// An IP address or a CIDR block.
#[derive(Clone, Copy, Deserialize)]
#[serde(try_from = "String")]
pub struct Network(pub IpNet);

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        network.map(Self).map_err(|_| format!("`{text}` is not an IP address or a CIDR block"))
    }
}

#[derive(Clone, Copy, Debug, Default, serde::Serialize, Deserialize)]
#[serde(try_from = "f64")]
pub struct Price(pub f64);

impl TryFrom<f64> for Price {
    type Error = &'static str;

    fn try_from(price: f64) -> Result<Self, Self::Error> {
        if price.is_finite() && price >= 0.0 { Ok(Self(price)) } else { Err("a price is zero or more") }
    }
}
