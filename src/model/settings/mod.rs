//! A bucket's configurations. Each type is read from and written as S3's XML, stored as JSON, checked once when it
//! is set, and asked what it says about a request. An element that we do not know is refused, not ignored.

pub mod cors;
pub mod encryption;
pub mod filter;
pub mod lifecycle;
pub mod logging;
pub mod notification;
pub mod replication;
pub mod reports;
pub mod tiering;
pub mod website;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Status {
    Enabled,
    Disabled,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Acceleration {
    Enabled,
    Suspended,
}

/// A kind of configuration of which a bucket can have many, each with an id.
pub trait Named: Serialize + serde::de::DeserializeOwned + Send + Sync + 'static {
    /// The root element of one, and of a list of them.
    const ROOTS: [&'static str; 2];

    fn id(&self) -> &str;

    fn check(&self) -> super::Result<()>;
}
