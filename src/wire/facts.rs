//! The condition keys that an HTTP request supplies.

use super::proxy::Origin;
use crate::access::RequestFacts;
use crate::auth::Signed;
use crate::model::action::Action;
use crate::model::head::Head;
use crate::model::operation::Op;
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
use crate::model::uri;
use crate::policy::{Key, Value};

pub struct HttpFacts<'a> {
    pub op: Op,
    pub head: &'a Head<'a>,
    pub origin: &'a Origin<'a>,
    pub signed: Option<&'a Signed>,
    pub region: &'a str,
    pub now: Timestamp,
}

impl HttpFacts<'_> {
    /// All of a header's values, as they would be stored.
    fn header(&self, name: &str) -> Option<Value<'_>> {
        let mut values = self
            .head
            .headers
            .get_all(name)
            .into_iter()
            .map(|value| String::from_utf8_lossy(value.as_bytes()));
        let first = values.next()?;
        Some(Value::Text(values.fold(first, |joined, next| format!("{joined},{next}").into())))
    }
}

impl RequestFacts for HttpFacts<'_> {
    fn get(&self, action: Action, key: &Key) -> Option<Value<'_>> {
        // A copy also asks whether it may read its source. The request's headers say nothing about that.
        let writes = action.writes();
        let lists = matches!(
            self.op,
            Op::ListObjects | Op::ListObjectsV2 | Op::ListObjectVersions | Op::ListMultipartUploads
        );
        let copies = matches!(self.op, Op::CopyObject | Op::UploadPartCopy);
        let creates =
            matches!(self.op, Op::PutObject | Op::PostObject | Op::CopyObject | Op::CompleteMultipartUpload);
        match key {
            Key::CurrentTime => Some(Value::Time(self.now)),
            Key::EpochTime => Some(Value::text(self.now.as_second().to_string())),
            Key::SourceIp => self.origin.client.map(Value::Address),
            Key::SecureTransport => Some(Value::flag(self.origin.secure)),
            Key::RequestedRegion => Some(Value::text(self.region)),
            Key::AuthType => self.signed.map(|signed| Value::text(signed.place)),
            Key::SignatureVersion => self.signed.map(|signed| Value::text(signed.version)),
            Key::SignatureAge => Some(Value::text(
                (self.now.as_millisecond() - self.signed?.time?.as_millisecond()).to_string(),
            )),
            Key::Header(name) => self.header(name),
            Key::WriteHeader("x-amz-metadata-directive") if !copies => None,
            Key::WriteHeader(name) if writes => self.header(name),
            // Decoded, so that no spelling of the source slips past a condition.
            Key::CopySource if writes && copies => {
                let source = uri::decode_form(self.head.header("x-amz-copy-source")?).ok()?;
                Some(Value::text(source.trim_start_matches('/').to_owned()))
            }
            Key::ListParameter(name) if lists => self.head.query.get(name).map(Value::text),
            Key::VersionId => self.head.query.get("versionId").map(Value::text),
            Key::ObjectCreationOperation if action == Action::PUT_OBJECT => Some(Value::flag(creates)),
            Key::RequestTag(_) | Key::RequestTagKeys if writes => {
                let replaces = !copies || self.head.header("x-amz-tagging-directive") == Some("REPLACE");
                key.of_request_tags(
                    &Tags::from_header(self.head.header("x-amz-tagging").filter(|_| replaces)?).ok()?,
                )
            }
            _ => None,
        }
    }
}
