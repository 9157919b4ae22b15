//! The S3 backend. The gateway has decided by its own rules; here the request is signed with the backend's one
//! credential and sent on. `docs/upstream.md` states what a user sees.

mod client;
mod credentials;
mod delete;
mod documents;
mod headers;
mod list;
mod multipart;
mod read;
mod versions;
mod write;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::Method;
use prometheus::Histogram;

use self::client::{Client, Request, read_document, succeeded};
use self::documents::Item;
use super::{Amendment, Backend, Copied, Object, ObjectId, Source, Uploads, Versions, Want};
use crate::config::{DEFAULT_REGION, S3Settings};
use crate::model::condition::{ByteRange, WriteConditions};
use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{MAX_PUT_SIZE, Part};
use crate::model::object::{Attributes, FileOwnership, ObjectInfo};
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::version::{Deleted, LegalHold, VersionId, Versioning};
use crate::model::xml::Xml;
use crate::model::{Code, ETag, Result, S3Error, uri};

/// How long a bucket that was seen is taken to be still there.
const BUCKET_MEMORY: Duration = Duration::from_secs(2);

/// An object's name upstream.
#[derive(Clone)]
struct Remote {
    bucket: String,
    key: String,
    version: Option<VersionId>,
    customer_key: Option<crate::model::encryption::Key>,
}

impl Remote {
    fn request(&self, method: Method) -> Request {
        Request::new(method, &self.bucket, self.key.clone())
            .query_some("versionId", self.version.as_ref().map_or("", VersionId::as_str))
    }

    /// Makes `request` a copy of this version of this object.
    fn copy_into(&self, request: &mut Request, version: &ETag) {
        let query = self
            .version
            .as_ref()
            .map(|id| format!("?versionId={}", uri::encode(id.as_str())))
            .unwrap_or_default();
        request
            .header("x-amz-copy-source", &format!("{}/{}{query}", self.bucket, uri::encode_path(&self.key)));
        request.header("x-amz-copy-source-if-match", version.quoted());
    }
}

/// `bucket` or `bucket/prefix`, as the bucket and what goes before each key.
fn split_source(source: &str) -> (&str, String) {
    source
        .split_once('/')
        .map_or((source, String::new()), |(bucket, prefix)| (bucket, [prefix, "/"].concat()))
}

/// Whether a server that treats keys as paths would take this one for another.
fn is_ambiguous(key: &str) -> bool {
    key.contains(['\\', '\0'])
        || key.strip_suffix('/').unwrap_or(key).split('/').any(|name| matches!(name, "" | "." | ".."))
}

fn bypassing(mut request: Request, conditions: &WriteConditions) -> Request {
    if conditions.bypass_governance {
        request.header("x-amz-bypass-governance-retention", "true");
    }
    request
}

pub struct S3 {
    client: Arc<Client>,
    seen_buckets: moka::sync::Cache<String, ()>,
    /// The entity tag that each part last got through us, by upload and number.
    sent_parts: moka::sync::Cache<(String, u16), ETag>,
}

impl S3 {
    pub fn open(settings: S3Settings, timer: Histogram) -> Result<Self, String> {
        let seen_buckets =
            moka::sync::Cache::builder().max_capacity(10_000).time_to_live(BUCKET_MEMORY).build();
        let sent_parts = moka::sync::Cache::builder()
            .max_capacity(20_000)
            .eviction_policy(moka::policy::EvictionPolicy::lru())
            .build();
        Ok(Self { client: Arc::new(Client::new(settings, timer)?), seen_buckets, sent_parts })
    }

    /// Asks a bucketgate to drop what it has cached. `by` is `key` or `prefix`.
    pub async fn purge(&self, bucket: &str, by: &'static str, text: &str) -> Result<()> {
        self.client
            .send(&Request::new(Method::POST, bucket, String::new()).query("purge", "").query(by, text))
            .await
            .map(drop)
    }

    /// `None` for a key that this upstream cannot hold.
    async fn remote(&self, id: &ObjectId) -> Result<Option<Remote>> {
        let (bucket, root) = split_source(&id.bucket);
        let safe = !is_ambiguous(&id.key) || Box::pin(self.client.takes_keys_literally(bucket)).await?;
        Ok(safe.then(|| Remote {
            bucket: bucket.to_owned(),
            key: root + &id.key,
            version: id.version.clone(),
            customer_key: None,
        }))
    }

    async fn writable(&self, id: &ObjectId) -> Result<Remote> {
        let message = "This bucket's storage cannot hold a key with a backslash or with an empty, \".\" or \"..\" segment.";
        self.remote(id).await?.ok_or_else(|| S3Error::invalid_argument("key", &id.key, message))
    }

    async fn describe(&self, remote: &Remote, tags: bool) -> Result<Option<Arc<ObjectInfo>>> {
        Ok(read::open(&self.client, remote.clone(), Want { tags, ..Want::default() })
            .await?
            .map(|object| object.info))
    }

    /// Puts conditions in the two forms that S3 takes: no object yet, or exactly this one.
    async fn add_conditions(
        &self,
        request: &mut Request,
        remote: &Remote,
        conditions: &WriteConditions,
    ) -> Result<()> {
        if conditions.is_empty() {
            return Ok(());
        }
        let current = if conditions.must_create() && conditions.if_match.is_none() {
            None
        } else {
            self.describe(remote, false).await?
        };
        conditions.check(current.as_deref())?;
        match current {
            Some(current) => request.header("if-match", current.etag.quoted()),
            None => request.header("if-none-match", "*"),
        }
        // A repeat would fail on the first try's own success.
        request.repeatable = false;
        Ok(())
    }

    async fn copy_object(
        &self,
        from: (&Remote, &ObjectInfo),
        to: &Remote,
        attributes: &Attributes,
        mut request: Request,
    ) -> Result<ObjectInfo> {
        from.0.copy_into(&mut request, &from.1.etag);
        request.header("x-amz-metadata-directive", "REPLACE");
        request.header("x-amz-tagging-directive", "REPLACE");
        headers::write(&mut request, &to.key, attributes)?;
        let reply = self.client.send(&request).await?;
        headers::check_encrypted(&reply, attributes)?;
        let version = headers::version(&reply);
        let copied: Item = read_document(reply, "CopyObjectResult").await?;
        let info = ObjectInfo::new(
            from.1.size,
            documents::time(&copied.last_modified),
            ETag::new(&copied.e_tag),
            attributes.clone(),
        );
        Ok(ObjectInfo { checksum: copied.checksum(), version, ..info })
    }
}

#[async_trait]
impl Backend for S3 {
    /// An upstream that answers at all is up. A refusal may be about this request alone.
    async fn check(&self) -> Result<()> {
        let reply = self.client.exchange(&Request::new(Method::HEAD, "", String::new())).await?;
        if matches!(reply.status(), 500 | 502..) { succeeded(reply).await.map(drop) } else { Ok(()) }
    }

    async fn list_buckets(&self) -> Result<Vec<(String, Timestamp)>> {
        if self.client.is_anonymous() { Ok(Vec::new()) } else { self.list_all_buckets().await }
    }

    async fn find_bucket(&self, source: &Source) -> Result<Option<Timestamp>> {
        let (bucket, _) = split_source(source);
        if !self.seen_buckets.contains_key(bucket) {
            let reply = self.client.exchange(&Request::new(Method::HEAD, bucket, String::new())).await?;
            match reply.status() {
                400 | 404 => return Ok(None),
                // A credential for a prefix, or for reading alone, may not ask this.
                403 => {}
                _ => drop(succeeded(reply).await?),
            }
            self.seen_buckets.insert(bucket.to_owned(), ());
        }
        Ok(Some(Timestamp::UNIX_EPOCH))
    }

    async fn create_bucket(&self, bucket: &Source, _: FileOwnership) -> Result<()> {
        let (mut request, region) =
            (Request::new(Method::PUT, bucket, String::new()), &self.client.settings.region);
        if region != DEFAULT_REGION {
            request = request.document(Xml::document("CreateBucketConfiguration", |xml| {
                xml.text("LocationConstraint", region);
            }));
        }
        self.client.send(&request).await.map(drop)
    }

    async fn delete_bucket(&self, bucket: &Source) -> Result<()> {
        let deleted = self.client.send(&Request::new(Method::DELETE, bucket, String::new())).await;
        self.seen_buckets.invalidate(&**bucket);
        deleted.map(drop)
    }

    async fn list(&self, bucket: &Source, query: &ListQuery) -> Result<Page<ObjectInfo>> {
        self.list_objects(bucket, query).await
    }

    async fn open(&self, id: &ObjectId, want: Want<'_>) -> Result<Option<Object>> {
        let Some(remote) = self.remote(id).await? else { return Ok(None) };
        read::open(&self.client, Remote { customer_key: want.customer_key.cloned(), ..remote }, want).await
    }

    async fn put(
        &self,
        id: &ObjectId,
        body: &mut Upload<'_>,
        attributes: Attributes,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        let (remote, checksums) = (self.writable(id).await?, self.client.settings.checksums);
        let mut request = remote.request(Method::PUT);
        headers::write(&mut request, &remote.key, &attributes)?;
        self.add_conditions(&mut request, &remote, &conditions).await?;
        let (etag, version) = match body.claims().length {
            Some(_) => {
                headers::written(&write::send(&self.client, request, body, checksums).await?, &attributes)?
            }
            None => self.put_unsized(&remote, request, body, (&attributes, &conditions)).await?,
        };
        let (size, _, checksum) = body.summary()?;
        Ok(ObjectInfo {
            checksum: Some(checksum),
            version,
            ..ObjectInfo::new(size, Timestamp::now(), etag, attributes)
        })
    }

    async fn copy(
        &self,
        from: Copied<'_>,
        to: &ObjectId,
        attributes: &Attributes,
        conditions: &WriteConditions,
    ) -> Result<Option<ObjectInfo>> {
        let (source, target) = (self.writable(from.id).await?, self.writable(to).await?);
        let mut request = target.request(Method::PUT);
        self.add_conditions(&mut request, &target, conditions).await?;
        if let Some(algorithm) = from.algorithm.filter(|_| self.client.settings.checksums) {
            request.header("x-amz-checksum-algorithm", algorithm.name());
        }
        self.copy_object((&source, from.info), &target, attributes, request).await.map(Some)
    }

    async fn copy_part(
        &self,
        from: Copied<'_>,
        range: Range<u64>,
        to: &ObjectId,
        upload: &str,
        number: u16,
    ) -> Result<Option<Part>> {
        let mut request = self.writable(to).await?.of_part(upload, number)?;
        self.writable(from.id).await?.copy_into(&mut request, &from.info.etag);
        if range != (0..from.info.size) {
            request.header(
                "x-amz-copy-source-range",
                &ByteRange::Between(range.start, range.end - 1).to_string(),
            );
        }
        let copied: Item = self.client.fetch(&request, "CopyPartResult").await?;
        Ok(Some(self.sent(upload, Part { number, size: range.end - range.start, ..copied.to_part() })))
    }

    /// Tags and locks are the upstream's own. All else can change only by copying the object onto itself.
    async fn amend(
        &self,
        id: &ObjectId,
        conditions: WriteConditions,
        change: Amendment,
    ) -> Result<ObjectInfo> {
        let remote = self.writable(id).await?;
        let before = self.describe(&remote, true).await?.ok_or(Code::NoSuchKey)?;
        conditions.check(Some(&before))?;
        let mut after = ObjectInfo::clone(&before);
        change(&mut after)?;
        let rest = |info: &ObjectInfo| Attributes {
            tags: Default::default(),
            retention: None,
            legal_hold: None,
            ..info.attributes.clone()
        };
        if rest(&after) != rest(&before) || after.modified != before.modified {
            // The copy would be a new version, and leave this one as open as it was. A null one does not show that.
            let keeps_versions = async || {
                self.versioning(&id.bucket, None).await.unwrap_or(id.versioning) == Some(Versioning::Enabled)
            };
            if after.modified == before.modified
                && (before.version.is_some() || id.version.is_some() || keeps_versions().await)
            {
                return Err(S3Error::not_implemented("Changing the ACL of a version that an upstream holds"));
            }
            if after.size > MAX_PUT_SIZE {
                return Err(S3Error::not_implemented(
                    "Changing the ACL or metadata of an upstream object over 5 GiB",
                ));
            }
            return self
                .copy_object((&remote, &before), &remote, &after.attributes, remote.request(Method::PUT))
                .await;
        }
        if after.attributes.retention != before.attributes.retention {
            let document = after.attributes.retention.map_or_else(
                || Ok(Xml::document("Retention", |_| {})),
                |wanted| Xml::serialized("Retention", &wanted),
            )?;
            self.client
                .send(
                    &bypassing(remote.request(Method::PUT), &conditions)
                        .query("retention", "")
                        .document(document),
                )
                .await?;
        }
        if let Some(on) = after.attributes.legal_hold.filter(|on| Some(*on) != before.attributes.legal_hold) {
            let document = Xml::serialized("LegalHold", &LegalHold::from(on))?;
            self.client.send(&remote.request(Method::PUT).query("legal-hold", "").document(document)).await?;
        }
        let tags = &after.attributes.tags;
        if *tags != before.attributes.tags {
            let request = if tags.is_empty() {
                remote.request(Method::DELETE)
            } else {
                remote.request(Method::PUT).document(tags.to_xml())
            };
            self.client.send(&request.query("tagging", "")).await?;
        }
        Ok(after)
    }

    async fn delete(&self, id: &ObjectId, conditions: WriteConditions) -> Result<Deleted> {
        self.remove(id, conditions).await
    }

    fn versions(&self) -> &dyn Versions {
        self
    }

    fn uploads(&self) -> &dyn Uploads {
        self
    }
}
