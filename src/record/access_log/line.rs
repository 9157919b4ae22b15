//! A request's lines, in Amazon's format.

use std::borrow::Cow;
use std::cell::RefCell;
use std::time::Duration;

use crate::model::identity::AccountId;
use crate::model::operation::{Op, Target};
use crate::model::provenance::address_text;
use crate::model::{BucketName, Code, ObjectKey, uri};
use crate::record::Record;

/// The bytes of a request's own text that one field holds.
const MAX_FIELD: usize = 4096;

#[derive(Default)]
struct Text(Vec<u8>);

impl Text {
    /// Text that is known to be safe.
    fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    /// Text that cannot end its field or its line. `-` stands for nothing.
    fn escaped<const QUOTED: bool>(&mut self, bytes: &[u8]) -> &mut Self {
        let plain = |byte: u8| {
            (byte.is_ascii_graphic() | (QUOTED & (byte == b' '))) & (byte != b'"') & (byte != b'\\')
        };
        let bytes = &bytes[..bytes.len().min(MAX_FIELD)];
        if bytes.is_empty() {
            return self.raw("-");
        } else if bytes.iter().fold(true, |all, byte| all & plain(*byte)) {
            return self.raw(bytes);
        }
        for &byte in bytes {
            if plain(byte) {
                self.raw([byte])
            } else {
                self.raw("%").raw(hex::encode_upper([byte]))
            };
        }
        self
    }

    fn word(&mut self, text: &str) -> &mut Self {
        self.escaped::<false>(text.as_bytes())
    }

    fn number(&mut self, number: Option<u64>) -> &mut Self {
        match number {
            Some(number) => self.raw(itoa::Buffer::new().format(number)),
            None => self.raw("-"),
        }
    }

    fn end(&self) -> usize {
        self.0.len()
    }
}

/// What only the log needs of a request, as it came.
pub struct Seen<'a> {
    /// The canonical ID of the bucket's owner.
    pub owner: &'a str,
    pub method: &'a str,
    pub target: &'a str,
    pub version: &'a str,
    pub referer: &'a [u8],
    pub user_agent: &'a [u8],
    pub host: &'a str,
}

/// The same, made safe to write and kept until the request has ended.
pub struct Details {
    /// The owner, the request line, the referer with the user agent, and the host, run together.
    text: Text,
    /// Where the request line starts, where its method ends, and where the last two start.
    marks: [usize; 4],
    turnaround: Duration,
    /// The bucket's owner, if the bucket has a target for its log.
    pub to_bucket: Option<AccountId>,
    pub to_file: bool,
}

impl Details {
    /// It goes nowhere yet.
    pub fn new(seen: &Seen<'_>, turnaround: Duration) -> Self {
        let mut text = Text(Vec::with_capacity(256));
        let marks = [
            text.word(seen.owner).end(),
            text.word(seen.method).end(),
            text.raw(" ").word(seen.target).raw(" ").raw(seen.version).end(),
            text.escaped::<true>(seen.referer).raw("\" \"").escaped::<true>(seen.user_agent).end(),
        ];
        text.word(seen.host);
        Self { text, marks, turnaround, to_bucket: None, to_file: false }
    }
}

/// One key of a DeleteObjects, which gets a line of its own.
pub struct Also {
    pub key: ObjectKey,
    pub version: Option<String>,
    pub error: Option<Code>,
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

/// What a thread keeps from one request to the next.
#[derive(Default)]
struct Scratch {
    line: Text,
    /// A second, and its field between spaces.
    time: (Option<i64>, String),
}

/// Gives each line to `keep`, with its newline.
pub fn write(
    record: &Record,
    bucket: &BucketName,
    details: &Details,
    elapsed: Duration,
    keep: impl Fn(&[u8]),
) {
    thread_local!(static SCRATCH: RefCell<Scratch> = RefCell::default());
    SCRATCH.with_borrow_mut(|Scratch { line, time: (second, time) }| {
        if second.replace(record.time.as_second()) != Some(record.time.as_second()) {
            *time = record.time.strftime(" [%d/%b/%Y:%H:%M:%S +0000] ").to_string();
        }
        let requester = record.caller.as_ref().map_or("-", |caller| match caller.who() {
            who if who.is_root => &caller.account.canonical_id,
            who => who.session_arn.unwrap_or(&caller.arn),
        });
        line.0.clear();
        line.raw(&details.text.0[..details.marks[0]]).raw(" ").raw(&**bucket).raw(time);
        line.raw(record.client.map(address_text).as_deref().unwrap_or("-")).raw(" ");
        let shared = line.raw(requester).raw(" ").raw(record.id.as_str()).end();
        write_request(line, record, details, elapsed);
        write_connection(line, record, details);
        keep(&line.0);
        for also in &record.also {
            line.0.truncate(shared);
            line.raw(" BATCH.DELETE.OBJECT ").raw(&*uri::encode_path(&also.key)).raw(" \"-\" ");
            line.number(Some(also.error.map_or(204, Code::status).into())).raw(" ");
            line.raw(also.error.map_or("-", Code::name)).raw(" - - - - \"-\" \"-\" ");
            line.word(also.version.as_deref().unwrap_or(""));
            write_connection(line, record, details);
            keep(&line.0);
        }
    });
}

/// From the operation to the version id.
fn write_request(line: &mut Text, record: &Record, details: &Details, elapsed: Duration) {
    let (text, [request_line, method_end, headers, host]) = (&details.text.0, details.marks);
    if let Some(name) = record.soap {
        line.raw(" SOAP.").raw(name);
    } else {
        let copies = matches!(record.op, Some(Op::CopyObject | Op::UploadPartCopy));
        if record.website {
            line.raw(" WEBSITE.")
        } else {
            line.raw(" REST.")
        };
        line.raw(if copies { b"COPY" } else { &text[request_line..method_end] });
        line.raw(".").raw(&*record.op.map_or("UNKNOWN".into(), resource));
    }
    line.raw(" ").raw(&*record.key.as_deref().map_or("-".into(), uri::encode_path));
    line.raw(" \"").raw(&text[request_line..headers]).raw("\" ").number(Some(record.status.into())).raw(" ");
    line.raw(record.error.as_ref().map_or("-", |error| error.code().name())).raw(" ");
    line.number(Some(record.bytes_out).filter(|bytes| *bytes > 0)).raw(" ");
    line.number(record.object.as_ref().and_then(|object| object.0)).raw(" ");
    line.number(Some(elapsed.as_millis() as u64))
        .raw(" ")
        .number(Some(details.turnaround.as_millis() as u64));
    line.raw(" \"").raw(&text[headers..host]).raw("\" ");
    line.word(record.object.as_ref().and_then(|object| object.1.as_deref()).unwrap_or(""));
}

/// From the host id to the newline. That id, the access point and whether an ACL was needed are never given.
fn write_connection(line: &mut Text, record: &Record, details: &Details) {
    let (version, place) = match record.signed {
        Some(signed) => (
            if signed.version == "AWS" { " - SigV2 " } else { " - SigV4 " },
            match signed.place {
                "REST-HEADER" => " AuthHeader ",
                "POST" => " HtmlForm ",
                "SOAP" => " - ",
                _ => " QueryString ",
            },
        ),
        None => (" - - ", " - "),
    };
    let host = &details.text.0[details.marks[3]..];
    match &record.tls {
        Some(tls) => line.raw(version).raw(&tls.cipher).raw(place).raw(host).raw(" ").raw(&tls.version),
        None => line.raw(version).raw("-").raw(place).raw(host).raw(" -"),
    };
    line.raw(" - -\n");
}
