//! SelectObjectContent, whose answer is in Amazon's event stream encoding.

use std::time::Duration;

use async_trait::async_trait;
use bytes::{BufMut, Bytes};

use super::{Call, encryption};
use crate::backend::Want;
use crate::model::stream::ByteStream;
use crate::model::xml::{self, Xml};
use crate::model::{Result, S3Error};
use crate::ops::select::{self, Piece, Running};
use crate::select::Request;
use crate::wire::{Body, Response};

/// Room for the longest expression, escaped.
const MAX_DOCUMENT: usize = 2 << 20;
/// How long a client is left without a byte.
const PATIENCE: Duration = Duration::from_secs(5);

pub async fn content(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let key = encryption::for_reading(call)?;
    let (permit, object) = call.object(Want { customer_key: key.as_ref(), ..Want::default() }).await?;
    let document = super::document(body, call.claims()?, MAX_DOCUMENT).await?;
    let document = String::from_utf8(document).map_err(|_| xml::malformed("it is not UTF-8"))?;
    // SDKs send a carriage return as it is, which XML would read as a line feed.
    let document = document.replace("Delimiter>\r", "Delimiter>&#13;");
    let request: Request = xml::parse(document.as_bytes(), &["SelectObjectContentRequest", "SelectRequest"])?;
    let shows_progress = request.request_progress.enabled;
    let running = select::start(call.service(), permit, object.info, key, request).await?;
    let mut events = Events { running: Some(running), shows_progress, returned: 0 };
    let mut response = Response::text(200, "application/vnd.amazon.eventstream", String::new());
    // What fails before any result is a plain error.
    response.body = Body::Stream {
        length: None,
        first: events.advance().await?.unwrap_or_default(),
        rest: Box::new(events),
    };
    Ok(response)
}

fn message(headers: &[(&str, &str)], payload: &[u8]) -> Vec<u8> {
    const STRING: u8 = 7;
    let mut block = Vec::new();
    for (name, value) in headers {
        block.put_u8(name.len() as u8);
        block.put_slice(name.as_bytes());
        block.put_u8(STRING);
        block.put_u16(value.len() as u16);
        block.put_slice(value.as_bytes());
    }
    let mut bytes = Vec::with_capacity(16 + block.len() + payload.len());
    bytes.put_u32((16 + block.len() + payload.len()) as u32);
    bytes.put_u32(block.len() as u32);
    bytes.put_u32(crc_fast::crc32_iso_hdlc(&bytes));
    bytes.put_slice(&block);
    bytes.put_slice(payload);
    bytes.put_u32(crc_fast::crc32_iso_hdlc(&bytes));
    bytes
}

fn event(kind: &str, content_type: Option<&str>, payload: &[u8]) -> Vec<u8> {
    let headers: Vec<_> = [(":message-type", "event"), (":event-type", kind)]
        .into_iter()
        .chain(content_type.map(|name| (":content-type", name)))
        .collect();
    message(&headers, payload)
}

struct Events {
    /// `None` after the last event.
    running: Option<Running>,
    shows_progress: bool,
    returned: u64,
}

impl Events {
    async fn advance(&mut self) -> Result<Option<Bytes>> {
        let Some(running) = &mut self.running else { return Ok(None) };
        let Ok(piece) = tokio::time::timeout(PATIENCE, running.pieces.recv()).await else {
            return Ok(Some(event("Cont", None, b"").into()));
        };
        let Piece { records, scanned, processed, is_last } =
            piece.ok_or_else(|| S3Error::internal("the query broke off"))??;
        self.returned += records.len() as u64;
        let figures = |kind: &'static str| {
            let document = Xml::with_attributes(kind, "", |xml| {
                xml.text("BytesScanned", scanned)
                    .text("BytesProcessed", processed)
                    .text("BytesReturned", self.returned);
            });
            event(kind, Some("text/xml"), document.into_string().as_bytes())
        };
        let mut bytes = match records.is_empty() {
            true if is_last => Vec::new(),
            true => event("Cont", None, b""),
            false => event("Records", Some("application/octet-stream"), &records),
        };
        if self.shows_progress {
            bytes.extend(figures("Progress"));
        }
        if is_last {
            bytes.extend([figures("Stats"), event("End", None, b"")].concat());
            self.running = None;
        }
        Ok(Some(bytes.into()))
    }
}

#[async_trait]
impl ByteStream for Events {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.advance().await.or_else(|error| {
            self.running = None;
            if error.code().status() >= 500 {
                tracing::error!(cause = %error, "a query failed late");
            }
            Ok(Some(
                message(
                    &[
                        (":message-type", "error"),
                        (":error-code", error.code().name()),
                        (":error-message", error.message()),
                    ],
                    b"",
                )
                .into(),
            ))
        })
    }
}
