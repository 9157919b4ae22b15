//! Who can ask: accounts and their keys.

use std::fmt;

use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::object::FileOwnership;

/// An account's number, written as twelve digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct AccountId(pub u64);

impl AccountId {
    /// The ARN of one of the account's users, or of its root.
    pub fn arn(self, user: Option<&str>) -> String {
        user.map_or_else(
            || format!("arn:aws:iam::{self}:root"),
            |user| format!("arn:aws:iam::{self}:user/{user}"),
        )
    }

    pub fn role_arn(self, role: &str) -> String {
        format!("arn:aws:iam::{self}:role/{role}")
    }

    pub fn parse(text: &str) -> Option<Self> {
        let well_formed = text.len() == 12 && text.bytes().all(|b| b.is_ascii_digit());
        text.parse().ok().filter(|_| well_formed).map(Self)
    }
}

impl TryFrom<String> for AccountId {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("an account id is twelve digits")
    }
}

impl From<AccountId> for String {
    fn from(id: AccountId) -> Self {
        id.to_string()
    }
}

impl fmt::Display for AccountId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012}", self.0)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Account {
    pub name: String,
    pub id: AccountId,
    /// The ID that listings and ACLs show.
    pub canonical_id: String,
    pub email: Option<String>,
    pub max_buckets: Option<usize>,
    /// Set only in the configuration.
    #[serde(skip)]
    pub files: FileOwnership,
    #[serde(skip)]
    pub mfa: Option<MfaDevice>,
    #[serde(skip)]
    pub requests_per_second: Option<std::num::NonZeroU32>,
    /// Present for the account of a subscription to a metered product.
    #[serde(skip)]
    pub membership: Option<Membership>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Membership {
    pub product: std::sync::Arc<str>,
    pub seller: AccountId,
}

/// A TOTP generator.
#[derive(Clone, PartialEq)]
pub struct MfaDevice {
    pub serial: String,
    pub key: Zeroizing<Vec<u8>>,
}

impl fmt::Debug for MfaDevice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.serial)
    }
}

impl Account {
    /// An account with the canonical ID that follows from its number.
    pub fn new(name: &str, id: AccountId) -> Self {
        use sha2::Digest;
        let canonical_id = hex::encode(sha2::Sha256::digest(id.to_string()));
        Self {
            name: name.to_owned(),
            id,
            canonical_id,
            email: None,
            max_buckets: None,
            files: FileOwnership::default(),
            mfa: None,
            requests_per_second: None,
            membership: None,
        }
    }

    /// Each way of naming an account must name only one.
    pub fn check_distinct(&self, other: &Self) -> Result<(), String> {
        let same_email =
            self.email.as_ref().zip(other.email.as_ref()).is_some_and(|(a, b)| a.eq_ignore_ascii_case(b));
        let clashes = [
            (self.name == other.name, "name"),
            (self.id == other.id, "id"),
            (self.canonical_id == other.canonical_id, "canonical_id"),
            (same_email, "email"),
        ];
        match clashes.iter().find(|(clash, _)| *clash) {
            Some((_, what)) => Err(format!("account `{}` already has this {what}", other.name)),
            None => Ok(()),
        }
    }
}

/// IAM's rule for names, less the two that we give a meaning of their own.
pub fn check_name(name: &str) -> Result<(), String> {
    let legal = name.bytes().all(|b| b.is_ascii_alphanumeric() || b"+=,.@_-".contains(&b));
    if !legal || !(1..=64).contains(&name.len()) || name.starts_with('.') || name == "anonymous" {
        return Err(format!("`{name}` is not a valid name: use up to 64 letters, digits and `+=,.@_-`"));
    }
    Ok(())
}

/// An access key must survive the separators of both Authorization headers.
pub fn check_access_key(key: &str) -> Result<(), String> {
    if !(1..=128).contains(&key.len()) || !key.bytes().all(|b| b.is_ascii_graphic() && !b"/:,=".contains(&b))
    {
        return Err(
            "an access key is 1 to 128 printable ASCII characters, without `/`, `:`, `,` or `=`".into()
        );
    }
    Ok(())
}

/// Text that never reaches a log or an error, and is wiped when dropped.
#[derive(Clone, PartialEq)]
pub struct Secret(Zeroizing<String>);

impl Secret {
    pub fn new(text: String) -> Self {
        Self(Zeroizing::new(text))
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret")
    }
}

impl Serialize for Secret {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.expose())
    }
}

impl<'de> Deserialize<'de> for Secret {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // serde's own message would quote the value.
        String::deserialize(deserializer)
            .map(Self::new)
            .map_err(|_| serde::de::Error::custom("a secret must be a string"))
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KeyPair {
    pub access_key: String,
    pub secret_key: Secret,
}

impl KeyPair {
    /// A new pair in Amazon's shape: 20 and 40 characters, the first starting with `prefix`.
    pub fn generate(prefix: &str) -> super::Result<Self> {
        const ALPHABET: &[u8; 32] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
        let spell = |bytes: &[u8]| {
            bytes.iter().map(|b| char::from(ALPHABET[usize::from(b % 32)])).collect::<String>()
        };
        Ok(Self {
            access_key: format!("{prefix}{}", spell(&super::random_bytes::<16>()?)),
            secret_key: Secret::new(spell(&super::random_bytes::<40>()?)),
        })
    }
}
