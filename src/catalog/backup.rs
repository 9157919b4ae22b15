//! The whole state as JSON lines: a version, each document, each sheet of usage, and a count of them all.

use std::io::Write;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Catalog;
use super::document::{Body, MASTER_KEY};
use super::document::{Contents, Document, KINDS};
use super::store::{Edit, Sheet};
use crate::model::{Code, Result, S3Error};

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Line {
    Version(u32),
    Document(String, Value),
    Usage(String, Value),
    End(usize),
}

/// A backup that has been read to its end.
#[derive(Default)]
pub struct Backup {
    contents: Contents,
    sheets: Vec<Sheet>,
}

fn is_file_name(name: &str) -> bool {
    (1..=300).contains(&name.len()) && !name.contains(['/', '\0'])
}

impl Backup {
    /// `true` at the last line. No message quotes the line, which may hold a secret.
    fn add(
        &mut self,
        number: usize,
        line: &str,
        check_sheet: fn(&str) -> Result<(), String>,
    ) -> Result<bool, String> {
        match (
            number,
            serde_json::from_str(line).map_err(|_| "this is not a line that `state export` writes")?,
        ) {
            (1, Line::Version(VERSION)) => {}
            (1, Line::Version(_)) => return Err("this file is from a later release of bucketgate".into()),
            (2.., Line::Document(name, body))
                if name
                    .split_once('/')
                    .is_some_and(|(kind, name)| KINDS.contains(&kind) && is_file_name(name)) =>
            {
                let document = Document::parse(format!("{body:#}\n"))
                    .map_err(|_| format!("the document {name} is not valid"))?;
                self.contents.documents.insert(name, document.into());
            }
            (2.., Line::Usage(name, sheet)) if is_file_name(&name) => {
                check_sheet(&sheet.to_string())?;
                self.sheets.push((name, sheet.to_string()));
            }
            (2.., Line::End(count)) if count == self.contents.documents.len() + self.sheets.len() => {
                return Ok(true);
            }
            (2.., Line::End(_)) => return Err("lines are missing before this one, or are repeated".into()),
            _ => return Err("this line does not belong here".into()),
        }
        Ok(false)
    }
}

impl Catalog {
    /// Blocks.
    pub fn export(&self, output: &mut dyn Write) -> Result<()> {
        let mut put = |line: Line| {
            let text = serde_json::to_string(&line).map_err(|error| error.to_string())?;
            writeln!(output, "{text}").map_err(|error| error.to_string())
        };
        let json = |text: &str| serde_json::from_str::<Value>(text).map_err(|error| error.to_string());
        let documents = &self.snapshot().contents.documents;
        let mut count = documents.len();
        put(Line::Version(VERSION)).map_err(S3Error::internal)?;
        documents
            .iter()
            .try_for_each(|(name, document)| put(Line::Document(name.clone(), json(&document.text)?)))
            .map_err(S3Error::internal)?;
        self.store.sheets(&mut |(name, text)| put(Line::Usage(name, json(&text)?)).map(|()| count += 1))?;
        put(Line::End(count)).map_err(S3Error::internal)
    }

    /// Reads a backup. An error has the number of its line.
    pub fn read_backup(
        lines: impl Iterator<Item = std::io::Result<String>>,
        check_sheet: fn(&str) -> Result<(), String>,
    ) -> Result<Backup, (usize, String)> {
        let (mut backup, mut ended, mut number) = (Backup::default(), false, 0);
        for line in lines {
            number += 1;
            let line = line.map_err(|error| (number, error.to_string()))?;
            ended = match (line.trim_start_matches('\u{feff}').trim(), ended) {
                ("", true) => true,
                (_, true) => return Err((number, "this follows the end of the backup".into())),
                (line, false) => backup.add(number, line, check_sheet).map_err(|cause| (number, cause))?,
            };
        }
        if ended { Ok(backup) } else { Err((number.max(1), "the file is cut off here".into())) }
    }

    /// Makes the backup the whole state. Blocks.
    pub fn import(&self, mut backup: Backup, replace: bool) -> Result<()> {
        let mut has_usage = false;
        self.store.sheets(&mut |_| {
            has_usage = true;
            Ok(())
        })?;
        self.commit(|current| {
            let old = &current.contents.documents;
            if !replace && (has_usage || !old.is_empty()) {
                return Err(Code::InvalidRequest.with("the state is not empty; give --replace to discard it"));
            }
            // Objects are encrypted under it, and stay so whatever becomes of the state.
            if let Some(ours) = old.get(MASTER_KEY) {
                let theirs =
                    backup.contents.documents.entry(MASTER_KEY.into()).or_insert_with(|| ours.clone());
                if !matches!((&ours.body, &theirs.body), (Body::MasterKey(a), Body::MasterKey(b)) if a == b) {
                    return Err(Code::InvalidRequest.with(
                        "the backup has another master key, and objects under this state's \
                         would be lost; import it into an empty state",
                    ));
                }
            }
            let gone = old.keys().filter(|name| !backup.contents.documents.contains_key(*name));
            let names = gone.chain(backup.contents.documents.keys()).cloned().collect();
            Ok(Edit { contents: backup.contents.with(&[])?, names, ledger: Some(backup.sheets) })
        })
    }
}
