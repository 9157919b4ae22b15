//! The condition keys that an HTTP request supplies.

use super::params;
use super::proxy::Origin;
use crate::access::RequestFacts;
use crate::auth::Signed;
use crate::model::action::Action;
use crate::model::head::Head;
use crate::model::operation::Op;
use crate::model::sigv4;
use crate::model::tags::Tags;
use crate::model::time::Timestamp;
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
    fn describes_object(&self) -> bool {
        matches!(self.op, Op::PutObject | Op::PostObject | Op::CopyObject | Op::CreateMultipartUpload)
    }

    /// Whether the operation acts on this header.
    fn heeds(&self, name: &str) -> bool {
        let stores = matches!(self.op, Op::PutObject | Op::CopyObject | Op::CompleteMultipartUpload);
        match name {
            "if-match" => stores || self.op == Op::DeleteObject,
            // Only this value keeps a write from replacing an object, which is what a policy asks it for.
            "if-none-match" => stores && self.head.header(name) == Some("*"),
            "x-amz-metadata-directive" => self.op == Op::CopyObject,
            "x-amz-object-ownership" => self.op == Op::CreateBucket,
            _ if name == "x-amz-acl" || name.starts_with("x-amz-grant-") => {
                self.describes_object()
                    || matches!(self.op, Op::CreateBucket | Op::PutBucketAcl | Op::PutObjectAcl)
            }
            _ => self.describes_object(),
        }
    }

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
            Key::CalledVia => self.origin.via.map(Value::text),
            Key::ViaService => self.origin.via.map(|_| Value::flag(true)),
            Key::RequestedRegion => Some(Value::text(self.region)),
            Key::AuthType => self.signed.map(|signed| Value::text(signed.place)),
            Key::SignatureVersion => self.signed.map(|signed| Value::text(signed.version)),
            Key::SignatureAge => Some(Value::text(
                (self.now.as_millisecond() - self.signed?.time?.as_millisecond()).to_string(),
            )),
            // A signed URL says nothing of its payload, and so does not sign it.
            Key::Header("x-amz-content-sha256")
                if self.signed.is_some_and(|signed| signed.place == "REST-QUERY-STRING") =>
            {
                self.header("x-amz-content-sha256").or(Some(Value::text(sigv4::UNSIGNED_PAYLOAD)))
            }
            Key::Header(name) => self.header(name),
            Key::WriteHeader(name) if writes && self.heeds(name) => self.header(name),
            // As it is read, so that no spelling of the source slips past a condition.
            Key::CopySource if writes && copies => {
                let (bucket, key, _) = params::copy_source(self.head).ok()?;
                Some(Value::text(format!("{bucket}/{key}")))
            }
            Key::ListParameter(name) if lists => self.head.query.get(name).map(Value::text),
            Key::VersionId if action != action.unversioned() => {
                self.head.query.get("versionId").map(Value::text)
            }
            Key::RemainingRetentionDays if writes && self.describes_object() => {
                super::rest::retention_fact(params::retention(self.head).ok()?, key)?
            }
            Key::ObjectCreationOperation if action == Action::PUT_OBJECT => Some(Value::flag(creates)),
            Key::RequestTag(_) | Key::RequestTagKeys if writes && self.describes_object() => {
                let replaces = !copies || self.head.header("x-amz-tagging-directive") == Some("REPLACE");
                key.of_request_tags(
                    &Tags::from_header(self.head.header("x-amz-tagging").filter(|_| replaces)?).ok()?,
                )
            }
            _ => None,
        }
    }
}
