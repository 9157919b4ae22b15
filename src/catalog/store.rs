//! The catalog as files in the state directory, which is made at the first change.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::document::{Contents, Document, KINDS};
use crate::config::ConfigError;
use crate::private_file::{create_private_dir, write_private};

const GENERATION: &str = "generation";
const LOCK: &str = "catalog.lock";

pub struct Store {
    dir: PathBuf,
}

fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

impl Store {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir }
    }

    pub fn generation(&self) -> Result<String, ConfigError> {
        let path = self.dir.join(GENERATION);
        let read = absent_as_none(fs::read_to_string(&path));
        read.map(Option::unwrap_or_default).map_err(|error| ConfigError::in_file(&path, error))
    }

    /// Reads every document. One that is damaged is an error, since leaving it out could drop a Deny.
    pub fn load(&self, known: Option<&Contents>) -> Result<Contents, ConfigError> {
        let mut contents = Contents { generation: self.generation()?, ..Contents::default() };
        for kind in KINDS {
            let dir = self.dir.join(kind);
            let unreadable = |error| ConfigError::in_file(&dir, error);
            for entry in absent_as_none(fs::read_dir(&dir)).map_err(unreadable)?.into_iter().flatten() {
                let path = entry.map_err(unreadable)?.path();
                let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"))
                else {
                    continue;
                };
                let read = absent_as_none(fs::read_to_string(&path))
                    .map_err(|error| ConfigError::in_file(&path, error))?;
                let (name, Some(text)) = (format!("{kind}/{name}"), read) else { continue };
                let document = match known.and_then(|known| known.documents.get(&name)) {
                    Some(same) if *same.text == text => same.clone(),
                    _ => Arc::new(Document::parse(text).map_err(|cause| ConfigError::in_file(&path, cause))?),
                };
                contents.documents.insert(name, document);
            }
        }
        Ok(contents)
    }

    /// Holds off every other writer until the file is dropped.
    pub fn lock(&self) -> Result<File, ConfigError> {
        let path = self.dir.join(LOCK);
        let take = || {
            create_private_dir(&self.dir)?;
            let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path)?;
            file.lock().map(|()| file)
        };
        take().map_err(|error: io::Error| ConfigError::in_file(&path, error))
    }

    /// Stores the document `name` as `contents` has it.
    pub fn write(&self, name: &str, contents: &Contents) -> io::Result<()> {
        let path = self.dir.join(format!("{name}.json"));
        match contents.documents.get(name) {
            Some(document) => write_private(&path, document.text.as_bytes())?,
            None if absent_as_none(fs::remove_file(&path))?.is_some() => {
                File::open(path.parent().unwrap_or(&self.dir))?.sync_all()?;
            }
            None => {}
        }
        Ok(())
    }

    /// Tells running gateways of a change. Only they read this, so it needs no sync.
    pub fn announce(&self, contents: &Contents) -> io::Result<()> {
        fs::write(self.dir.join(GENERATION), &contents.generation)
    }
}
