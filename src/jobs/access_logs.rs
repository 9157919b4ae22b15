//! Delivers access logs to their target buckets, as the log delivery service, and to the admin's file.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use bytes::Bytes;

use crate::model::acl::{AclRequest, Grant};
use crate::model::object::{Attributes, StoredHeader};
use crate::model::time::clamped;
use crate::model::upload::{Claims, Upload};
use crate::model::{Result, S3Error};
use crate::ops::object::{self, NewObject};
use crate::ops::{Service, delivery};
use crate::record::access_log::{self, Source};

/// Lines for buckets go only when they are `due`, or many.
pub async fn deliver(service: &Arc<Service>, due: bool) -> Result<()> {
    // A shutdown waits for a delivery that is under way.
    static DELIVERING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _one_at_a_time = DELIVERING.lock().await;
    let pending = access_log::take(due);
    for (source, lines) in pending.buckets {
        let pieces = lines.into_pieces();
        match store(service, &source, pieces.clone()).await {
            Ok(()) => {}
            Err(cause) if cause.code().status() >= 500 => access_log::put_back(source, pieces),
            Err(cause) => {
                access_log::count_as_dropped(&pieces);
                tracing::warn!(bucket = &*source.bucket, %cause, "the target bucket refused an access log");
            }
        }
    }
    let pieces = pending.file.into_pieces();
    let Some(path) = service.config.access_log.file.clone().filter(|_| !pieces.is_empty()) else {
        return Ok(());
    };
    // Opened anew each time, so that rotating it takes no signal.
    let append = move || {
        let mut file = std::fs::OpenOptions::new().append(true).create(true).mode(0o640).open(path)?;
        pieces.iter().try_for_each(|piece| file.write_all(piece))
    };
    tokio::task::spawn_blocking(append).await.map_err(S3Error::internal)?.map_err(S3Error::internal)
}

async fn store(service: &Arc<Service>, source: &Source, pieces: Vec<Bytes>) -> Result<()> {
    let catalog = service.catalog.snapshot();
    let Some(bucket) = catalog.bucket(&source.bucket).filter(|bucket| bucket.owner == source.owner) else {
        return Ok(());
    };
    let Some(logging) = &bucket.settings.logging else { return Ok(()) };
    let permit = delivery::permit(service, bucket, logging, clamped(source.day * 86_400, 0)).await?;
    let grants = logging.grants.iter().copied().chain([Grant::full_control(bucket.owner)]).collect();
    let attributes = Attributes {
        headers: vec![(StoredHeader::ContentType, "text/plain".to_owned())],
        ..Attributes::default()
    };
    let length = Some(pieces.iter().map(|piece| piece.len() as u64).sum());
    let mut pieces = pieces.into_iter();
    let mut body = Upload::new(&mut pieces, Claims { length, ..Claims::default() })?;
    object::put(
        service,
        &permit,
        &mut body,
        NewObject { attributes, acl: Some(AclRequest::Grants(grants)) },
        Default::default(),
    )
    .await
    .map(drop)
}
