//! `bucketgate scan`

use std::io::Write;
use std::path::PathBuf;

use super::{Failure, Outcome, say};
use crate::backend::posix::{Finding, Scan};
use crate::config::{ConfigError, Metadata, PosixSettings};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Gateway {
    Versitygw,
}

#[derive(clap::Args)]
pub struct Arguments {
    /// The directory whose subdirectories are the buckets
    dir: PathBuf,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Clear leftovers, and read no file
    #[arg(long)]
    leftovers_only: bool,
    /// Keep new records in sidecars, not in xattrs
    #[arg(long)]
    sidecars: bool,
    /// Take types, metadata and entity tags from another gateway's xattrs
    #[arg(long, value_enum, value_name = "GATEWAY", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "versitygw", conflicts_with = "leftovers_only")]
    adopt: Option<Gateway>,
}

pub fn run(arguments: &Arguments) -> Outcome {
    let metadata = if arguments.sidecars { Metadata::Sidecar } else { Metadata::Auto };
    let settings = PosixSettings { metadata, ..PosixSettings::new(std::path::absolute(&arguments.dir)?) };
    let scan = Scan {
        dry_run: arguments.dry_run,
        hashes: !arguments.leftovers_only,
        adopts: arguments.adopt.is_some(),
    };
    let (mut recorded, mut leftovers, mut failures) = (0u64, 0u64, 0u64);
    // A reader that has left does not stop the work.
    scan.run(settings, &mut |path, finding| match finding {
        Finding::Recorded => recorded += 1,
        Finding::Leftover => {
            leftovers += 1;
            let _ = say(format_args!("leftover {path:?}"));
        }
        Finding::Failed(cause) => {
            failures += 1;
            let _ = writeln!(std::io::stderr(), "bucketgate: {path:?}: {cause}");
        }
    })
    .map_err(|error| ConfigError::in_file(&arguments.dir, error))?;
    let (record, remove) =
        if arguments.dry_run { ("would record", "would remove") } else { ("recorded", "removed") };
    say(format_args!("{record} {recorded} files, {remove} {leftovers} leftovers, {failures} failures"))?;
    if failures == 0 { Ok(()) } else { Err(Failure::Denied) }
}
