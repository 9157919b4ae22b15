//! Listing objects.

use std::sync::Arc;

use super::Service;
use crate::access::Permit;
use crate::catalog::Bucket;
use crate::model::Result;
use crate::model::listing::{ListQuery, Page};
use crate::model::object::ObjectInfo;
use crate::model::version::VersionId;

pub async fn objects(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    query: &ListQuery,
) -> Result<Page<ObjectInfo>> {
    // S3 never calls an empty page truncated, so that a client cannot loop on one.
    if query.limit == 0 {
        return Ok(Page::default());
    }
    service.backend(permit)?.list(&permit.source, query).await
}

pub async fn versions(
    service: &Service,
    permit: &Permit<Arc<Bucket>>,
    query: &ListQuery,
    after_version: Option<&VersionId>,
) -> Result<Page<ObjectInfo>> {
    if query.limit == 0 {
        return Ok(Page::default());
    }
    service.backend(permit)?.versions().list(&permit.source, query, after_version).await
}
