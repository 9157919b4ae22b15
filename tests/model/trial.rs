//! One run: takes each step on a fresh bucket and on the reference, and fails where they differ.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::time::{Duration, UNIX_EPOCH};

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::TestCaseResult;
use tempfile::TempDir;

use crate::answers::{Initiated, Page, Written, url_decode};
use crate::client::Client;
use crate::gateway::Gateway;
use crate::reference::{self, Bucket, Object, etag, is_ordinary};
use crate::steps::{Body, Change, Condition, Cut, Key, Listing, Step};

const LABEL: &str = "x-amz-meta-label";

pub struct Trial {
    client: Client,
    directory: TempDir,
    model: Bucket,
    uploads: Vec<Upload>,
    /// Keys whose escaped copy is hidden by a plain file that came later.
    shadowed: BTreeSet<String>,
    steps_taken: u64,
}

struct Upload {
    id: String,
    key: String,
    manifest: String,
    result: Object,
}

impl Trial {
    pub fn new(gateway: &Gateway) -> Self {
        let directory = gateway.new_bucket();
        let client = Client::new(gateway.address, directory.path().file_name().unwrap().to_str().unwrap());
        Self {
            client,
            directory,
            model: Bucket::new(),
            uploads: Vec::new(),
            shadowed: BTreeSet::new(),
            steps_taken: 0,
        }
    }

    pub fn take(&mut self, step: &Step) -> TestCaseResult {
        self.steps_taken += 1;
        match step {
            Step::Put(key, body, condition) => self.put(&self.name(key), body.bytes(), *condition),
            Step::Get(key) => self.read("GET", &self.name(key)),
            Step::Head(key) => self.read("HEAD", &self.name(key)),
            Step::Delete(key) => self.delete(&self.name(key)),
            Step::Copy { from, to } => self.copy(&self.name(from), &self.name(to)),
            Step::BeginUpload { key, two_parts, last_part } => {
                let first = two_parts.then_some(Body { length: 5 << 20, seed: 0 });
                let parts: Vec<_> = first.into_iter().chain([*last_part]).map(Body::bytes).collect();
                self.begin_upload(self.name(key), &parts)
            }
            Step::CompleteUpload(index) => {
                self.pick_upload(index).map_or(Ok(()), |upload| self.complete(upload))
            }
            Step::AbortUpload(index) => self.pick_upload(index).map_or(Ok(()), |upload| self.abort(&upload)),
            Step::List(Listing { v2, prefix, marker, delimiter, page_size }) => {
                self.list(*v2, &self.cut(prefix), delimiter, &self.cut(marker), *page_size)
            }
            Step::OnDisk(change) => self.change_on_disk(change),
        }
    }

    /// Compares everything that is left, then empties the bucket.
    pub fn finish(mut self) -> TestCaseResult {
        self.list(true, "", "", "", 1000)?;
        self.list(false, "", "/", "", 2)?;
        for file in self.files() {
            if is_ordinary(&file) {
                let stored = self.model.get(&file).map(|object| &object.body);
                prop_assert!(
                    stored == Some(&fs::read(self.path(&file))?),
                    "the file {file:?} is not its object"
                );
            }
        }
        while let Some((key, _)) = self.model.first_key_value() {
            let key = key.clone();
            self.read("GET", &key)?;
            self.delete(&key)?;
        }
        self.list(true, "", "/", "", 1000)?;
        let left = self.files();
        prop_assert!(
            !left.iter().any(|file| is_ordinary(file) || file.contains(".bucketgate-tmp-")),
            "{left:?}"
        );
        Ok(())
    }

    fn name(&self, key: &Key) -> String {
        match key {
            Key::Named(name) => name.clone(),
            Key::Stored(_) if self.model.is_empty() => "a".to_owned(),
            Key::Stored(index) => self.model.keys().nth(index.index(self.model.len())).unwrap().clone(),
        }
    }

    fn cut(&self, Cut(key, length): &Cut) -> String {
        self.name(key).chars().take(*length).collect()
    }
}

/// Requests.
impl Trial {
    fn put(&mut self, key: &str, body: Vec<u8>, condition: Condition) -> TestCaseResult {
        let other = etag(b"never stored");
        let current = self.model.get(key).map(|object| object.etag.clone());
        let (header, status) = match (condition, &current) {
            (Condition::Always, _) => (None, 200),
            (Condition::IfAbsent, None) => (Some(("if-none-match", "*")), 200),
            (Condition::IfAbsent, Some(_)) => (Some(("if-none-match", "*")), 412),
            (Condition::IfCurrentEtag, Some(current)) => (Some(("if-match", current.as_str())), 200),
            (Condition::IfOtherEtag, Some(_)) => (Some(("if-match", other.as_str())), 412),
            (_, None) => (Some(("if-match", other.as_str())), 404),
        };
        let must_be_plain = self.is_plain(key) || (current.is_none() && self.has_room_for(key));
        let label = self.steps_taken.to_string();
        let headers: Vec<_> = header.into_iter().chain([(LABEL, label.as_str())]).collect();

        let response = self.client.send("PUT", key, &[], &headers, &body);
        prop_assert_eq!(response.status, status, "PUT {:?}", key);
        if status == 200 {
            let etag = etag(&body);
            prop_assert_eq!(response.header("etag"), Some(etag.as_str()), "PUT {:?}", key);
            prop_assert!(!must_be_plain || self.is_plain(key), "{key:?} is not a plain file");
            self.model.insert(key.to_owned(), Object { body, etag, label: Some(label) });
        }
        Ok(())
    }

    fn read(&mut self, method: &str, key: &str) -> TestCaseResult {
        let response = self.client.send(method, key, &[], &[], b"");
        let object = self.model.get(key);
        prop_assert_eq!(response.status, if object.is_some() { 200 } else { 404 }, "{} {:?}", method, key);
        let Some(Object { body, etag, label }) = object else { return Ok(()) };

        let length = body.len().to_string();
        for (name, value) in
            [("etag", Some(etag)), ("content-length", Some(&length)), (LABEL, label.as_ref())]
        {
            if let Some(value) = value {
                prop_assert_eq!(response.header(name), Some(value.as_str()), "{} of {:?}", name, key);
            }
        }
        prop_assert!(method == "HEAD" || response.body == *body, "GET {key:?} gave other bytes");
        Ok(())
    }

    fn delete(&mut self, key: &str) -> TestCaseResult {
        prop_assert_eq!(self.client.send("DELETE", key, &[], &[], b"").status, 204, "DELETE {:?}", key);
        self.model.remove(key);
        self.shadowed.remove(key);
        self.read("HEAD", key)
    }

    fn copy(&mut self, from: &str, to: &str) -> TestCaseResult {
        let source = self.client.path(from);
        let response = self.client.send("PUT", to, &[], &[("x-amz-copy-source", &source)], b"");
        let allowed: &[u16] = match (self.model.contains_key(from), from == to) {
            (true, false) => &[200],
            (true, true) => &[400],
            (false, false) => &[404],
            (false, true) => &[400, 404],
        };
        prop_assert!(allowed.contains(&response.status), "copy {from:?} to {to:?}: {}", response.status);
        if response.status == 200 {
            let copy = Object { etag: etag(&self.model[from].body), ..self.model[from].clone() };
            prop_assert_eq!(&response.xml::<Written>().etag, &copy.etag, "copy {:?} to {:?}", from, to);
            self.model.insert(to.to_owned(), copy);
        }
        Ok(())
    }

    fn begin_upload(&mut self, key: String, parts: &[Vec<u8>]) -> TestCaseResult {
        let label = self.steps_taken.to_string();
        let created = self.client.send("POST", &key, &[("uploads", "")], &[(LABEL, &label)], b"");
        let id = created.xml::<Initiated>().upload_id;
        let mut manifest = String::from("<CompleteMultipartUpload>");
        for (number, part) in (1..).zip(parts) {
            let (number, etag) = (u32::to_string(&number), etag(part));
            let response =
                self.client.send("PUT", &key, &[("partNumber", &number), ("uploadId", &id)], &[], part);
            prop_assert_eq!(response.header("etag"), Some(etag.as_str()), "a part of {:?}", key);
            manifest += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
        }
        manifest += "</CompleteMultipartUpload>";
        let result =
            Object { body: parts.concat(), etag: reference::multipart_etag(parts), label: Some(label) };
        self.uploads.push(Upload { id, key, manifest, result });
        Ok(())
    }

    fn pick_upload(&mut self, index: &Index) -> Option<Upload> {
        (!self.uploads.is_empty()).then(|| self.uploads.remove(index.index(self.uploads.len())))
    }

    fn complete(&mut self, Upload { id, key, manifest, result }: Upload) -> TestCaseResult {
        let response = self.client.send("POST", &key, &[("uploadId", &id)], &[], manifest.as_bytes());
        prop_assert_eq!(&response.xml::<Written>().etag, &result.etag, "completing {:?}", key);
        self.model.insert(key, result);
        Ok(())
    }

    fn abort(&mut self, Upload { id, key, .. }: &Upload) -> TestCaseResult {
        prop_assert_eq!(self.client.send("DELETE", key, &[("uploadId", id)], &[], b"").status, 204);
        self.read("HEAD", key)
    }

    fn list(
        &mut self,
        v2: bool,
        prefix: &str,
        delimiter: &str,
        marker: &str,
        page_size: usize,
    ) -> TestCaseResult {
        let expected = reference::list(&self.model, prefix, delimiter, marker);
        let mut rest = expected.as_slice();
        let max_keys = page_size.to_string();
        let mut resume = (if v2 { "start-after" } else { "marker" }, marker.to_owned());
        loop {
            let mut query = vec![
                ("list-type", if v2 { "2" } else { "" }),
                ("encoding-type", "url"),
                ("max-keys", &max_keys),
                ("prefix", prefix),
                ("delimiter", delimiter),
                (resume.0, &resume.1),
            ];
            query.retain(|(_, value)| !value.is_empty());
            let page: Page = self.client.send("GET", "", &query, &[], b"").xml();

            let (objects, prefixes) = page.entries();
            let wanted;
            (wanted, rest) = rest.split_at(page_size.min(rest.len()));
            let split: (Vec<_>, Vec<_>) = wanted.iter().cloned().partition(|entry| entry.object.is_some());
            prop_assert_eq!((objects, prefixes), split, "listing {:?}", query);
            prop_assert_eq!(page.is_truncated, !rest.is_empty(), "IsTruncated of {:?}", query);
            resume = match (page.is_truncated, v2, delimiter) {
                (false, ..) => return Ok(()),
                (true, true, _) => ("continuation-token", page.next_continuation_token.expect("a token")),
                (true, false, "") => ("marker", wanted[page_size - 1].name.clone()),
                (true, false, _) => ("marker", url_decode(&page.next_marker.expect("a NextMarker"))),
            };
        }
    }
}

/// The directory, as others on the share see and change it.
impl Trial {
    fn change_on_disk(&mut self, change: &Change) -> TestCaseResult {
        let files: Vec<_> = self.model.keys().filter(|key| self.is_plain(key)).cloned().collect();
        match change {
            Change::MakeDirectory(key) => {
                let key = self.name(key);
                if self.has_room_for(&key) && !self.is_plain(&key) {
                    fs::create_dir_all(self.path(&key))?;
                }
                self.read("HEAD", &key)
            }
            Change::Create(key, body) => self.write_file(&self.name(key), body.bytes()),
            _ if files.is_empty() => Ok(()),
            Change::Append(file) => {
                let key = file.get(&files);
                self.write_file(key, [self.model[key].body.as_slice(), b"more"].concat())
            }
            Change::EditInPlace(file) => {
                let key = file.get(&files);
                self.write_file(key, self.model[key].body.iter().map(|byte| !byte).collect())
            }
            Change::Rename(file, to) => {
                let (from, to) = (file.get(&files), self.name(to));
                if *from == to || !self.prepare_path(&to) {
                    return Ok(());
                }
                fs::rename(self.path(from), self.path(&to))?;
                self.file_changed(&to, self.model[from].body.clone())?;
                self.file_left(from)
            }
            Change::Remove(file) => {
                let key = file.get(&files);
                fs::remove_file(self.path(key))?;
                self.file_left(key)
            }
        }
    }

    fn write_file(&mut self, key: &str, body: Vec<u8>) -> TestCaseResult {
        if !self.prepare_path(key) {
            return Ok(());
        }
        fs::write(self.path(key), &body)?;
        // Two writes within a tick of the kernel's clock share an mtime, and then nobody can tell them apart.
        File::open(self.path(key))?
            .set_modified(UNIX_EPOCH + Duration::from_secs(1 << 30 | self.steps_taken))?;
        self.file_changed(key, body)
    }

    /// Makes the directories above a file that is about to appear, or says that it cannot.
    fn prepare_path(&mut self, key: &str) -> bool {
        if !self.has_room_for(key) {
            return false;
        }
        if self.model.contains_key(key) && !self.is_plain(key) {
            self.shadowed.insert(key.to_owned());
        }
        fs::create_dir_all(self.path(key).parent().unwrap()).unwrap();
        true
    }

    /// The gateway chooses such a file's ETag; it must not mislead, and from here on it must hold still.
    fn file_changed(&mut self, key: &str, body: Vec<u8>) -> TestCaseResult {
        let response = self.client.send("HEAD", key, &[], &[], b"");
        prop_assert_eq!(response.status, 200, "HEAD of the file {:?}", key);
        let chosen = response.header("etag").unwrap_or_default().to_owned();
        prop_assert!(chosen.contains('-') || chosen == etag(&body), "{chosen} passes for the MD5 of {key:?}");
        let stale = self.model.get(key).is_some_and(|old| old.etag == chosen && old.body != body);
        prop_assert!(!stale, "{key:?} changed on disk and kept its ETag");
        self.model.insert(key.to_owned(), Object { body, etag: chosen, label: None });
        self.read("GET", key)
    }

    fn file_left(&mut self, key: &str) -> TestCaseResult {
        // Nothing says whether the hidden copy shows again, only that a DELETE settles it.
        if self.shadowed.contains(key) {
            return self.delete(key);
        }
        self.model.remove(key);
        self.read("HEAD", key)
    }

    fn path(&self, key: &str) -> PathBuf {
        self.directory.path().join(key)
    }

    fn is_plain(&self, key: &str) -> bool {
        is_ordinary(key) && self.path(key).is_file()
    }

    fn has_room_for(&self, key: &str) -> bool {
        is_ordinary(key) && !self.path(key).is_dir() && !self.path(key).ancestors().skip(1).any(Path::is_file)
    }

    /// Every file in the bucket's directory, the gateway's own included.
    fn files(&self) -> Vec<String> {
        let (mut files, mut pending) = (Vec::new(), vec![self.directory.path().to_owned()]);
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path()));
            } else {
                files.push(path.strip_prefix(self.directory.path()).unwrap().to_string_lossy().into_owned());
            }
        }
        files
    }
}
