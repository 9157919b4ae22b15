//! S3's additional checksums: computing them, and combining those of parts.

use base64::prelude::{BASE64_STANDARD, Engine};
use crc_fast::CrcAlgorithm;
use sha1::Sha1;
use sha2::{Digest, Sha256};

/// Lower-case hexadecimal without an allocation. `N` is twice the length of `bytes`.
pub fn to_hex<const N: usize>(bytes: &[u8]) -> [u8; N] {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    let mut text = [b'0'; N];
    for (pair, byte) in text.chunks_exact_mut(2).zip(bytes) {
        pair.copy_from_slice(&[DIGITS[usize::from(byte >> 4)], DIGITS[usize::from(byte & 15)]]);
    }
    text
}

/// The discriminants are stored on disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Crc32 = 0,
    Crc32c = 1,
    Crc64Nvme = 2,
    Sha1 = 3,
    Sha256 = 4,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];
    /// What an object gets when its writer chose none.
    pub const DEFAULT: Self = Self::Crc64Nvme;

    /// Name, header, XML element, and length in bytes.
    fn row(self) -> (&'static str, &'static str, &'static str, usize) {
        match self {
            Self::Crc32 => ("CRC32", "x-amz-checksum-crc32", "ChecksumCRC32", 4),
            Self::Crc32c => ("CRC32C", "x-amz-checksum-crc32c", "ChecksumCRC32C", 4),
            Self::Crc64Nvme => ("CRC64NVME", "x-amz-checksum-crc64nvme", "ChecksumCRC64NVME", 8),
            Self::Sha1 => ("SHA1", "x-amz-checksum-sha1", "ChecksumSHA1", 20),
            Self::Sha256 => ("SHA256", "x-amz-checksum-sha256", "ChecksumSHA256", 32),
        }
    }

    pub fn name(self) -> &'static str {
        self.row().0
    }

    pub fn header(self) -> &'static str {
        self.row().1
    }

    pub fn element(self) -> &'static str {
        self.row().2
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name))
    }

    pub fn from_header(header: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| algorithm.header().eq_ignore_ascii_case(header))
    }

    fn crc(self) -> Option<CrcAlgorithm> {
        match self {
            Self::Crc32 => Some(CrcAlgorithm::Crc32IsoHdlc),
            Self::Crc32c => Some(CrcAlgorithm::Crc32Iscsi),
            Self::Crc64Nvme => Some(CrcAlgorithm::Crc64Nvme),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    pub fn supports(self, kind: ChecksumType) -> bool {
        match kind {
            ChecksumType::FullObject => self.crc().is_some(),
            ChecksumType::Composite => self != Self::Crc64Nvme,
        }
    }
}

/// Whether a checksum covers the object's bytes or its parts' checksums.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChecksumType {
    FullObject,
    Composite,
}

impl ChecksumType {
    pub fn name(self) -> &'static str {
        match self {
            Self::FullObject => "FULL_OBJECT",
            Self::Composite => "COMPOSITE",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        [Self::FullObject, Self::Composite].into_iter().find(|kind| kind.name().eq_ignore_ascii_case(name))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Checksum {
    pub algorithm: Algorithm,
    value: [u8; 32],
    /// For a composite checksum, the number of parts; otherwise 0.
    pub parts: u16,
}

impl Checksum {
    pub fn from_bytes(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        (bytes.len() == algorithm.row().3).then(|| Self::new(algorithm, bytes))
    }

    /// Reads Base64, with or without a composite's `-count`.
    pub fn parse(algorithm: Algorithm, text: &str) -> Option<Self> {
        let (text, parts) = match text.trim().split_once('-') {
            Some((text, count)) => (text, count.parse().ok()?),
            None => (text.trim(), 0),
        };
        Some(Self { parts, ..Self::from_bytes(algorithm, &BASE64_STANDARD.decode(text).ok()?)? })
    }

    /// Reads a value that a client sent. One that is not well-formed matches no body.
    pub fn claimed(algorithm: Algorithm, text: &str) -> super::Result<Self> {
        let malformed =
            || format!("The value of {} is not a {} in Base64.", algorithm.header(), algorithm.name());
        Self::parse(algorithm, text).ok_or_else(|| super::Code::BadDigest.with(malformed()))
    }

    fn new(algorithm: Algorithm, bytes: &[u8]) -> Self {
        let mut value = [0; 32];
        value[..bytes.len()].copy_from_slice(bytes);
        Self { algorithm, value, parts: 0 }
    }

    fn from_crc(algorithm: Algorithm, crc: u64) -> Self {
        Self::new(algorithm, &crc.to_be_bytes()[8 - algorithm.row().3..])
    }

    pub fn bytes(&self) -> &[u8] {
        &self.value[..self.algorithm.row().3]
    }

    pub fn kind(&self) -> ChecksumType {
        if self.parts == 0 { ChecksumType::FullObject } else { ChecksumType::Composite }
    }

    /// Whether the two have the same algorithm and value, whatever their part counts.
    pub fn same_value(&self, other: &Self) -> bool {
        (self.algorithm, self.value) == (other.algorithm, other.value)
    }

    /// The value as headers carry it: a composite ends in its part count.
    pub fn text(&self) -> String {
        let value = BASE64_STANDARD.encode(self.bytes());
        if self.parts == 0 { value } else { format!("{value}-{}", self.parts) }
    }

    /// The checksum of an object from the checksums and sizes of its parts. `None` if a part has another
    /// algorithm, or the algorithm cannot make this type.
    pub fn combine(algorithm: Algorithm, kind: ChecksumType, parts: &[(Self, u64)]) -> Option<Self> {
        if parts.iter().any(|(part, _)| part.algorithm != algorithm) {
            return None;
        }
        if kind == ChecksumType::Composite {
            let mut hasher = Hasher::new(algorithm);
            parts.iter().for_each(|(part, _)| hasher.update(part.bytes()));
            return Some(Self { parts: parts.len().try_into().ok()?, ..hasher.finish() });
        }
        let crc = algorithm.crc()?;
        let whole = parts.iter().fold(0, |whole, (part, size)| {
            let value = part.bytes().iter().fold(0, |value, byte| value << 8 | u64::from(*byte));
            crc_fast::checksum_combine(crc, whole, value, *size)
        });
        Some(Self::from_crc(algorithm, whole))
    }
}

pub enum Hasher {
    Crc(Algorithm, Box<crc_fast::Digest>),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        match algorithm.crc() {
            Some(crc) => Self::Crc(algorithm, Box::new(crc_fast::Digest::new(crc))),
            None if algorithm == Algorithm::Sha1 => Self::Sha1(Sha1::new()),
            None => Self::Sha256(Sha256::new()),
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(_, digest) => crc_fast::Digest::update(digest, bytes),
            Self::Sha1(digest) => digest.update(bytes),
            Self::Sha256(digest) => digest.update(bytes),
        }
    }

    pub fn finish(&self) -> Checksum {
        match self {
            Self::Crc(algorithm, digest) => {
                Checksum::from_crc(*algorithm, crc_fast::Digest::finalize(digest))
            }
            Self::Sha1(digest) => Checksum::new(Algorithm::Sha1, &digest.clone().finalize()),
            Self::Sha256(digest) => Checksum::new(Algorithm::Sha256, &digest.clone().finalize()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn of(algorithm: Algorithm, bytes: &[u8]) -> Checksum {
        let mut hasher = Hasher::new(algorithm);
        hasher.update(bytes);
        hasher.finish()
    }

    #[test]
    fn combined_crcs_equal_the_crc_of_the_whole() {
        for algorithm in [Algorithm::Crc32, Algorithm::Crc32c, Algorithm::Crc64Nvme] {
            let parts = [&b"hello"[..], b" world", b""].map(|part| (of(algorithm, part), part.len() as u64));
            let combined = Checksum::combine(algorithm, ChecksumType::FullObject, &parts);
            assert_eq!(combined, Some(of(algorithm, b"hello world")));
        }
    }
}
