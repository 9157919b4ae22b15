//! Reads `multipart/form-data` (RFC 7578): the fields into memory, the file as a stream.
//!
//! S3 bounds the bytes before the file, boundaries included, which a general parser's limits cannot express.

use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use http::{HeaderMap, HeaderName, HeaderValue};
use memchr::memmem;

use crate::auth::Fields;
use crate::model::head::Head;
use crate::model::object::StoredHeader;
use crate::model::stream::ByteStream;
use crate::model::tags::Tags;
use crate::model::{Code, Result, S3Error};

const MAX_BEFORE_FILE: usize = 20 << 10;
/// What follows the file is read and ignored, up to this much.
const MAX_AFTER_FILE: usize = 1 << 20;

fn malformed(cause: &str) -> S3Error {
    Code::MalformedPOSTRequest
        .with(format!("The body of the POST is not well-formed multipart/form-data: {cause}."))
}

/// The value of `name=` in a header such as Content-Disposition. A backslash escapes only a quote, since browsers
/// send Windows paths as they are.
fn parameter(header: &str, wanted: &str) -> Option<String> {
    let mut rest = header.split_once(';')?.1;
    loop {
        let (name, after) = rest.split_once('=')?;
        let (value, after) = match after.trim_start().strip_prefix('"') {
            Some(quoted) => {
                let closes =
                    |at: &usize| !quoted[..*at].ends_with('\\') || quoted[at + 1..].trim().is_empty();
                let end = quoted.match_indices('"').map(|(at, _)| at).find(closes)?;
                (quoted[..end].replace("\\\"", "\""), &quoted[end + 1..])
            }
            None => after
                .split_once(';')
                .map_or((after.trim().to_owned(), ""), |(value, after)| (value.trim().to_owned(), after)),
        };
        if name.rsplit(';').next()?.trim().eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        rest = after;
    }
}

/// A form's body. Once its fields have been read, it is the stream of its file.
pub struct Form<'a> {
    source: &'a mut dyn ByteStream,
    /// CRLF, two dashes and the boundary.
    delimiter: Vec<u8>,
    buffer: BytesMut,
    consumed: usize,
    ended: bool,
}

impl<'a> Form<'a> {
    /// Reads up to the start of the field named `file`.
    pub async fn open(head: &Head<'_>, source: &'a mut dyn ByteStream) -> Result<(Fields, Self)> {
        let content_type = head.header("content-type").unwrap_or("");
        if !content_type.to_ascii_lowercase().starts_with("multipart/form-data") {
            let error = Code::PreconditionFailed.error();
            return Err(
                error.detail("Condition", "Bucket POST must be of the enclosure-type multipart/form-data")
            );
        }
        let boundary =
            parameter(content_type, "boundary").filter(|boundary| (1..=200).contains(&boundary.len()));
        let delimiter = ["\r\n--", &boundary.ok_or_else(|| malformed("the Content-Type has no boundary"))?]
            .concat()
            .into_bytes();
        // The first delimiter has no line before it.
        let mut form = Self {
            source,
            delimiter: delimiter.clone(),
            buffer: BytesMut::from("\r\n"),
            consumed: 0,
            ended: false,
        };
        let mut fields = Fields::default();
        form.until(&delimiter).await?;
        let filename = loop {
            while form.buffer.len() < 2 {
                form.fill().await?;
            }
            if form.buffer.starts_with(b"--") {
                return Err(S3Error::invalid_argument(
                    "file",
                    "0",
                    "POST requires exactly one file upload per request.",
                ));
            }
            let headers = String::from_utf8_lossy(&form.until(b"\r\n\r\n").await?).into_owned();
            let mut lines = headers.lines().filter_map(|line| line.split_once(':'));
            let disposition = lines
                .find(|(name, _)| name.eq_ignore_ascii_case("content-disposition"))
                .unwrap_or_default()
                .1;
            let name = parameter(disposition, "name")
                .ok_or_else(|| malformed("a part has no name"))?
                .to_ascii_lowercase();
            if name == "file" {
                break parameter(disposition, "filename").unwrap_or_default();
            }
            let value = String::from_utf8(form.until(&delimiter).await?.into())
                .map_err(|_| malformed("a field is not UTF-8"))?;
            match fields.0.iter_mut().find(|(other, _)| *other == name) {
                Some((_, joined)) => joined.extend([",", &value]),
                None => fields.0.push((name, value)),
            }
        };
        let filename = filename.rsplit(['/', '\\']).next().unwrap_or("");
        let uses: usize = fields.0.iter().map(|(_, value)| value.matches("${filename}").count()).sum();
        if uses * filename.len() > MAX_BEFORE_FILE {
            return Err(Code::MaxPostPreDataLengthExceededError.into());
        }
        fields.0.iter_mut().for_each(|(_, value)| *value = value.replace("${filename}", filename));
        Ok((fields, form))
    }

    async fn fill(&mut self) -> Result<()> {
        self.buffer
            .extend_from_slice(&self.source.next().await?.ok_or_else(|| malformed("it ends too soon"))?);
        Ok(())
    }

    /// The bytes before `marker`, which is consumed too.
    async fn until(&mut self, marker: &[u8]) -> Result<Bytes> {
        let mut searched = 0;
        loop {
            let found = memmem::find(&self.buffer[searched..], marker).map(|at| searched + at);
            if self.consumed + found.map_or(self.buffer.len(), |at| at + marker.len()) > MAX_BEFORE_FILE + 2 {
                return Err(Code::MaxPostPreDataLengthExceededError
                    .error()
                    .detail("MaxPostPreDataLengthBytes", MAX_BEFORE_FILE));
            }
            if let Some(at) = found {
                self.consumed += at + marker.len();
                return Ok(self.buffer.split_to(at + marker.len()).freeze().slice(..at));
            }
            searched = self.buffer.len().saturating_sub(marker.len());
            self.fill().await?;
        }
    }
}

#[async_trait]
impl ByteStream for Form<'_> {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while !self.ended {
            let found = memmem::find(&self.buffer, &self.delimiter);
            // Without a delimiter in sight, the buffer's end may still be the start of one.
            let certain = found.unwrap_or(self.buffer.len().saturating_sub(self.delimiter.len()));
            if certain > 0 {
                return Ok(Some(self.buffer.split_to(certain).freeze()));
            }
            if found.is_none() {
                self.fill().await?;
                continue;
            }
            let closing = [&self.delimiter[..], b"--"].concat();
            while let Some(bytes) = self.source.next().await? {
                if self.buffer.len() > MAX_AFTER_FILE {
                    return Err(crate::model::stream::too_long(MAX_AFTER_FILE));
                }
                self.buffer.extend_from_slice(&bytes);
            }
            memmem::find(&self.buffer, &closing).ok_or_else(|| malformed("it ends too soon"))?;
            self.buffer.advance(self.buffer.len());
            self.ended = true;
        }
        Ok(None)
    }
}

/// The headers of the PUT that a form amounts to. Of the real headers only those that describe the browser are
/// kept: the others are about the form, and nobody signed them.
pub fn as_headers(fields: &Fields, real: &Head<'_>) -> Result<HeaderMap> {
    let mut headers = HeaderMap::new();
    for name in [http::header::REFERER, http::header::USER_AGENT] {
        headers.extend(real.sent.get(&name).map(|value| (name, value.clone())));
    }
    for (name, value) in &fields.0 {
        let tags;
        let (header, value) = match name.as_str() {
            "acl" => ("x-amz-acl", value),
            "tagging" => {
                tags = Tags::from_xml(value.as_bytes(), Tags::MAX_ON_OBJECT)?.to_header();
                ("x-amz-tagging", &tags)
            }
            name if name.starts_with("x-amz-")
                || name == "content-md5"
                || StoredHeader::from_name(name).is_some() =>
            {
                (name, value)
            }
            _ => continue,
        };
        let invalid = || S3Error::invalid_argument(name, value, "The field cannot be stored as a header.");
        let pair = (
            HeaderName::try_from(header).map_err(|_| invalid())?,
            HeaderValue::from_bytes(value.as_bytes()).map_err(|_| invalid())?,
        );
        if !value.is_empty() || header.starts_with("x-amz-meta-") {
            headers.append(pair.0, pair.1);
        }
    }
    Ok(headers)
}
