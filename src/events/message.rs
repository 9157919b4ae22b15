//! Amazon's event messages, one to a line.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::model::checksum::to_hex;
use crate::model::object::ObjectInfo;
use crate::model::provenance::{Provenance, RequestId, address_text};
use crate::model::settings::notification::Event;
use crate::model::time::{Timestamp, iso_date};
use crate::model::{Result, S3Error, uri};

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

/// JSON with fixed punctuation between values, each of which serde escapes.
struct Line(Vec<u8>);

impl Line {
    fn put(&mut self, before: &str, value: impl serde::Serialize) -> Result<&mut Self> {
        self.0.extend_from_slice(before.as_bytes());
        serde_json::to_writer(&mut self.0, &value).map_err(S3Error::internal)?;
        Ok(self)
    }
}

impl Occurrence<'_> {
    pub fn to_json(&self) -> Result<Vec<u8>> {
        let (now, mut line) = (Timestamp::now(), Line(Vec::with_capacity(1024)));
        let principal = match (self.caller, self.provenance.id) {
            (Some(caller), Some(_)) => ["AWS:", caller].concat(),
            (None, Some(_)) => "Anonymous".to_owned(),
            (_, None) => "s3.amazonaws.com".to_owned(),
        };
        let address = self.provenance.client.map_or_else(|| "s3.amazonaws.com".to_owned(), address_text);
        let id = self.provenance.id.unwrap_or_else(RequestId::next);
        line.0.extend_from_slice(RECORDS.0.as_bytes());
        line.put(r#"{"eventVersion":"2.1","eventSource":"aws:s3","awsRegion":"#, self.region)?
            .put(r#","eventTime":"#, iso_date(now))?
            .put(r#","eventName":"#, self.event.name())?
            .put(r#","userIdentity":{"principalId":"#, principal)?
            .put(r#"},"requestParameters":{"sourceIPAddress":"#, address)?
            .put(r#"},"responseElements":{"x-amz-request-id":"#, id.as_str())?
            .put(r#","x-amz-id-2":"#, id.as_str())?
            .put(r#"},"s3":{"s3SchemaVersion":"1.0","configurationId":"#, self.rule)?
            .put(r#","bucket":{"name":"#, self.bucket)?
            .put(r#","ownerIdentity":{"principalId":"#, self.owner)?
            .put(r#"},"arn":"#, ["arn:aws:s3:::", self.bucket].concat())?
            .put(r#"},"object":{"key":"#, uri::encode_path(self.key).replace("%20", "+"))?;
        if let Some(info) = self.info {
            line.put(r#","size":"#, info.size)?.put(r#","eTag":"#, info.etag.bare())?;
        }
        self.version.iter().try_for_each(|version| line.put(r#","versionId":"#, version).map(drop))?;
        let mut sequencer = to_hex::<18>(&u128::from(sequence(now)).to_be_bytes()[7..]);
        sequencer.make_ascii_uppercase();
        line.put(r#","sequencer":"#, std::str::from_utf8(&sequencer).unwrap_or_default())?;
        line.0.extend(["}}}", RECORDS.1, "\n"].concat().bytes());
        Ok(line.0)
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
