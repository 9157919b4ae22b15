//! Multipart uploads, which are the upstream's own.
//!
//! What the upstream cannot hold for an upload (who began it, and under which headers) is a small file in the
//! state directory. Without that file the upload still works, as one that the bucket's owner began with no headers.

use std::io::ErrorKind;
use std::path::PathBuf;

use async_trait::async_trait;
use bytes::BytesMut;
use http::Method;

use super::client::{Request, read_document};
use super::documents::{self, Item, Listing};
use super::{Remote, S3, headers, write};
use crate::backend::record::{self, Manifest};
use crate::backend::{ObjectId, Source, Uploads};
use crate::model::budget::Hold;
use crate::model::checksum::{Algorithm, Checksum, ChecksumType};
use crate::model::condition::WriteConditions;
use crate::model::listing::{ListQuery, Page};
use crate::model::multipart::{Part, PendingUpload};
use crate::model::object::{Attributes, ObjectInfo, PartSummary, StorageClass};
use crate::model::time::Timestamp;
use crate::model::upload::Upload;
use crate::model::xml::Xml;
use crate::model::{Code, ETag, ObjectKey, Result, S3Error, sigv4};
use crate::outbound::bad_gateway;
use crate::private_file::write_private;

/// The size of the parts in which a body of unknown length goes upstream, each held in memory.
const UNSIZED_PART: usize = 8 << 20;

async fn blocking<T: Send + 'static>(job: impl FnOnce() -> std::io::Result<T> + Send + 'static) -> Result<T> {
    tokio::task::spawn_blocking(job).await.map_err(S3Error::internal)?.map_err(S3Error::internal)
}

impl Remote {
    fn of_upload(&self, method: Method, upload: &str) -> Result<Request> {
        // An upstream could take an empty id for none, and the request for one on the object.
        if upload.is_empty() || upload.len() > 1024 {
            return Err(Code::NoSuchUpload.into());
        }
        Ok(self.request(method).query("uploadId", upload))
    }

    pub(super) fn of_part(&self, upload: &str, number: u16) -> Result<Request> {
        Ok(self.of_upload(Method::PUT, upload)?.query("partNumber", number))
    }
}

impl S3 {
    fn manifest_path(&self, remote: &Remote, upload: &str) -> PathBuf {
        let name = sigv4::sha256_hex(
            [&self.client.settings.endpoint.host, &remote.bucket, &remote.key, upload].join("\0").as_bytes(),
        );
        self.client.settings.uploads.join(&*String::from_utf8_lossy(&name))
    }

    async fn forget(&self, remote: &Remote, upload: &str) {
        let path = self.manifest_path(remote, upload);
        // One that stays behind names an upload that the upstream no longer knows.
        let _ = blocking(move || std::fs::remove_file(path)).await;
    }

    async fn begin(
        &self,
        remote: &Remote,
        attributes: &Attributes,
        checksum: Option<(Algorithm, ChecksumType)>,
    ) -> Result<String> {
        let mut request = remote.request(Method::POST).query("uploads", "");
        headers::write(&mut request, &remote.key, attributes)?;
        if let Some((algorithm, kind)) = checksum.filter(|_| self.client.settings.checksums) {
            request.header("x-amz-checksum-algorithm", algorithm.name());
            request.header("x-amz-checksum-type", kind.name());
        }
        let reply = self.client.send(&request).await?;
        let confirmed = headers::check_encrypted(&reply, attributes);
        let begun: Item = read_document(reply, "InitiateMultipartUploadResult").await?;
        if let Err(error) = confirmed {
            // One that stays behind has no parts.
            let _ = self.client.send(&remote.of_upload(Method::DELETE, &begun.upload_id)?).await;
            return Err(error);
        }
        Some(begun.upload_id)
            .filter(|id| !id.is_empty())
            .ok_or_else(|| bad_gateway("the upstream gave no upload id"))
    }

    async fn join(
        &self,
        remote: &Remote,
        upload: &str,
        parts: &[(ETag, PartSummary)],
        conditions: &WriteConditions,
    ) -> Result<(ETag, Option<String>)> {
        let document = Xml::document("CompleteMultipartUpload", |xml| {
            for (etag, part) in parts {
                xml.element("Part", |xml| {
                    xml.text("PartNumber", part.number).text("ETag", etag.quoted());
                    if let Some(checksum) = part.checksum.filter(|_| self.client.settings.checksums) {
                        xml.text(checksum.algorithm.element(), checksum.text());
                    }
                });
            }
        });
        let mut request = remote.of_upload(Method::POST, upload)?.document(document);
        self.add_conditions(&mut request, remote, conditions).await?;
        let reply = self.client.send(&request).await?;
        let version = headers::version(&reply);
        Ok((ETag::new(&read_document::<Item>(reply, "CompleteMultipartUploadResult").await?.e_tag), version))
    }

    /// Stores a body of unknown length, which a PUT upstream cannot take unless it proves short.
    pub(super) async fn put_unsized(
        &self,
        remote: &Remote,
        put: Request,
        body: &mut Upload<'_>,
        (attributes, conditions): (&Attributes, &WriteConditions),
    ) -> Result<(ETag, Option<String>)> {
        let (mut buffer, _hold) = (BytesMut::new(), Hold::of(UNSIZED_PART));
        if write::gather(body, &mut buffer, UNSIZED_PART).await? {
            return headers::written(
                &write::send_held(&self.client, put, buffer.freeze(), body, self.client.settings.checksums)
                    .await?,
                attributes,
            );
        }
        let upload = self.begin(remote, attributes, None).await?;
        let stored = async {
            let mut parts = Vec::new();
            while !buffer.is_empty() {
                let part =
                    PartSummary { number: parts.len() as u16 + 1, size: buffer.len() as u64, checksum: None };
                let request = remote.of_part(&upload, part.number)?.holding(buffer.split().freeze());
                parts.push((headers::etag(&self.client.send(&request).await?)?, part));
                drop(request);
                write::gather(body, &mut buffer, UNSIZED_PART).await?;
            }
            self.join(remote, &upload, &parts, conditions).await
        };
        let stored = stored.await;
        if stored.is_err()
            && let Err(cause) = self.client.send(&remote.of_upload(Method::DELETE, &upload)?).await
        {
            tracing::warn!(%cause, "cannot abort a failed upload upstream");
        }
        stored
    }

    pub(super) fn sent(&self, upload: &str, part: Part) -> Part {
        self.sent_parts.insert((upload.to_owned(), part.number), part.etag.clone());
        part
    }

    async fn parts_page(&self, remote: &Remote, upload: &str, after: u16, limit: usize) -> Result<Listing> {
        let request = remote.of_upload(Method::GET, upload)?.query("part-number-marker", after);
        self.client
            .fetch(&request.query("max-parts", limit.min(ListQuery::MAX_LIMIT)), "ListPartsResult")
            .await
    }
}

fn begun_elsewhere(id: &str, key: ObjectKey, initiated: Timestamp) -> PendingUpload {
    let attributes = Attributes::default();
    PendingUpload {
        id: id.to_owned(),
        key,
        initiated,
        checksum: None,
        attributes,
        initiator: None,
        context: Vec::new(),
    }
}

#[async_trait]
impl Uploads for S3 {
    async fn create(&self, bucket: &Source, upload: PendingUpload) -> Result<String> {
        let remote = self.writable(&ObjectId::new(bucket.clone(), upload.key.clone())).await?;
        let id = self.begin(&remote, &upload.attributes, upload.checksum).await?;
        let (path, manifest) = (self.manifest_path(&remote, &id), record::encode(&Manifest::new(upload))?);
        blocking(move || write_private(&path, &manifest)).await?;
        Ok(id)
    }

    async fn find(&self, id: &ObjectId, upload: &str) -> Result<PendingUpload> {
        let remote = self.remote(id).await?.ok_or(Code::NoSuchUpload)?;
        if let Some(known) = self.read_manifest(&remote, upload).await? {
            return Ok(known);
        }
        let page = self.parts_page(&remote, upload, 0, 1).await?;
        let kind = ChecksumType::from_name(&page.checksum_type).unwrap_or(ChecksumType::Composite);
        let checksum = Algorithm::from_name(&page.checksum_algorithm).map(|algorithm| (algorithm, kind));
        Ok(PendingUpload { checksum, ..begun_elsewhere(upload, id.key.clone(), Timestamp::now()) })
    }

    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_id: Option<&str>,
    ) -> Result<Page<PendingUpload>> {
        let Some((request, root)) = self.listing(bucket, query).await? else { return Ok(Page::default()) };
        let after =
            if query.after.is_empty() { String::new() } else { [&root, query.after.as_str()].concat() };
        let request =
            request.query("uploads", "").query("max-uploads", query.limit).query_some("key-marker", &after);
        let listed: Listing = self
            .client
            .fetch(
                &request.query_some("upload-id-marker", after_id.unwrap_or("")),
                "ListMultipartUploadsResult",
            )
            .await?;
        let mut page = Page {
            truncated: listed.is_truncated,
            prefixes: listed.prefixes(&root, query).collect(),
            entries: Vec::new(),
        };
        for item in &listed.items {
            let Some(key) = listed.our_key(&item.key, &root, query).and_then(|key| ObjectKey::new(&key).ok())
            else {
                continue;
            };
            let Some(remote) = self.remote(&ObjectId::new(bucket.clone(), key.clone())).await? else {
                continue;
            };
            let mut foreign =
                begun_elsewhere(&item.upload_id, key.clone(), documents::time(&item.last_modified));
            foreign.attributes.storage_class = StorageClass::of_upstream(&item.storage_class);
            page.entries.push((
                key.to_string(),
                self.read_manifest(&remote, &item.upload_id).await?.unwrap_or(foreign),
            ));
        }
        Ok(page)
    }

    async fn put_part(
        &self,
        id: &ObjectId,
        upload: &PendingUpload,
        number: u16,
        body: &mut Upload<'_>,
    ) -> Result<Part> {
        let mut request = self.writable(id).await?.of_part(&upload.id, number)?;
        headers::write_customer_key(
            &mut request,
            upload.attributes.encryption.as_ref().and_then(|how| how.key.as_ref()),
        );
        let has_checksum = upload.checksum.is_some() || body.claims().algorithm.is_some();
        let reply =
            write::send(&self.client, request, body, self.client.settings.checksums && has_checksum).await?;
        let (size, _, checksum) = body.summary()?;
        let (modified, etag) = (Timestamp::now(), headers::etag(&reply)?);
        Ok(self.sent(&upload.id, Part { number, size, modified, etag, checksum: Some(checksum) }))
    }

    async fn parts(&self, id: &ObjectId, upload: &str, mut after: u16, limit: usize) -> Result<Vec<Part>> {
        let (remote, mut parts) = (self.writable(id).await?, Vec::new());
        while parts.len() < limit {
            let page = self.parts_page(&remote, upload, after, limit - parts.len()).await?;
            parts.extend(page.items.iter().filter(|item| item.part_number > after).map(Item::to_part));
            match parts.last().filter(|last| page.is_truncated && last.number > after) {
                Some(last) => after = last.number,
                None => break,
            }
        }
        // Some upstreams list a part once for each time that it was sent, in any order and timed to the second.
        parts.sort_by_cached_key(|part| {
            let is_last_sent =
                self.sent_parts.get(&(upload.to_owned(), part.number)).is_some_and(|etag| etag == part.etag);
            (part.number, std::cmp::Reverse((part.modified, is_last_sent)))
        });
        Ok(parts)
    }

    async fn complete(
        &self,
        id: &ObjectId,
        upload: &str,
        parts: Vec<Part>,
        info: ObjectInfo,
        conditions: WriteConditions,
    ) -> Result<ObjectInfo> {
        let remote = self.writable(id).await?;
        let parts: Vec<_> = parts.into_iter().map(|part| part.etag).zip(info.parts.iter().copied()).collect();
        let (etag, version) = self.join(&remote, upload, &parts, &conditions).await?;
        self.forget(&remote, upload).await;
        let checksum: Option<Checksum> = info.checksum.filter(|_| self.client.settings.checksums);
        Ok(ObjectInfo { etag, version, checksum, ..info })
    }

    async fn abort(&self, id: &ObjectId, upload: &str) -> Result<()> {
        let remote = self.writable(id).await?;
        let aborted = self.client.send(&remote.of_upload(Method::DELETE, upload)?).await.map(drop);
        if !aborted.as_ref().is_err_and(|error| error.code() != Code::NoSuchUpload) {
            self.forget(&remote, upload).await;
        }
        aborted
    }
}

impl S3 {
    async fn read_manifest(&self, remote: &Remote, upload: &str) -> Result<Option<PendingUpload>> {
        let path = self.manifest_path(remote, upload);
        let read = move || {
            std::fs::read(path).or_else(|error| {
                if error.kind() == ErrorKind::NotFound { Ok(Vec::new()) } else { Err(error) }
            })
        };
        Ok(record::decode::<Manifest>(&blocking(read).await?).and_then(|manifest| manifest.read(upload)))
    }
}

impl Item {
    pub fn to_part(&self) -> Part {
        let (modified, etag) = (documents::time(&self.last_modified), ETag::new(&self.e_tag));
        Part { number: self.part_number, size: self.size, modified, etag, checksum: self.checksum() }
    }
}
