//! What is added to every answer about a bucket, and to its record, whichever front end made it.

use http::header::{REFERER, USER_AGENT};

use super::{Request, Response, Scene, cors};
use crate::model::cache::CacheStatus;
use crate::model::settings::reports::RequestMetrics;
use crate::model::{Code, S3Error};
use crate::record::access_log::{Details, Seen};
use crate::record::{Record, metrics};

/// Query parameters whose values would let a reader of the log repeat the request.
const SECRET_PARAMETERS: [&str; 9] = [
    super::console::TICKET,
    "x-amz-s3session-token",
    "x-amz-server-side-encryption-customer-key",
    "x-amz-copy-source-server-side-encryption-customer-key",
    super::transform::INPUT,
    "x-amz-signature",
    "signature",
    "x-amz-security-token",
    "x-amz-mfa",
];

impl Scene<'_> {
    /// Settles who pays for a request that failed. A refusal is charged to the bucket's owner, and nothing is charged
    /// to a name that a client made up.
    pub(super) async fn charge_failure(&self, error: &S3Error, record: &mut Record) {
        let Some(name) = &record.bucket else { return };
        if error.code() == Code::NoSuchBucket {
            self.service.forget_location(name);
            record.payer = record.payer.filter(|_| !error.details().is_empty());
        } else if self.service.config.keeps_usage
            && error.code() != Code::NoSuchKey
            && error.code().status() < 500
        {
            let owner = self.service.existing(self.catalog, name).await.ok().flatten();
            // Strangers must not be able to run up a customer's bill.
            let owner =
                owner.map(|bucket| bucket.membership.as_ref().map_or(bucket.owner, |product| product.seller));
            record.payer =
                owner.map(|owner| record.payer.filter(|_| error.code().status() != 403).unwrap_or(owner));
        }
    }

    pub(super) async fn report(&self, request: &Request<'_>, response: &mut Response, record: &mut Record) {
        let Some(name) = &record.bucket else { return };
        let (known, to_file) = (self.catalog.bucket(name), self.service.config.access_log.file.is_some());
        if known.is_some_and(|bucket| bucket.cached) {
            // A caller who was refused learns nothing of what is cached.
            let status = record.cache.filter(|_| response.status != 403).unwrap_or(CacheStatus::Bypass);
            metrics().cache.requests[status.index()].inc();
            write_cache_status(response, status);
        }
        if let Some(bucket) = known {
            let covered = |metrics: &&RequestMetrics| {
                metrics.filter.as_ref().is_none_or(|filter| {
                    record.key.as_ref().is_some_and(|key| filter.covers(key, &record.tags))
                })
            };
            record.filters =
                bucket.settings.metrics.values().filter(covered).map(|metrics| metrics.id.clone()).collect();
        }
        if let Some(cors) = known.and_then(|bucket| bucket.settings.cors.as_ref()) {
            cors::decorate(response, cors, request);
        }
        let to_bucket = known.filter(|bucket| bucket.settings.logging.is_some()).map(|bucket| bucket.owner);
        if to_bucket.is_some() || to_file {
            let owner = match known {
                Some(bucket) => Some(bucket.owner),
                None => {
                    Box::pin(self.service.resolve(self.catalog, name)).await.ok().map(|bucket| bucket.owner)
                }
            };
            let owner = owner.map_or("", |owner| self.catalog.directory.canonical_id(owner));
            let header = |name| request.headers.get(name).map_or(&[][..], |value| value.as_bytes());
            let seen = Seen {
                owner,
                method: request.method.as_str(),
                target: &redacted(request.target),
                version: request.version,
                referer: header(REFERER),
                user_agent: header(USER_AGENT),
                host: self.origin.host,
            };
            let mut details = Details::new(&seen, record.elapsed());
            (details.to_bucket, details.to_file) = (to_bucket, to_file);
            record.access_log = Some(Box::new(details));
        }
    }
}

fn redacted(target: &str) -> std::borrow::Cow<'_, str> {
    let Some((path, query)) = target.split_once('?') else { return target.into() };
    let is_secret = |name: &str| {
        crate::model::uri::decode(name)
            .is_ok_and(|name| SECRET_PARAMETERS.iter().any(|secret| secret.eq_ignore_ascii_case(&name)))
    };
    let pairs = query.split('&').map(|pair| {
        pair.split_once('=')
            .filter(|(name, _)| is_secret(name))
            .map_or(pair.to_owned(), |(name, _)| format!("{name}=XXXX"))
    });
    [path, "?", &pairs.collect::<Vec<_>>().join("&")].concat().into()
}

/// RFC 9211.
fn write_cache_status(response: &mut Response, status: CacheStatus) {
    let value = match status {
        CacheStatus::Hit(_) => "bucketgate; hit",
        CacheStatus::StaleHit(_) => "bucketgate; hit; detail=stale",
        CacheStatus::Miss => "bucketgate; fwd=uri-miss",
        CacheStatus::Partial => "bucketgate; fwd=partial",
        CacheStatus::Revalidated => "bucketgate; fwd=stale",
        CacheStatus::Bypass => "bucketgate; fwd=bypass",
    };
    response.header("Cache-Status", value);
    if let Some(age) = status.age() {
        response.header("Age", itoa::Buffer::new().format(age.as_secs()));
    }
}
