//! Which request a change came from.

use std::net::IpAddr;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

/// Sixteen hexadecimal digits, as Amazon's are.
#[derive(Clone, Copy)]
pub struct RequestId([u8; 16]);

impl RequestId {
    pub fn next() -> Self {
        static COUNTER: LazyLock<AtomicU64> = LazyLock::new(|| fastrand::u64(..).into());
        // An odd step visits every value before it repeats one.
        let number = COUNTER.fetch_add(0x9E37_79B9_7F4A_7C15, Ordering::Relaxed);
        let mut digits = crate::model::checksum::to_hex(&number.to_be_bytes());
        digits.make_ascii_uppercase();
        Self(digits)
    }

    pub fn as_str(&self) -> &str {
        std::str::from_utf8(&self.0).unwrap_or_default()
    }
}

/// All empty for a change that the gateway makes by itself.
#[derive(Clone, Copy, Default)]
pub struct Provenance {
    pub id: Option<RequestId>,
    pub client: Option<IpAddr>,
    /// Whether the request was a POST form.
    pub posted: bool,
    /// Whether it is a replica or a report that the gateway delivers, which is replicated no further.
    pub delivered: bool,
}

/// As `to_string` gives it, in a fraction of the time.
pub fn address_text(address: IpAddr) -> String {
    let IpAddr::V4(address) = address else { return address.to_string() };
    let mut text = String::with_capacity(16);
    address.octets().into_iter().for_each(|octet| text.extend([itoa::Buffer::new().format(octet), "."]));
    text.pop();
    text
}
