//! `bucketgate check`

use std::path::PathBuf;

use super::{Outcome, say};
use crate::config::Config;
use crate::ops::Service;

#[derive(clap::Args)]
pub struct Arguments {
    /// The configuration file
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let service = Service::open(Config::load(&arguments.config)?, None)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let missing = runtime.block_on(service.missing_sources())?;
    if let Some(bucket) = missing.first() {
        let (file, name) = (arguments.config.display(), &bucket.name);
        return Err(format!(
            "{file}: bucket `{name}`: backend `{}` has no `{}`",
            bucket.backend, bucket.source
        )
        .into());
    }
    say(format_args!("{}: ok", arguments.config.display()))
}
