//! Server access logs, in Amazon's format. Lines gather here, and a job delivers them.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use super::{Record, metrics};
use crate::model::identity::AccountId;
use crate::model::operation::{Op, Target};
use crate::model::provenance::address_text;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, ObjectKey, uri};

/// The most that waits for delivery. Beyond it lines are dropped and counted.
const MAX_PENDING: usize = 64 << 20;
/// Lines are kept in pieces of this size. One growing buffer would be copied into fresh pages again and again.
const PIECE: usize = 32 << 10;

/// What only the log needs of a request. Every field is safe to write as it is.
pub struct Details {
    /// The bucket's owner, the method, the request line, the referer, the user agent and the host, run together.
    text: String,
    ends: [usize; 6],
    pub website: bool,
    pub turnaround: Duration,
    /// The bucket's owner, if the bucket has a target for its log.
    pub to_bucket: Option<AccountId>,
    pub to_file: bool,
}

impl Details {
    /// Each field is given in pieces. It goes nowhere yet.
    pub fn new(fields: [&[&str]; 6], website: bool, turnaround: Duration) -> Self {
        let mut text = String::with_capacity(256);
        let ends = fields.map(|pieces| {
            text.extend(pieces.iter().copied());
            text.len()
        });
        Self { text, ends, website, turnaround, to_bucket: None, to_file: false }
    }

    fn fields(&self) -> [&str; 6] {
        let mut start = 0;
        self.ends.map(|end| &self.text[std::mem::replace(&mut start, end)..end])
    }
}

/// One key of a DeleteObjects, which gets a line of its own.
pub struct Also {
    pub key: ObjectKey,
    pub version: Option<String>,
    pub error: Option<Code>,
}

/// Text that cannot end its field or its line. `-` stands for nothing.
pub fn field(bytes: &[u8], quoted: bool) -> Cow<'_, str> {
    let plain =
        |byte: u8| (byte.is_ascii_graphic() && byte != b'"' && byte != b'\\') || (quoted && byte == b' ');
    if let Some(text) = std::str::from_utf8(bytes).ok().filter(|_| {
        (1..=4096).contains(&bytes.len()) && bytes.iter().fold(true, |all, byte| all & plain(*byte))
    }) {
        return text.into();
    }
    let mut text = String::new();
    for byte in bytes.iter().take(4096) {
        if plain(*byte) {
            text.push(char::from(*byte))
        } else {
            text.extend(["%", &hex::encode_upper([*byte])])
        }
    }
    if text.is_empty() { "-".into() } else { text.into() }
}

/// Whose lines these are. A bucket's name may pass to another account before they are delivered.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Source {
    pub owner: AccountId,
    /// Since the epoch.
    pub day: i64,
    pub bucket: BucketName,
}

#[derive(Default)]
pub struct Lines {
    full: Vec<Bytes>,
    last: Vec<u8>,
}

impl Lines {
    /// Gives the bytes added.
    fn push(&mut self, fields: &[&str]) -> usize {
        let size = fields.iter().map(|field| field.len() + 1).sum();
        if self.last.len() + size > PIECE {
            self.full.push(std::mem::replace(&mut self.last, Vec::with_capacity(PIECE)).into());
        }
        for field in fields {
            self.last.extend_from_slice(field.as_bytes());
            self.last.push(b' ');
        }
        self.last.pop();
        self.last.push(b'\n');
        size
    }

    /// Each holds whole lines.
    pub fn into_pieces(mut self) -> Vec<Bytes> {
        self.full.push(self.last.into());
        self.full.retain(|piece| !piece.is_empty());
        self.full
    }
}

#[derive(Default)]
pub struct Pending {
    pub buckets: BTreeMap<Source, Lines>,
    pub file: Lines,
    size: usize,
    size_for_file: usize,
}

static PENDING: LazyLock<Mutex<Pending>> = LazyLock::new(Mutex::default);

/// Takes the lines for the file, and those for buckets if `due` or there are many.
pub fn take(due: bool) -> Pending {
    let mut pending = PENDING.lock();
    if due || pending.size > MAX_PENDING / 8 {
        return std::mem::take(&mut pending);
    }
    pending.size -= std::mem::take(&mut pending.size_for_file);
    Pending { file: std::mem::take(&mut pending.file), ..Pending::default() }
}

/// Keeps lines whose delivery may succeed later.
pub fn put_back(source: Source, pieces: Vec<Bytes>) {
    let mut pending = PENDING.lock();
    if pending.size < MAX_PENDING {
        pending.size += pieces.iter().map(Bytes::len).sum::<usize>();
        pending.buckets.entry(source).or_default().full.splice(..0, pieces);
    } else {
        count_as_dropped(&pieces);
    }
}

pub fn count_as_dropped(pieces: &[Bytes]) {
    let lines = pieces.iter().flat_map(|piece| memchr::memchr_iter(b'\n', piece));
    metrics().dropped_log_lines.inc_by(lines.count() as u64);
}

/// The last word of an operation's name in the log.
fn resource(op: Op) -> Cow<'static, str> {
    let row = op.row();
    match (op, row.subresource, row.target) {
        (Op::UploadPart | Op::UploadPartCopy, ..) => "PART",
        (Op::PostObject, ..) | (_, "", Target::Object) => "OBJECT",
        (Op::PreflightRequest, ..) => "PREFLIGHT",
        (_, "" | "list-type", _) => "BUCKET",
        (_, "uploadId", _) => "UPLOAD",
        (_, "delete", _) => "MULTI_OBJECT_DELETE",
        (_, "versions", _) => "BUCKETVERSIONS",
        (_, "policy", _) => "BUCKETPOLICY",
        (_, "logging", _) => "LOGGING_STATUS",
        (_, "object-lock", _) => "OBJECT_LOCK_CONFIGURATION",
        (_, "tagging", Target::Object) => "OBJECT_TAGGING",
        (_, "attributes", _) => "OBJECT_ATTRIBUTES",
        (_, other, _) => {
            return other
                .chars()
                .flat_map(|c| {
                    c.is_uppercase().then_some('_').into_iter().chain([if c == '-' {
                        '_'
                    } else {
                        c.to_ascii_uppercase()
                    }])
                })
                .collect();
        }
    }
    .into()
}

fn or_dash(buffer: &mut itoa::Buffer, number: Option<u64>) -> &str {
    number.map_or("-", |number| buffer.format(number))
}

fn bracketed(time: Timestamp) -> String {
    thread_local!(static LAST: std::cell::RefCell<(i64, String)> = const { std::cell::RefCell::new((-1, String::new())) });
    LAST.with_borrow_mut(|(second, text)| {
        if std::mem::replace(second, time.as_second()) != time.as_second() {
            *text = time.strftime("[%d/%b/%Y:%H:%M:%S +0000]").to_string();
        }
        text.clone()
    })
}

pub(super) fn add(record: &Record, details: &Details, elapsed: Duration) {
    let Some(bucket) = &record.bucket else { return };
    let requester = record.caller.as_ref().map_or("-", |caller| match caller.who() {
        who if who.is_root => &caller.account.canonical_id,
        who => who.session_arn.unwrap_or(&caller.arn),
    });
    let [owner, method, request_line, referer, user_agent, host] = details.fields();
    let [status, sent, size, total, turnaround] = &mut [itoa::Buffer::new(); 5];
    let method = if matches!(record.op, Some(Op::CopyObject | Op::UploadPartCopy)) { "COPY" } else { method };
    let operation = match record.soap {
        Some(name) => ["SOAP.", name].concat(),
        None => [
            if details.website { "WEBSITE." } else { "REST." },
            method,
            ".",
            &record.op.map_or("UNKNOWN".into(), resource),
        ]
        .concat(),
    };
    let (version, place) = match record.signed {
        Some(signed) => (
            if signed.version == "AWS" { "SigV2" } else { "SigV4" },
            match signed.place {
                "REST-HEADER" => "AuthHeader",
                "POST" => "HtmlForm",
                "SOAP" => "-",
                _ => "QueryString",
            },
        ),
        None => ("-", "-"),
    };
    let fields = [
        owner,
        &**bucket,
        &bracketed(record.time),
        &record.client.map_or_else(|| "-".to_owned(), address_text),
        requester,
        record.id.as_str(),
        &operation,
        &record.key.as_deref().map_or("-".into(), uri::encode_path),
        request_line,
        status.format(record.status),
        record.error.as_ref().map_or("-", |error| error.code().name()),
        or_dash(sent, Some(record.bytes_out).filter(|bytes| *bytes > 0)),
        or_dash(size, record.object.as_ref().and_then(|object| object.0)),
        total.format(elapsed.as_millis() as u64),
        turnaround.format(details.turnaround.as_millis() as u64),
        referer,
        user_agent,
        &field(record.object.as_ref().and_then(|object| object.1.as_deref()).unwrap_or("").as_bytes(), false),
        // Host id.
        "-",
        version,
        record.tls.as_ref().map_or("-", |tls| &tls.cipher),
        place,
        host,
        record.tls.as_ref().map_or("-", |tls| &tls.version),
        // Access point, and whether an ACL was needed.
        "- -",
    ];
    keep(record, bucket, details, &fields);
    for also in &record.also {
        let (key, status) = (uri::encode_path(&also.key), also.error.map_or(204, Code::status).to_string());
        let version = field(also.version.as_deref().unwrap_or("").as_bytes(), false);
        let own = [
            "BATCH.DELETE.OBJECT",
            &key,
            "\"-\"",
            &status,
            also.error.map_or("-", Code::name),
            "- - - - \"-\" \"-\"",
            &version,
        ];
        keep(record, bucket, details, &[&fields[..6], &own, &fields[18..]].concat());
    }
}

fn keep(record: &Record, bucket: &BucketName, details: &Details, fields: &[&str]) {
    let pending = &mut *PENDING.lock();
    if pending.size >= MAX_PENDING {
        return metrics().dropped_log_lines.inc();
    }
    if let Some(owner) = details.to_bucket {
        let source = Source { owner, day: record.time.as_second() / 86_400, bucket: bucket.clone() };
        pending.size += pending.buckets.entry(source).or_default().push(fields);
    }
    if details.to_file {
        let added = pending.file.push(fields);
        pending.size += added;
        pending.size_for_file += added;
    }
}
