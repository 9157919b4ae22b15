//! Reading the files that people write, and saying where one is wrong.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::fmt::Display;
use std::io::Read;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use toml::Spanned;

use super::units::Span;
use crate::model::identity::Secret;
use crate::policy::{Kind, NamedPolicy, Policy};

const MAX_FILE: u64 = 16 << 20;

/// A message that names the file, the line where there is one, and the cause. It never quotes the line, which
/// may hold a secret.
#[derive(Debug)]
pub struct ConfigError(String);

impl Display for ConfigError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}

impl ConfigError {
    pub fn in_file(path: &Path, cause: impl Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }

    pub fn at_line(path: &Path, line: usize, cause: impl Display) -> Self {
        Self::in_file(path, format_args!("line {line}: {cause}"))
    }
}

/// Reads a text file in UTF-8 or UTF-16, with or without a byte-order mark, and with any line ending.
pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(MAX_FILE + 1).read_to_end(&mut bytes));
    if read.map_err(|error| ConfigError::in_file(path, error))? as u64 > MAX_FILE {
        return Err(ConfigError::in_file(path, "the file is larger than 16 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, odd) = bytes.as_chunks();
        let text: Result<String, _> = char::decode_utf16(pairs.iter().copied().map(unit)).collect();
        text.ok()
            .filter(|_| odd.is_empty())
            .ok_or_else(|| ConfigError::in_file(path, "the file is not valid UTF-16"))
    };
    // These files start with an ASCII character, so a zero byte gives away UTF-16 that has no mark.
    let text = match bytes[..] {
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let line = line_at(error.as_bytes(), error.utf8_error().valid_up_to());
            ConfigError::at_line(path, line, "this is not UTF-8; save the file as UTF-8")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn read_policy(path: &Path, kind: Kind<'_>) -> Result<NamedPolicy, ConfigError> {
    let policy = Policy::compile(&read_text(path)?, kind)
        .map_err(|error| ConfigError::at_line(path, error.line, error))?;
    Ok(NamedPolicy {
        name: path.file_name().unwrap_or_default().to_string_lossy().into(),
        policy: policy.into(),
    })
}

fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// A configuration file's text, against which positions are reported.
pub struct Source {
    path: PathBuf,
    text: String,
    /// The files that have proved to hold a secret.
    pub secret_files: RefCell<BTreeSet<PathBuf>>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, ConfigError> {
        Ok(Self { path: path.to_owned(), text: read_text(path)?, secret_files: RefCell::default() })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, ConfigError> {
        toml::from_str(&self.text).map_err(|error| {
            let cause = unknown_key(error.message()).unwrap_or_else(|| error.message().to_owned());
            self.error(error.span().unwrap_or_default(), cause)
        })
    }

    pub fn error(&self, span: Range<usize>, cause: impl Display) -> ConfigError {
        ConfigError::at_line(&self.path, line_at(self.text.as_bytes(), span.start), cause)
    }

    /// A path as written in the file, which is relative to the file's directory.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let joined = self.path.parent().unwrap_or(Path::new("")).join(path);
        std::path::absolute(&joined).unwrap_or(joined)
    }

    pub fn resolve_secret(&self, path: &Path) -> PathBuf {
        let path = self.resolve(path);
        self.secret_files.borrow_mut().insert(path.clone());
        path
    }

    /// Notes that this file itself holds a secret.
    pub fn holds_secret(&self) {
        self.resolve_secret(Path::new(self.path.file_name().unwrap_or_default()));
    }

    /// A duration that must be more than zero.
    pub fn duration(&self, given: Option<Spanned<Span>>) -> Result<Option<Duration>, ConfigError> {
        match given {
            Some(given) if given.get_ref().0.is_zero() => {
                Err(self.error(given.span(), "this must be more than zero"))
            }
            given => Ok(given.map(|given| given.get_ref().0)),
        }
    }

    pub fn policy(&self, path: &Spanned<PathBuf>, kind: Kind<'_>) -> Result<NamedPolicy, ConfigError> {
        read_policy(&self.resolve(path.get_ref()), kind).map_err(|error| self.error(path.span(), error))
    }

    /// A secret given as `name`, `name_file` or `name_env`.
    pub fn secret(
        &self,
        name: &str,
        inline: Option<Spanned<Secret>>,
        file: Option<Spanned<PathBuf>>,
        env: Option<Spanned<String>>,
    ) -> Result<Option<Secret>, ConfigError> {
        let (span, secret) = match (inline, file, env) {
            (None, None, None) => return Ok(None),
            (Some(inline), None, None) => {
                self.holds_secret();
                (inline.span(), inline.into_inner())
            }
            (None, Some(file), None) => {
                let text = read_text(&self.resolve_secret(file.get_ref()))
                    .map_err(|error| self.error(file.span(), error))?;
                (file.span(), Secret::new(zeroize::Zeroizing::new(text).trim().to_owned()))
            }
            (None, None, Some(env)) => {
                let unset =
                    |_| self.error(env.span(), format_args!("the environment variable {env} is not set"));
                (env.span(), Secret::new(std::env::var(env.get_ref()).map_err(unset)?))
            }
            (_, file, env) => {
                let span = env.map(|env| env.span()).or(file.map(|file| file.span())).unwrap_or_default();
                return Err(
                    self.error(span, format_args!("give only one of {name}, {name}_file and {name}_env"))
                );
            }
        };
        if secret.expose().is_empty() {
            return Err(self.error(span, format_args!("{name} is empty")));
        }
        Ok(Some(secret))
    }
}

/// Rewords serde's "unknown field `a`, expected one of `b`, `c`" to name the nearest key.
fn unknown_key(message: &str) -> Option<String> {
    let mut quoted = message.strip_prefix("unknown field ")?.split('`').skip(1).step_by(2);
    let key = quoted.next()?;
    let nearest = quoted.min_by_key(|known| strsim::damerau_levenshtein(key, known))?;
    Some(format!("unknown key `{key}`; the nearest known key is `{nearest}`"))
}
