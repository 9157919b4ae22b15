//! The catalog as files in the state directory, which is made at the first change.

use std::collections::HashMap;
use std::fmt::Display;
use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::document::{Contents, KINDS};
use super::store::{self, Duty, Edit, Sheet, Store};
use crate::model::{Result, S3Error};
use crate::private_file::{create_private_dir, open_private, write_private};

const GENERATION: &str = "generation";
const USAGE: &str = "usage";

pub struct Files {
    dir: PathBuf,
    /// The lock of each duty that this process has.
    duties: Mutex<HashMap<Duty, File>>,
}

fn absent_as_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

fn fault(path: &Path, cause: impl Display) -> S3Error {
    S3Error::internal(format_args!("{}: {cause}", path.display()))
}

impl Files {
    pub fn new(dir: PathBuf) -> Self {
        Self { dir, duties: Mutex::default() }
    }

    /// Calls `visit` with the name and the text of each JSON file in a directory.
    fn read(&self, kind: &str, visit: &mut dyn FnMut(Sheet) -> Result<(), String>) -> Result<()> {
        let dir = self.dir.join(kind);
        for entry in
            absent_as_none(fs::read_dir(&dir)).map_err(|error| fault(&dir, error))?.into_iter().flatten()
        {
            let path = entry.map_err(|error| fault(&dir, error))?.path();
            if let Some(name) = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".json"))
                && let Some(text) =
                    absent_as_none(fs::read_to_string(&path)).map_err(|error| fault(&path, error))?
            {
                visit((name.to_owned(), text)).map_err(|cause| fault(&path, cause))?;
            }
        }
        Ok(())
    }

    /// Stores or removes the file `name`.
    fn write(&self, name: &str, text: Option<&str>) -> io::Result<()> {
        let path = self.dir.join(format!("{name}.json"));
        match text {
            Some(text) => write_private(&path, text.as_bytes()),
            None if absent_as_none(fs::remove_file(&path))?.is_some() => {
                File::open(path.parent().unwrap_or(&self.dir))?.sync_all()
            }
            None => Ok(()),
        }
    }

    fn lock_file(&self, name: &str) -> io::Result<File> {
        open_private(&self.dir.join(format!("{name}.lock")))
    }
}

impl Store for Files {
    fn load(&self, known: Option<&Contents>) -> Result<Option<Contents>> {
        let path = self.dir.join(GENERATION);
        let generation = absent_as_none(fs::read_to_string(&path)).map_err(|error| fault(&path, error))?;
        let mut contents = Contents { generation: generation.unwrap_or_default(), ..Contents::default() };
        if known.is_some_and(|known| known.generation == contents.generation) {
            return Ok(None);
        }
        for kind in KINDS {
            self.read(kind, &mut |(name, text)| {
                let name = format!("{kind}/{name}");
                store::document(&name, text, known)
                    .map(|document| drop(contents.documents.insert(name, document)))
            })?;
        }
        Ok(Some(contents))
    }

    fn change(&self, known: &Contents, edit: &mut dyn FnMut(Option<Contents>) -> Result<Edit>) -> Result<()> {
        let lock = create_private_dir(&self.dir).and_then(|()| self.lock_file("catalog"));
        let _lock =
            lock.and_then(|file| file.lock().map(|()| file)).map_err(|error| fault(&self.dir, error))?;
        let Edit { contents, names, ledger } = edit(self.load(Some(known))?)?;
        for name in &names {
            self.write(name, contents.documents.get(name).map(|document| document.text.as_str()))?;
        }
        if let Some(sheets) = ledger {
            sheets.iter().try_for_each(|sheet| self.put_sheet(sheet))?;
            let kept: std::collections::HashSet<&String> = sheets.iter().map(|(name, _)| name).collect();
            self.read(USAGE, &mut |(name, _)| match kept.contains(&name) {
                true => Ok(()),
                false => self.write(&format!("{USAGE}/{name}"), None).map_err(|error| error.to_string()),
            })?;
        }
        // Only running gateways read this, so it needs no sync.
        Ok(open_private(&self.dir.join(GENERATION))?.write_all_at(contents.generation.as_bytes(), 0)?)
    }

    fn put_sheet(&self, (name, text): &Sheet) -> Result<()> {
        Ok(self.write(&format!("{USAGE}/{name}"), Some(text))?)
    }

    fn sheets(&self, visit: &mut dyn FnMut(Sheet) -> Result<(), String>) -> Result<()> {
        self.read(USAGE, visit)
    }

    fn claim(&self, duty: Duty) -> Result<bool> {
        let mut duties = self.duties.lock();
        if duties.contains_key(&duty) {
            return Ok(true);
        }
        if duty == Duty::Naming {
            // If this fails, so does the change that follows, and says why.
            let _ = create_private_dir(&self.dir);
        }
        let file = match self.lock_file(duty.name()) {
            // Without a directory to write in there is nothing to contend for.
            Err(error)
                if matches!(
                    error.kind(),
                    ErrorKind::NotFound | ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem
                ) =>
            {
                return Ok(true);
            }
            file => file?,
        };
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => Ok(false),
            Err(TryLockError::Error(error)) => Err(fault(&self.dir, error)),
            Ok(()) => Ok(duties.insert(duty, file).is_none()),
        }
    }

    fn release(&self, duty: Duty) {
        self.duties.lock().remove(&duty);
    }
}
