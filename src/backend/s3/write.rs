//! Sending a body upstream. Its last bytes go only once it has passed every check, so a bad upload never lands.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::{Bytes, BytesMut};

use super::client::{Client, Request};
use crate::model::checksum::{Algorithm, Checksum};
use crate::model::stream::ByteStream;
use crate::model::upload::Upload;
use crate::model::{Code, Result, sigv4};
use crate::outbound::{Exchange, Reply};

/// A body up to this size is received whole first, so that it can be signed and sent again.
const HELD: u64 = 256 << 10;
/// The size of each chunk but the last in an `aws-chunked` body.
const CHUNK: usize = 64 << 10;

/// Fills `buffer` to at least `size` bytes. `true` if the body ended first.
pub async fn gather(body: &mut Upload<'_>, buffer: &mut BytesMut, size: usize) -> Result<bool> {
    while buffer.len() < size {
        let Some(bytes) = body.next().await? else { return Ok(true) };
        buffer.extend_from_slice(&bytes);
    }
    Ok(false)
}

/// Sends a whole body that has been checked.
pub async fn send_held(
    client: &Client,
    mut request: Request,
    bytes: Bytes,
    body: &mut Upload<'_>,
    with_checksum: bool,
) -> Result<Reply> {
    let (_, etag, checksum) = body.summary()?;
    request.header("content-md5", &BASE64_STANDARD.encode(etag.md5().unwrap_or_default()));
    if with_checksum {
        request.header(checksum.algorithm.header(), &checksum.text());
    }
    request.body = bytes;
    client.send(&request).await
}

/// Sends a body of known length. `with_checksum` asks the upstream to verify and keep its checksum too.
pub async fn send(
    client: &Client,
    mut request: Request,
    body: &mut Upload<'_>,
    with_checksum: bool,
) -> Result<Reply> {
    let claims = body.claims().clone();
    let length = claims.length.ok_or(Code::MissingContentLength)?;
    let mut buffer = BytesMut::new();
    if length <= HELD {
        gather(body, &mut buffer, usize::MAX).await?;
        return send_held(client, request, buffer.freeze(), body, with_checksum).await;
    }
    claims.md5.iter().for_each(|md5| request.header("content-md5", &BASE64_STANDARD.encode(md5)));
    // A checksum that is not known yet has to follow the body, in a trailer. Amazon takes no body that it is to
    // lock without some digest.
    let algorithm = claims.algorithm.or(claims.md5.is_none().then_some(Algorithm::DEFAULT));
    let trailer = algorithm.filter(|_| with_checksum && claims.checksum.is_none());
    let (sent_length, payload) = match (trailer, claims.checksum) {
        (Some(algorithm), _) => {
            request.header("content-encoding", "aws-chunked");
            request.header("x-amz-decoded-content-length", &length.to_string());
            request.header("x-amz-trailer", algorithm.header());
            let framed =
                |size: u64| if size == 0 { 0 } else { format!("{size:x}\r\n\r\n").len() as u64 + size };
            let chunks = length / CHUNK as u64 * framed(CHUNK as u64) + framed(length % CHUNK as u64);
            (
                chunks + ending(&crate::model::checksum::Hasher::new(algorithm).finish()).len() as u64,
                "STREAMING-UNSIGNED-PAYLOAD-TRAILER",
            )
        }
        (None, checksum) => {
            checksum
                .iter()
                .filter(|_| with_checksum)
                .for_each(|checksum| request.header(checksum.algorithm.header(), &checksum.text()));
            (length, sigv4::UNSIGNED_PAYLOAD)
        }
    };
    // One byte more than is sent is always in hand, until the body has ended well.
    let mut ended = gather(body, &mut buffer, CHUNK + 1).await?;
    let mut exchange = client.begin(&request, sent_length, payload).await?;
    while !buffer.is_empty() {
        let chunk = buffer.split_to(buffer.len().min(CHUNK));
        if let Err(error) = write_chunk(&mut exchange, &chunk, trailer.is_some()).await {
            let refusal = exchange.early_reply().await.ok().filter(|reply| reply.status() >= 300);
            return request.outcome(refusal.ok_or(error)?).await;
        }
        ended = ended || gather(body, &mut buffer, CHUNK + 1).await?;
    }
    if trailer.is_some() {
        exchange.write(ending(&body.summary()?.2).as_bytes()).await?;
    }
    request.outcome(exchange.reply().await?).await
}

async fn write_chunk(exchange: &mut Exchange, chunk: &[u8], framed: bool) -> Result<()> {
    if framed {
        exchange.write(&[format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat()).await
    } else {
        exchange.write(chunk).await
    }
}

fn ending(checksum: &Checksum) -> String {
    format!("0\r\n{}:{}\r\n\r\n", checksum.algorithm.header(), checksum.text())
}
