//! Requests that the gateway itself makes, to an upstream or to a target of events.

mod exchange;
mod framing;
mod keys;
mod transport;

pub use self::exchange::{Exchange, Reply};
#[cfg(any(test, feature = "fuzzing"))]
pub use self::framing::fuzz;
pub use self::keys::Keys;
pub use self::transport::{Transport, bad_gateway};

/// What all TLS here is built on.
#[expect(
    deprecated,
    reason = "it has no post-quantum key exchange, but it is the one that pingora is built with"
)]
pub fn cryptography() -> std::sync::Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}
