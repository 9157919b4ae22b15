//! `bucketgate lifecycle dry-run`

use super::{ConfigFile, Outcome, block_on, say};
use crate::config::Config;
use crate::jobs::lifecycle::{Step, Sweep};
use crate::model::time::Timestamp;
use crate::model::uri;
use crate::ops::Service;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Print what the lifecycle rules would remove or move: action, bucket, URL-encoded key, version or upload, and rule
    DryRun {
        #[command(flatten)]
        config: ConfigFile,
        /// Only this bucket
        #[arg(long, value_name = "NAME")]
        bucket: Option<String>,
        /// As of this date or RFC 3339 time [default: now]
        #[arg(long, value_name = "TIME", value_parser = super::time)]
        at: Option<Timestamp>,
    },
}

pub fn run(Command::DryRun { config, bucket: only, at }: &Command) -> Outcome {
    let service = std::sync::Arc::new(Service::inspect(Config::load(&config.config)?)?);
    let catalog = service.catalog.snapshot();
    let mut buckets: Vec<_> = catalog
        .buckets()
        .filter(|bucket| {
            (bucket.settings.lifecycle.is_some() || !bucket.settings.tiering.is_empty())
                && only.as_ref().is_none_or(|name| *name == *bucket.name)
        })
        .collect();
    buckets.sort_by_key(|bucket| &bucket.name);
    if let (Some(name), []) = (only, &buckets[..]) {
        return Err(format!("the bucket `{name}` has no lifecycle rules").into());
    }
    let report = |step: Step<'_>| {
        // A reader that has left wants no more.
        let _ = say([
            step.action,
            step.bucket,
            &uri::encode_path(step.key),
            step.id.unwrap_or("-"),
            &uri::encode_path(step.rule),
        ]
        .join("\t"));
    };
    let now = at.unwrap_or_else(Timestamp::now);
    block_on(async {
        for bucket in buckets {
            Sweep { service: &service, bucket, now, dry_run: Some(&report) }
                .run()
                .await
                .map_err(|error| format!("{}: {error}", bucket.name))?;
        }
        Ok(())
    })?
}
