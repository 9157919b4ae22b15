//! An answer, ready for the server to write. Errors become answers here and nowhere else.

use std::fmt::Display;
use std::io::Write;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use tokio::task::JoinHandle;

use crate::model::provenance::RequestId;
use crate::model::stream::ByteStream;
use crate::model::xml::{DECLARATION, Xml};
use crate::model::{Code, Result, S3Error};
use crate::record::Record;

/// How long a client is left without a byte while we copy or join. SDKs give up after a minute.
const PATIENCE: Duration = Duration::from_secs(10);

pub enum Body {
    Bytes(Bytes),
    /// The first bytes were read before the head was sent, so that an early failure is still a clean error.
    Stream {
        length: Option<u64>,
        first: Bytes,
        rest: Box<dyn ByteStream>,
    },
    /// The length that a HEAD reports.
    Omitted(u64),
}

pub struct Response {
    pub status: u16,
    /// `name: value` lines, each ending in CRLF.
    headers: Vec<u8>,
    pub body: Body,
}

impl Response {
    pub fn new(status: u16) -> Self {
        Self { status, headers: Vec::with_capacity(512), body: Body::Bytes(Bytes::new()) }
    }

    pub fn text(status: u16, content_type: &str, text: String) -> Self {
        let mut response = Self { body: Body::Bytes(text.into()), ..Self::new(status) };
        response.header("Content-Type", content_type);
        response
    }

    pub fn xml(xml: Xml) -> Self {
        Self::text(200, "application/xml", xml.into_string())
    }

    pub fn failure(error: S3Error, record: &mut Record) -> Self {
        let mut response =
            Self { status: error.code().status(), ..Self::xml(error_document(&error, record.id)) };
        if let Some(marker) = error.marker() {
            response.header("x-amz-version-id", marker);
        }
        if error.marker().is_some() || error.code() == Code::NoSuchKey {
            response.display("x-amz-delete-marker", error.marker().is_some());
        }
        for (element, value) in error.details() {
            match *element {
                "Region" => response.header("x-amz-bucket-region", value),
                "ActualObjectSize" => response.display("Content-Range", format_args!("bytes */{value}")),
                _ => {}
            }
        }
        record.error = Some(error);
        response
    }

    /// Answers with the document that `work` ends in. If that takes long, the status goes out first, then spaces,
    /// and a failure is an error document under a 200, as at Amazon. The work goes on if the client leaves.
    pub async fn when_done(
        id: RequestId,
        work: impl Future<Output = Result<Self>> + Send + 'static,
    ) -> Result<Self> {
        let mut task = tokio::spawn(work);
        if let Ok(done) = tokio::time::timeout(PATIENCE, &mut task).await {
            return done.map_err(S3Error::internal)?;
        }
        let body = Body::Stream {
            length: None,
            first: DECLARATION.into(),
            rest: Box::new(Waiting { id, task: Some(task) }),
        };
        Ok(Self { body, ..Self::text(200, "application/xml", String::new()) })
    }

    pub fn header(&mut self, name: &str, value: &str) {
        self.prefixed(name, "", value);
    }

    /// A header whose name is in two pieces, the second of which may be a user's. One that cannot be a name is
    /// left out.
    pub fn prefixed(&mut self, prefix: &str, name: &str, value: &str) {
        if name.bytes().all(|b| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&b)) {
            self.line([prefix, name], |line| line.extend_from_slice(value.as_bytes()));
        }
    }

    pub fn display(&mut self, name: &str, value: impl Display) {
        self.line([name, ""], |line| drop(write!(line, "{value}")));
    }

    fn line(&mut self, name: [&str; 2], value: impl FnOnce(&mut Vec<u8>)) {
        for piece in [name[0], name[1], ": "] {
            self.headers.extend_from_slice(piece.as_bytes());
        }
        let start = self.headers.len();
        value(&mut self.headers);
        // No value can end its line, wherever it came from.
        for byte in &mut self.headers[start..] {
            *byte = if byte.is_ascii_control() { b' ' } else { *byte };
        }
        self.headers.extend_from_slice(b"\r\n");
    }

    /// The headers as HTTP/1 writes them.
    pub fn header_block(&self) -> &[u8] {
        &self.headers
    }

    pub fn header_value(&self, wanted: &str) -> Option<&str> {
        self.headers().find(|(name, _)| *name == wanted).map(|(_, value)| value)
    }

    pub fn headers(&self) -> impl Iterator<Item = (&str, &str)> {
        std::str::from_utf8(&self.headers)
            .unwrap_or_default()
            .lines()
            .filter_map(|line| line.split_once(": "))
    }
}

fn error_document(error: &S3Error, id: RequestId) -> Xml {
    Xml::with_attributes("Error", "", |xml| {
        xml.text("Code", error.code().name()).text("Message", error.message());
        for (element, value) in error.details() {
            xml.text(element, value);
        }
        xml.text("RequestId", id.as_str());
    })
}

struct Waiting {
    id: RequestId,
    task: Option<JoinHandle<Result<Response>>>,
}

#[async_trait]
impl ByteStream for Waiting {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        let Some(task) = &mut self.task else { return Ok(None) };
        let Ok(done) = tokio::time::timeout(PATIENCE, task).await else { return Ok(Some(" ".into())) };
        self.task = None;
        let document = match done.map_err(S3Error::internal).flatten() {
            Ok(Response { body: Body::Bytes(document), .. }) => document,
            Ok(_) => return Err(S3Error::internal("a delayed answer must be a document")),
            Err(error) => {
                tracing::error!(request_id = self.id.as_str(), error = error.code().name(), cause = %error, "failed late");
                error_document(&error, self.id).into_string().into()
            }
        };
        Ok(Some(document.slice(DECLARATION.len().min(document.len())..)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::stream;

    #[tokio::test(start_paused = true)]
    async fn slow_work_is_kept_alive_with_spaces_and_can_still_fail() {
        let work = async {
            tokio::time::sleep(PATIENCE * 7 / 2).await;
            Err(Code::InvalidPart.into())
        };
        let response = Response::when_done(Record::begin(None, false).id, work).await.unwrap();
        let Body::Stream { length: None, first, mut rest } = response.body else { panic!("not streamed") };
        assert_eq!((response.status, &first[..]), (200, DECLARATION.as_bytes()));
        assert!(stream::collect(&mut *rest, 1000).await.unwrap().starts_with(b"  <Error><Code>InvalidPart<"));
    }
}
