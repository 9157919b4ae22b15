//! Keeps secrets out of the buckets, and warns of those that others on the machine can read.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::{Config, ConfigError, Storage};
use crate::model::BucketName;

/// A path without its symlinks, as far as it exists.
fn real(path: &Path) -> PathBuf {
    let existing = |above: &Path| Some(above.canonicalize().ok()?.join(path.strip_prefix(above).ok()?));
    path.ancestors().find_map(existing).unwrap_or_else(|| path.to_owned())
}

impl Config {
    /// Fails if a request could reach the state, the cache or any of `files`.
    pub fn check_out_of_reach(&self, files: &[PathBuf]) -> Result<(), ConfigError> {
        let cache = self.cache.as_ref().and_then(|cache| cache.disk.as_ref()).map(|(dir, _)| dir);
        let directories = cache.into_iter().chain([&self.state]).map(|dir| (dir, real(dir), true));
        let private: Vec<_> = directories.chain(files.iter().map(|file| (file, real(file), false))).collect();
        for (name, backend) in &self.backends {
            let Storage::Posix(settings) = &backend.storage else { continue };
            let root = real(&settings.root);
            let is_bucket = |name: &std::ffi::OsStr| {
                backend.discover && name.to_str().is_some_and(|name| BucketName::new(name).is_ok())
            };
            let links = std::fs::read_dir(&root).into_iter().flatten().flatten().filter(|entry| {
                is_bucket(&entry.file_name()) && entry.file_type().is_ok_and(|kind| kind.is_symlink())
            });
            let configured = self.buckets.values().filter(|bucket| bucket.backend == *name);
            let buckets: Vec<PathBuf> = links
                .map(|link| link.path())
                .chain(configured.map(|bucket| root.join(&*bucket.source)))
                .map(|dir| real(&dir))
                .collect();
            for (named, path, is_directory) in &private {
                let in_root = path.strip_prefix(&root).is_ok_and(|rest| match rest.iter().next() {
                    Some(first) => is_bucket(first) && (*is_directory || rest != first),
                    None => backend.discover,
                });
                let hidden =
                    path.strip_prefix(&root).unwrap_or(path).iter().any(|name| name == ".bucketgate");
                let in_bucket =
                    buckets.iter().any(|dir| path.starts_with(dir) && (*is_directory || path != dir));
                if (in_root || in_bucket) && !hidden {
                    let cause =
                        format!("a bucket of the backend `{name}` would serve this; move it out of reach");
                    return Err(ConfigError::in_file(named, cause));
                }
            }
        }
        Ok(())
    }
}

pub(super) fn warning(file: &Path) -> Option<String> {
    let mode = std::fs::metadata(file).ok()?.mode() & 0o777;
    (mode & 0o004 != 0).then(|| {
        format!(
            "{}: this holds a secret, and others may read it (mode {mode:04o}); make it 0600",
            file.display()
        )
    })
}
