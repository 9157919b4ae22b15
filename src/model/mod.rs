//! The vocabulary that every other module shares. It imports none of them.

pub mod acl;
pub mod action;
pub mod bencode;
pub mod budget;
pub mod cache;
pub mod checksum;
pub mod condition;
mod digest;
pub mod encryption;
mod error;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
pub mod head;
pub mod identity;
pub mod listing;
pub mod multipart;
mod names;
pub mod object;
pub mod operation;
pub mod provenance;
pub mod segments;
pub mod settings;
pub mod sigv4;
pub mod stream;
pub mod tags;
pub mod time;
pub mod turn;
pub mod upload;
pub mod uri;
pub mod version;
pub mod xml;

pub use error::{Code, Result, S3Error};
pub use names::{BucketName, ETag, ObjectKey};

/// Bytes from the operating system's random source.
pub fn random_bytes<const N: usize>() -> Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(S3Error::internal)?;
    Ok(bytes)
}
