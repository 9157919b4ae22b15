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

/// The pages of a bucket's versions, or of its current objects only, in turn.
pub struct Walk {
    query: ListQuery,
    marker: Option<VersionId>,
    all_versions: bool,
    ended: bool,
}

impl Walk {
    pub fn new(prefix: &str, all_versions: bool) -> Self {
        Self {
            query: ListQuery {
                prefix: prefix.to_owned(),
                limit: ListQuery::MAX_LIMIT,
                ..ListQuery::default()
            },
            marker: None,
            all_versions,
            ended: false,
        }
    }

    pub async fn next(
        &mut self,
        service: &Service,
        bucket: &Bucket,
    ) -> Result<Option<Vec<(String, ObjectInfo)>>> {
        let page = match (self.ended, self.all_versions, service.backend(bucket)?) {
            (true, ..) => return Ok(None),
            (_, true, backend) => {
                backend.versions().list(&bucket.source, &self.query, self.marker.as_ref()).await?
            }
            (_, false, backend) => backend.list(&bucket.source, &self.query).await?,
        };
        match page.next_marker().zip(page.resume_entry()) {
            Some((key, last)) => {
                (self.query.after, self.marker) = (key.to_owned(), Some(VersionId::new(last.version_id())?))
            }
            None => self.ended = true,
        }
        Ok(Some(page.entries))
    }
}
