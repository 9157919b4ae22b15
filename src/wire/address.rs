//! Which bucket and key a request names: in its path, as a subdomain, or as a CNAME.

use std::borrow::Cow;

use crate::catalog::{Origin, Snapshot};
use crate::model::head::Head;
use crate::model::operation::Target;
use crate::model::{BucketName, Code, ObjectKey, Result, uri};
use crate::ops::Service;

pub struct Address {
    pub bucket: Option<BucketName>,
    pub key: Option<ObjectKey>,
    in_host: bool,
}

impl Address {
    pub async fn of(service: &Service, catalog: &Snapshot, head: &Head<'_>) -> Result<Self> {
        let path = &head.path[1..];
        let (bucket, key, in_host) = match bucket_in_host(service, catalog, head.host).await? {
            Some(bucket) => (Some(bucket), path, true),
            None if path.is_empty() => (None, "", false),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (Some(BucketName::new(&uri::decode(bucket)?)?), key, false)
            }
        };
        let key = (!key.is_empty()).then(|| ObjectKey::new(&uri::decode(key)?)).transpose()?;
        Ok(Self { bucket, key, in_host })
    }

    pub fn target(&self) -> Target {
        match (&self.bucket, &self.key) {
            (None, _) => Target::Service,
            (Some(_), None) => Target::Bucket,
            (Some(_), Some(_)) => Target::Object,
        }
    }

    pub fn host_bucket(&self) -> Option<&str> {
        self.bucket.as_deref().filter(|_| self.in_host)
    }

    pub fn bucket(&self) -> Result<&BucketName> {
        self.bucket.as_ref().ok_or_else(|| Code::MethodNotAllowed.into())
    }

    pub fn key(&self) -> Result<&ObjectKey> {
        self.key.as_ref().ok_or_else(|| Code::MethodNotAllowed.into())
    }

    /// The path of `key` in the style that the request used.
    pub fn path_to(&self, key: &str) -> String {
        match self.bucket.as_ref().filter(|_| !self.in_host) {
            Some(bucket) => format!("/{bucket}/{}", uri::encode_path(key)),
            None => format!("/{}", uri::encode_path(key)),
        }
    }
}

async fn bucket_in_host(service: &Service, catalog: &Snapshot, host: &str) -> Result<Option<BucketName>> {
    let name = host.split(':').next().unwrap_or_default().trim_end_matches('.');
    // IP addresses and single labels are only ever the gateway's own.
    if !name.contains('.') || name.starts_with('[') || name.bytes().all(|b| b.is_ascii_digit() || b == b'.') {
        return Ok(None);
    }
    let name = if name.bytes().any(|b| b.is_ascii_uppercase()) {
        Cow::Owned(name.to_ascii_lowercase())
    } else {
        name.into()
    };
    let config = &service.config;
    if config.domains.iter().any(|domain| *domain == name) {
        return Ok(None);
    }
    let domains = config.domains.iter().map(String::as_str).chain(["localhost"]);
    if let Some(label) = domains
        .filter_map(|domain| name.strip_suffix(domain)?.strip_suffix('.'))
        .min_by_key(|label| label.len())
    {
        return BucketName::new(label).map(Some);
    }
    let Ok(name) = BucketName::new(&name) else { return Ok(None) };
    // Until the admin has listed the gateway's own names, this may be one of them. A bucket that another
    // account gave that name must not capture everyone's requests.
    let bucket = Box::pin(service.named_by_host(catalog, &name)).await.filter(|bucket| {
        let admins =
            config.backends.get(&bucket.backend).is_some_and(|backend| backend.owner == bucket.owner);
        admins || bucket.origin != Origin::Created || !config.domains.is_empty()
    });
    Ok(bucket.map(|_| name))
}
