//! Requests that the gateway itself makes, to an upstream or to a target of events.

mod keys;
mod transport;

pub use self::keys::Keys;
pub use self::transport::{Exchange, Reply, Transport, bad_gateway};
