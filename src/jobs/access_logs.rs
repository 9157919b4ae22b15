//! Delivers access logs to their target buckets, as the log delivery service, and to the admin's file.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use bytes::Bytes;

use crate::model::acl::{AclRequest, Grant};
use crate::model::object::{Attributes, StoredHeader};
use crate::model::time::clamped;
use crate::model::upload::{Claims, Upload};
use crate::model::{BucketName, Result, S3Error};
use crate::ops::object::{self, NewObject};
use crate::ops::{Service, delivery};
use crate::record::{access_log, metrics};

/// Lines for buckets go only when they are `due`, or many.
pub async fn deliver(service: &Arc<Service>, due: bool) -> Result<()> {
    // A shutdown waits for a delivery that is under way.
    static DELIVERING: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
    let _one_at_a_time = DELIVERING.lock().await;
    let pending = access_log::take(due);
    for (source, lines) in pending.buckets {
        let lines = Bytes::from(lines);
        match store(service, &source.0, source.1, lines.clone()).await {
            Ok(()) => {}
            Err(cause) if cause.code().status() >= 500 => {
                access_log::put_back(source, &String::from_utf8_lossy(&lines))
            }
            Err(cause) => {
                metrics().dropped_log_lines.inc_by(memchr::memchr_iter(b'\n', &lines).count() as u64);
                tracing::warn!(bucket = &*source.0, %cause, "the target bucket refused an access log");
            }
        }
    }
    let Some(path) = service.config.access_log.file.clone().filter(|_| !pending.file.is_empty()) else {
        return Ok(());
    };
    // Opened anew each time, so that rotating it takes no signal.
    let append = move || {
        std::fs::OpenOptions::new()
            .append(true)
            .create(true)
            .mode(0o640)
            .open(path)?
            .write_all(pending.file.as_bytes())
    };
    tokio::task::spawn_blocking(append).await.map_err(S3Error::internal)?.map_err(S3Error::internal)
}

async fn store(service: &Arc<Service>, source: &BucketName, day: i64, mut lines: Bytes) -> Result<()> {
    let catalog = service.catalog.snapshot();
    let Some((bucket, logging)) =
        catalog.bucket(source).and_then(|bucket| Some((bucket, bucket.settings.logging.as_ref()?)))
    else {
        return Ok(());
    };
    // The name may have passed to another account since. Each line starts with the owner that it was written for.
    let owner = catalog.directory.canonical_id(bucket.owner);
    let start = format!("{} ", access_log::field(owner.as_bytes(), false));
    let mut starts = std::iter::once(0).chain(memchr::memchr_iter(b'\n', &lines).map(|at| at + 1));
    if starts.any(|at| at < lines.len() && !lines[at..].starts_with(start.as_bytes())) {
        let own =
            lines.split_inclusive(|byte| *byte == b'\n').filter(|line| line.starts_with(start.as_bytes()));
        lines = own.flatten().copied().collect();
    }
    if lines.is_empty() {
        return Ok(());
    }
    let permit = delivery::permit(service, bucket, logging, clamped(day * 86_400, 0)).await?;
    let grants = logging.grants.iter().copied().chain([Grant::full_control(bucket.owner)]).collect();
    let attributes = Attributes {
        headers: vec![(StoredHeader::ContentType, "text/plain".to_owned())],
        ..Attributes::default()
    };
    let claims = Claims { length: Some(lines.len() as u64), ..Claims::default() };
    let mut body = Upload::new(&mut lines, claims)?;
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
