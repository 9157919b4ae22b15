//! A bucket's configurations. Each type is read from and written as S3's XML, stored as JSON, checked once when it
//! is set, and asked what it says about a request. An element that we do not know is refused, not ignored.

pub mod cors;
pub mod lifecycle;
pub mod logging;
pub mod notification;
pub mod website;

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Status {
    Enabled,
    Disabled,
}
