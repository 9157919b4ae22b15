//! Versioning and object lock, which are the upstream's own.

use async_trait::async_trait;
use http::Method;
use serde::Deserialize;

use super::client::Request;
use super::documents::{self, CommonPrefix, Item, Listing};
use super::{S3, split_source};
use crate::backend::{Source, Versions};
use crate::model::listing::{ListQuery, Page};
use crate::model::object::ObjectInfo;
use crate::model::version::{NULL, ObjectLockConfiguration, VersionId, Versioning, VersioningConfiguration};
use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error};

/// Versions and markers are interleaved, and their order is what counts.
#[derive(Deserialize)]
struct VersionListing {
    #[serde(rename = "$value", default)]
    elements: Vec<Element>,
}

#[derive(Deserialize)]
enum Element {
    Version(Item),
    DeleteMarker(Item),
    CommonPrefixes(CommonPrefix),
    IsTruncated(bool),
    EncodingType(String),
    #[serde(other)]
    Other,
}

fn on_bucket(method: Method, source: &str, subresource: &'static str) -> Request {
    Request::new(method, split_source(source).0, String::new()).query(subresource, "")
}

impl S3 {
    async fn configure(&self, source: &str, subresource: &'static str, document: Xml) -> Result<()> {
        if source.contains('/') {
            return Err(S3Error::not_implemented(
                "Changing this on a bucket that is only a prefix of an upstream one",
            ));
        }
        self.client.send(&on_bucket(Method::PUT, source, subresource).document(document)).await.map(drop)
    }
}

#[async_trait]
impl Versions for S3 {
    async fn list(
        &self,
        bucket: &Source,
        query: &ListQuery,
        after_version: Option<&VersionId>,
    ) -> Result<Page<ObjectInfo>> {
        let Some((request, root)) = self.listing(bucket, query).await? else { return Ok(Page::default()) };
        let after =
            if query.after.is_empty() { String::new() } else { [&root, query.after.as_str()].concat() };
        // One more is asked for, in case the first is a common prefix that the last page ended in.
        let request =
            request.query("versions", "").query("max-keys", query.limit + 1).query_some("key-marker", &after);
        let request = request.query_some("version-id-marker", after_version.map_or("", VersionId::as_str));
        let (mut listed, mut markers) = (Listing::default(), Vec::new());
        for element in self.client.fetch::<VersionListing>(&request, "ListVersionsResult").await?.elements {
            let is_marker = matches!(element, Element::DeleteMarker(_));
            match element {
                Element::Version(item) | Element::DeleteMarker(item) => {
                    listed.items.push(item);
                    markers.push(is_marker);
                }
                Element::CommonPrefixes(prefix) => listed.common_prefixes.push(prefix),
                Element::IsTruncated(truncated) => listed.is_truncated = truncated,
                Element::EncodingType(encoding) => listed.encoding_type = encoding,
                Element::Other => {}
            }
        }
        let mut page = Page {
            truncated: listed.is_truncated,
            prefixes: listed.prefixes(&root, query).collect(),
            entries: Vec::new(),
        };
        page.entries.extend(listed.items.iter().zip(markers).filter_map(|(item, is_marker)| {
            let version = Some(item.version_id.clone()).filter(|id| !id.is_empty() && id != NULL);
            let noncurrent_since = (!item.is_latest).then(|| documents::time(&item.last_modified));
            Some((
                listed.our_key(&item.key, &root, query)?,
                ObjectInfo { version, is_marker, noncurrent_since, ..item.to_info() },
            ))
        }));
        // Some upstreams list all versions before all markers.
        page.entries.sort_by(|(a, x), (b, y)| {
            a.cmp(b)
                .then(x.noncurrent_since.is_some().cmp(&y.noncurrent_since.is_some()))
                .then(y.modified.cmp(&x.modified))
        });
        while page.count() > query.limit {
            page.truncated = true;
            if page.resume_entry().is_some() { drop(page.entries.pop()) } else { drop(page.prefixes.pop()) }
        }
        Ok(page)
    }

    async fn versioning(&self, bucket: &Source, _: Option<Versioning>) -> Result<Option<Versioning>> {
        let configuration: VersioningConfiguration = self
            .client
            .fetch(&on_bucket(Method::GET, bucket, "versioning"), "VersioningConfiguration")
            .await?;
        Ok(configuration.status)
    }

    async fn set_versioning(&self, bucket: &Source, state: Versioning) -> Result<()> {
        let configuration = VersioningConfiguration { status: Some(state), mfa_delete: None };
        self.configure(bucket, "versioning", Xml::serialized("VersioningConfiguration", &configuration)?)
            .await
    }

    async fn lock(
        &self,
        bucket: &Source,
        _: Option<ObjectLockConfiguration>,
    ) -> Result<Option<ObjectLockConfiguration>> {
        match self
            .client
            .fetch(&on_bucket(Method::GET, bucket, "object-lock"), "ObjectLockConfiguration")
            .await
        {
            Err(error) if error.code() == Code::ObjectLockConfigurationNotFoundError => Ok(None),
            fetched => fetched.map(Some),
        }
    }

    async fn set_lock(&self, bucket: &Source, lock: ObjectLockConfiguration) -> Result<()> {
        self.configure(bucket, "object-lock", Xml::serialized("ObjectLockConfiguration", &lock)?).await
    }
}
