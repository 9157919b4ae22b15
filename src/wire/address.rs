//! Which bucket and key a request names: in its path, as a subdomain, or as a CNAME.

use std::borrow::Cow;

use crate::catalog::{Origin, Snapshot};
use crate::model::head::Head;
use crate::model::operation::{self, Target};
use crate::model::{BucketName, Code, ObjectKey, Result, uri};
use crate::ops::Service;

pub struct Address {
    pub bucket: Option<BucketName>,
    pub key: Option<ObjectKey>,
    in_host: bool,
    /// Whether the request is for the bucket as a website.
    pub website: bool,
}

impl Address {
    pub fn new(bucket: Option<BucketName>, key: Option<ObjectKey>) -> Self {
        Self { bucket, key, in_host: false, website: false }
    }

    pub async fn of(service: &Service, catalog: &Snapshot, head: &Head<'_>) -> Result<Self> {
        let path = &head.path[1..];
        let (named, website) = bucket_in_host(service, catalog, head).await?.unzip();
        let (bucket, key, in_host) = match named {
            Some(bucket) => (Some(bucket), path, true),
            None if path.is_empty() => (None, "", false),
            None => {
                let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
                (Some(BucketName::new(&uri::decode(bucket)?)?), key, false)
            }
        };
        let key = (!key.is_empty()).then(|| ObjectKey::new(&uri::decode(key)?)).transpose()?;
        Ok(Self { bucket, key, in_host, website: website.unwrap_or(false) })
    }

    pub fn with_key(&self, key: ObjectKey) -> Self {
        Self { bucket: self.bucket.clone(), key: Some(key), ..*self }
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

/// A CNAME serves both a site and the API. A request that is signed, or names a subresource, is for the API.
fn is_browsing(head: &Head<'_>) -> bool {
    let for_api = |name: &str| {
        operation::is_subresource(name) || ["X-Amz-Signature", "Signature", "versionId"].contains(&name)
    };
    matches!(head.method.as_str(), "GET" | "HEAD")
        && !head.sent.contains_key(http::header::AUTHORIZATION)
        && !head.query.iter().any(|(name, _)| for_api(name))
}

/// The bucket that the host names, and whether as a website.
async fn bucket_in_host(
    service: &Service,
    catalog: &Snapshot,
    head: &Head<'_>,
) -> Result<Option<(BucketName, bool)>> {
    let name = head.host.split(':').next().unwrap_or_default().trim_end_matches('.');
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
    let sites = config.website_domains.iter().map(|domain| (domain.as_str(), true));
    let domains = sites
        .chain(config.domains.iter().map(String::as_str).chain(["localhost"]).map(|domain| (domain, false)));
    let labels = domains
        .filter_map(|(domain, website)| Some((name.strip_suffix(domain)?.strip_suffix('.')?, website)));
    if let Some((label, website)) = labels.min_by_key(|(label, _)| label.len()) {
        return Ok(Some((BucketName::new(label)?, website)));
    }
    let Ok(name) = BucketName::new(&name) else { return Ok(None) };
    // Until the admin has listed the gateway's own names, this may be one of them. A bucket that another
    // account gave that name must not capture everyone's requests.
    let bucket = Box::pin(service.named_by_host(catalog, &name)).await.filter(|bucket| {
        let admins =
            config.backends.get(&bucket.backend).is_some_and(|backend| backend.owner == bucket.owner);
        admins || bucket.origin != Origin::Created || !config.domains.is_empty()
    });
    Ok(bucket.map(|bucket| (name, bucket.settings.website.is_some() && is_browsing(head))))
}
