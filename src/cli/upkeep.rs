//! `bucketgate rewrap` and `bucketgate report`, which do now and here what needs no running gateway.

use std::io::Write;
use std::sync::Arc;

use super::{ConfigFile, Failure, Outcome, block_on, say};
use crate::access::{self, Place};
use crate::catalog::Bucket;
use crate::config::Config;
use crate::model::version::VersionId;
use crate::model::{Code, ObjectKey, Result};
use crate::ops::list::Walk;
use crate::ops::{Service, bucket, encryption};

pub fn report(arguments: &ConfigFile) -> Outcome {
    let service = Arc::new(Service::inspect(Config::load(&arguments.config)?)?);
    Ok(block_on(crate::jobs::reports::write_all(&service, true))??)
}

pub fn rewrap(arguments: &ConfigFile) -> Outcome {
    let service = Service::inspect(Config::load(&arguments.config)?)?;
    let (mut done, mut failed) = (0, 0);
    block_on(async {
        for bucket in bucket::in_directories(&service).await? {
            rewrap_bucket(&service, &bucket, &mut |key, outcome| match outcome {
                Ok(changed) => done += u64::from(changed),
                // What has replaced it has a new key.
                Err(error) if matches!(error.code(), Code::OperationAborted | Code::NoSuchKey) => {}
                Err(error) => {
                    failed += 1;
                    let _ = writeln!(std::io::stderr(), "bucketgate: {} {key:?}: {error}", bucket.name);
                }
            })
            .await?;
        }
        Result::<()>::Ok(())
    })??;
    say(format_args!("rewrapped {done} keys, {failed} failures"))?;
    if failed == 0 { Ok(()) } else { Err(Failure::Denied) }
}

async fn rewrap_bucket(
    service: &Service,
    bucket: &Arc<Bucket>,
    report: &mut dyn FnMut(&str, Result<bool>),
) -> Result<()> {
    let mut walk = Walk::new("", true);
    while let Some(page) = walk.next(service, bucket).await? {
        for (key, info) in page {
            let place = Place {
                bucket: bucket.clone(),
                key: ObjectKey::new(&key)?,
                version: Some(VersionId::new(info.version_id())?),
            };
            report(&key, encryption::rewrap(service, &access::for_own_work(place), &info).await);
        }
    }
    Ok(())
}
