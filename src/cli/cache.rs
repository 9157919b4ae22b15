//! `bucketgate cache purge` and `bucketgate cache warm`. Both are clients of a running gateway.

use futures_util::{StreamExt, TryStreamExt, stream};
use indicatif::{HumanBytes, ProgressBar, ProgressStyle};

use super::{Failure, Outcome, block_on, say, signer};
use crate::backend::s3::S3;
use crate::backend::{Backend, Extent, ObjectId, Source, Want};
use crate::config::{CredentialSource, S3Settings};
use crate::model::listing::ListQuery;
use crate::model::{ObjectKey, Result};
use crate::record::metrics;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Drop an object from a gateway's cache
    Purge {
        /// s3://BUCKET/KEY
        url: String,
        /// Drop every key that starts with KEY
        #[arg(long)]
        prefix: bool,
        #[command(flatten)]
        signer: signer::Arguments,
    },
    /// Read every object under a prefix through a gateway, so that it is cached
    Warm {
        /// s3://BUCKET/PREFIX
        url: String,
        /// Objects to read at once
        #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..=256))]
        jobs: u16,
        #[command(flatten)]
        signer: signer::Arguments,
    },
}

fn gateway(arguments: &signer::Arguments) -> Outcome<S3> {
    let signer = arguments.signer()?;
    let settings = S3Settings::new(
        signer.endpoint,
        signer.region,
        CredentialSource::Static(signer.key, None),
        Default::default(),
    );
    Ok(S3::open(S3Settings { literal_keys: Some(true), ..settings }, metrics().backend_timer("gateway"))?)
}

pub fn run(command: &Command) -> Outcome {
    // Here the gateway is the upstream.
    let reword = |error: crate::model::S3Error| error.to_string().replace("the upstream", "the gateway");
    match command {
        Command::Purge { url, prefix, signer } => {
            let (bucket, key) = signer::split_url(url)?;
            if key.is_empty() && !prefix {
                return Err(Failure::WrongCall(
                    "name a key, or give --prefix to purge the whole bucket".into(),
                ));
            }
            block_on(gateway(signer)?.purge(&bucket, if *prefix { "prefix" } else { "key" }, key))?
                .map_err(reword)?;
            say(format_args!("purged {url}{}", if *prefix { "*" } else { "" }))
        }
        Command::Warm { url, jobs, signer } => {
            let (bucket, prefix) = signer::split_url(url)?;
            let style = ProgressStyle::with_template("{wide_bar} {bytes}/{total_bytes} {bytes_per_sec}")?;
            let bar = ProgressBar::new(0).with_style(style);
            let warmed = block_on(warm(&gateway(signer)?, bucket.shared(), prefix, (*jobs).into(), &bar))?;
            bar.finish_and_clear();
            say(format_args!(
                "warmed {} objects, {}",
                warmed.map_err(reword)?,
                HumanBytes(bar.length().unwrap_or(0))
            ))
        }
    }
}

async fn warm(gateway: &S3, bucket: Source, prefix: &str, jobs: usize, bar: &ProgressBar) -> Result<usize> {
    let (mut query, mut count) =
        (ListQuery { prefix: prefix.to_owned(), limit: ListQuery::MAX_LIMIT, ..ListQuery::default() }, 0);
    let read = async |key: &str| {
        let id = ObjectId::new(bucket.clone(), ObjectKey::new(key)?);
        let Some(object) = gateway.open(&id, Want { extent: Extent::Whole, ..Want::default() }).await? else {
            return Ok(());
        };
        let mut body = object.content.read(0..object.info.size);
        while let Some(bytes) = body.next().await? {
            bar.inc(bytes.len() as u64);
        }
        Result::<()>::Ok(())
    };
    loop {
        let page = gateway.list(&bucket, &query).await?;
        bar.inc_length(page.entries.iter().map(|(_, info)| info.size).sum());
        stream::iter(&page.entries)
            .map(|(key, _)| read(key))
            .buffer_unordered(jobs)
            .try_collect::<()>()
            .await?;
        count += page.entries.len();
        let Some(marker) = page.next_marker() else { return Ok(count) };
        query.after = marker.to_owned();
    }
}
