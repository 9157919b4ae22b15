//! Amazon's event messages, one to a line.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::model::checksum::to_hex;
use crate::model::object::ObjectInfo;
use crate::model::provenance::{Provenance, RequestId, address_text};
use crate::model::settings::notification::Event;
use crate::model::time::{Timestamp, iso_date};
use crate::model::uri;

/// How every message about an object starts and ends. Its one record lies between.
pub const RECORDS: (&str, &str) = ("{\"Records\":[", "]}");

pub struct Occurrence<'a> {
    pub event: Event,
    pub rule: &'a str,
    pub region: &'a str,
    pub bucket: &'a str,
    /// The canonical ID of the bucket's owner.
    pub owner: &'a str,
    pub key: &'a str,
    pub info: Option<&'a ObjectInfo>,
    pub version: Option<&'a str>,
    pub caller: Option<&'a str>,
    pub provenance: Provenance,
}

/// A number that grows from one event to the next, across restarts too.
pub fn sequence(now: Timestamp) -> u64 {
    static LAST: AtomicU64 = AtomicU64::new(0);
    let next = |last: u64| (last + 1).max(now.as_nanosecond() as u64);
    next(LAST.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |last| Some(next(last))).unwrap_or_default())
}

/// JSON whose punctuation is fixed.
struct Line<'a>(&'a mut Vec<u8>);

impl Line<'_> {
    /// Text that is known to need no escapes.
    fn raw(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.0.extend_from_slice(text.as_ref());
        self
    }

    /// The inside of a string. Little of it ever needs an escape, which a test without branches finds out fastest.
    fn text(&mut self, text: &str) -> &mut Self {
        if text.bytes().fold(true, |plain, byte| plain & (byte >= b' ') & (byte != b'"') & (byte != b'\\')) {
            return self.raw(text);
        }
        let quoted = serde_json::Value::from(text).to_string();
        self.raw(&quoted[1..quoted.len() - 1])
    }
}

impl Occurrence<'_> {
    /// Appends the message and its newline.
    pub fn write(&self, to: &mut Vec<u8>) {
        const OURSELVES: &str = "s3.amazonaws.com";
        let (now, mut line) = (Timestamp::now(), Line(to));
        let id = self.provenance.id.unwrap_or_else(RequestId::next);
        line.raw(RECORDS.0).raw(r#"{"eventVersion":"2.1","eventSource":"aws:s3","awsRegion":""#);
        line.text(self.region).raw(r#"","eventTime":""#).raw(iso_date(now));
        line.raw(r#"","eventName":""#).raw(self.event.name()).raw(r#"","userIdentity":{"principalId":""#);
        match (self.caller, self.provenance.id) {
            (Some(caller), Some(_)) => line.raw("AWS:").text(caller),
            (None, Some(_)) => line.raw("Anonymous"),
            (_, None) => line.raw(OURSELVES),
        };
        line.raw(r#""},"requestParameters":{"sourceIPAddress":""#);
        line.raw(self.provenance.client.map(address_text).as_deref().unwrap_or(OURSELVES));
        line.raw(r#""},"responseElements":{"x-amz-request-id":""#).raw(id.as_str());
        line.raw(r#"","x-amz-id-2":""#).raw(id.as_str());
        line.raw(r#""},"s3":{"s3SchemaVersion":"1.0","configurationId":""#).text(self.rule);
        line.raw(r#"","bucket":{"name":""#).text(self.bucket);
        line.raw(r#"","ownerIdentity":{"principalId":""#).text(self.owner);
        line.raw(r#""},"arn":"arn:aws:s3:::"#).text(self.bucket).raw(r#""},"object":{"key":""#);
        let key = uri::encode_path(self.key);
        if self.key.contains(' ') {
            line.raw(key.replace("%20", "+"))
        } else {
            line.raw(&*key)
        };
        if let Some(info) = self.info {
            line.raw(r#"","size":"#).raw(itoa::Buffer::new().format(info.size));
            line.raw(r#","eTag":""#).text(info.etag.bare());
        }
        if let Some(version) = self.version {
            line.raw(r#"","versionId":""#).text(version);
        }
        let mut sequencer = to_hex::<16>(&sequence(now).to_be_bytes());
        sequencer.make_ascii_uppercase();
        line.raw(r#"","sequencer":"00"#).raw(sequencer).raw(r#""}}}"#).raw(RECORDS.1).raw("\n");
    }
}

pub fn test_message(bucket: &str, id: RequestId) -> Vec<u8> {
    let (time, id) = (iso_date(Timestamp::now()), id.as_str());
    let message = serde_json::json!({
        "Service": "Amazon S3", "Event": "s3:TestEvent", "Time": time,
        "Bucket": bucket, "RequestId": id, "HostId": id,
    });
    format!("{message}\n").into_bytes()
}
