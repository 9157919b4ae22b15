//! Encryption on the wire: what a request asks for, what an answer tells, and a bucket's default.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Call;
use crate::model::encryption::{CUSTOMER_PREFIX, Encryption, HEADER, KEY_ID_HEADER, Key, Scheme};
use crate::model::object::Attributes;
use crate::model::settings::encryption::DefaultEncryption;
use crate::model::stream::ByteStream;
use crate::model::{Code, Result, S3Error};
use crate::ops::settings;
use crate::wire::Response;

pub const SOURCE_PREFIX: &str = "x-amz-copy-source-server-side-encryption-customer-";
const ROOT: &str = "ServerSideEncryptionConfiguration";

/// The key in the three headers that start with `prefix`. No error quotes it.
pub fn customer_key(call: &Call<'_>, prefix: &str) -> Result<Option<Key>> {
    if !call.head.headers.keys().any(|name| name.as_str().starts_with(prefix)) {
        return Ok(None);
    }
    let invalid = |message| Code::InvalidArgument.with(message).detail("ArgumentName", HEADER);
    let [Some(algorithm), Some(key), Some(md5)] =
        ["algorithm", "key", "key-md5"].map(|name| call.head.header([prefix, name].concat()))
    else {
        return Err(invalid("A customer-provided key needs its algorithm, the key and the key's MD5."));
    };
    match BASE64_STANDARD.decode(key).ok().and_then(|bytes| Key::new(&zeroize::Zeroizing::new(bytes))) {
        _ if !call.origin.secure => {
            Err(invalid("Requests with a customer-provided key must be made over a secure connection."))
        }
        _ if algorithm != "AES256" => Err(Code::InvalidEncryptionAlgorithmError.into()),
        None => Err(invalid("The secret key was invalid for the specified algorithm.")),
        Some(key) if key.md5() != md5 => {
            Err(invalid("The calculated MD5 hash of the key did not match the hash that was provided."))
        }
        key => Ok(key),
    }
}

/// The customer's key of a read, which may ask for no other encryption.
pub fn for_reading(call: &Call<'_>) -> Result<Option<Key>> {
    match call
        .head
        .headers
        .keys()
        .filter(|name| name.as_str().starts_with(HEADER))
        .map(|name| name == HEADER)
        .max()
    {
        None => Ok(None),
        Some(true) => Err(Code::InvalidArgument
            .with("x-amz-server-side-encryption header is not supported for this operation.")),
        Some(false) => customer_key(call, CUSTOMER_PREFIX),
    }
}

/// What a write asks for.
pub fn asked(call: &Call<'_>) -> Result<Option<Box<Encryption>>> {
    if !call.head.headers.keys().any(|name| name.as_str().starts_with(HEADER)) {
        return Ok(None);
    }
    let invalid = |message| Err(Code::InvalidArgument.with(message).detail("ArgumentName", HEADER));
    let (scheme, key) = match (
        call.head.header(HEADER),
        call.head.header(KEY_ID_HEADER),
        customer_key(call, CUSTOMER_PREFIX)?,
    ) {
        (None, None, None) => return Ok(None),
        (None, None, key) => (Scheme::Customer, key),
        (.., Some(_)) => {
            return invalid("A customer-provided key cannot be combined with another kind of encryption.");
        }
        (Some("AES256"), None, _) => (Scheme::Managed, None),
        (Some("aws:kms"), id, _) if id.is_none_or(|id| id.len() <= 2048) => {
            (Scheme::Kms(id.unwrap_or("").to_owned()), None)
        }
        (Some("aws:kms:dsse"), ..) => return Err(S3Error::not_implemented("Dual-layer encryption")),
        (Some("AES256") | None, ..) => {
            return invalid("A key's id needs x-amz-server-side-encryption: aws:kms.");
        }
        (Some(_), ..) => return invalid("The encryption method specified is not supported"),
    };
    Ok(Some(Encryption::asked(scheme, key)))
}

/// `key_md5` is the request's own, which has been checked.
pub fn write(response: &mut Response, attributes: &Attributes, key_md5: Option<&str>) {
    let Some(encryption) = &attributes.encryption else { return };
    encryption.scheme.headers().into_iter().for_each(|(name, value)| response.header(name, value));
    if encryption.scheme == Scheme::Customer {
        response.prefixed(CUSTOMER_PREFIX, "algorithm", "AES256");
        key_md5.iter().for_each(|md5| response.prefixed(CUSTOMER_PREFIX, "key-MD5", md5));
    }
}

impl Call<'_> {
    pub(super) fn key_md5(&self) -> Option<&str> {
        self.head.header("x-amz-server-side-encryption-customer-key-md5")
    }
}

pub async fn default(call: &Call<'_>) -> Result<Response> {
    super::features::document(
        ROOT,
        &call.bucket().await?.settings.encryption,
        Code::ServerSideEncryptionConfigurationNotFoundError,
    )
}

pub async fn set_default(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, wanted) = call.setting::<DefaultEncryption>(body, ROOT).await?;
    wanted.iter().try_for_each(DefaultEncryption::check)?;
    settings::set(call.service(), &permit, |settings| settings.encryption = wanted)
        .await
        .map(|()| Response::new(status))
}
