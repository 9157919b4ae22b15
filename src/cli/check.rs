//! `bucketgate check`

use super::{ConfigFile, Outcome, block_on, say};
use crate::config::Config;
use crate::ops::Service;
use std::io::Write;

pub fn run(arguments: &ConfigFile) -> Outcome {
    let config = Config::load(&arguments.config)?;
    crate::server::certificates(&config)?;
    config.warnings.iter().try_for_each(|warning| writeln!(std::io::stderr(), "warning: {warning}"))?;
    let service = Service::inspect(config)?;
    let missing = block_on(service.missing_sources())??;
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
