//! `bucketgate state export` and `bucketgate state import`

use std::fs::{File, OpenOptions};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::{ConfigFile, Outcome};
use crate::catalog::{Catalog, SETTLE};
use crate::config::ConfigError;
use crate::record::ledger;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write the whole state, secrets included, to a new file
    Export {
        /// The file, or - for standard output
        file: PathBuf,
        #[command(flatten)]
        config: ConfigFile,
    },
    /// Make an exported file the whole state
    Import {
        file: PathBuf,
        /// Discard the state that is there
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        config: ConfigFile,
    },
}

pub fn run(command: &Command) -> Outcome {
    match command {
        Command::Export { file, config } if file == Path::new("-") => {
            Ok(config.open()?.1.export(&mut std::io::stdout().lock())?)
        }
        Command::Export { file, config } => {
            let catalog = config.open()?.1;
            let output = OpenOptions::new().write(true).create_new(true).mode(0o600).open(file);
            let mut output = BufWriter::new(output.map_err(|error| ConfigError::in_file(file, error))?);
            let written = catalog
                .export(&mut output)
                .and_then(|()| Ok(output.flush().and_then(|()| output.get_ref().sync_all())?));
            Ok(written
                .inspect_err(|_| drop(std::fs::remove_file(file)))
                .map_err(|error| ConfigError::in_file(file, error))?)
        }
        Command::Import { file, replace, config } => {
            let lines =
                BufReader::new(File::open(file).map_err(|error| ConfigError::in_file(file, error))?).lines();
            let backup = Catalog::read_backup(lines, |text| ledger::Sheet::parse(text).map(drop));
            let backup = backup.map_err(|(line, cause)| ConfigError::at_line(file, line, cause))?;
            config.open()?.1.import(backup, *replace)?;
            std::thread::sleep(SETTLE);
            Ok(())
        }
    }
}
