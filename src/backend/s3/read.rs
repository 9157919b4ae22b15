//! Opening an upstream object and streaming its bytes.

use std::ops::Range;
use std::sync::Arc;

use async_trait::async_trait;
use bytes::{Buf, Bytes};
use http::Method;

use super::client::{Client, Request, read_document, succeeded};
use super::documents::ObjectAttributes;
use super::{Remote, headers};
use crate::backend::{Content, Extent, LocatedPart, Object, Want};
use crate::model::checksum::ChecksumType;
use crate::model::condition::ByteRange;
use crate::model::multipart::MAX_PARTS;
use crate::model::object::{ObjectInfo, PartSummary};
use crate::model::stream::ByteStream;
use crate::model::tags::{Tagging, Tags};
use crate::model::version::{NULL, VersionId};
use crate::model::{Code, ETag, Result, S3Error};
use crate::outbound::{Reply, bad_gateway};

/// How often a body that breaks off is picked up again.
const RESUMES: u8 = 2;

/// `None` if there is no such object.
async fn ask(
    client: &Client,
    remote: &Remote,
    method: Method,
    extent: Extent,
    version: Option<&ETag>,
) -> Result<Option<Reply>> {
    let mut request = remote.request(method.clone());
    headers::write_customer_key(&mut request, remote.customer_key.as_ref());
    match extent {
        Extent::Range(range) => request.header("range", &range.to_string()),
        Extent::Part(number) => request = request.query("partNumber", number),
        _ => {}
    }
    if client.settings.checksums && !matches!(extent, Extent::Range(_)) {
        request.header("x-amz-checksum-mode", "ENABLED");
    }
    version.iter().for_each(|etag| request.header("if-match", etag.quoted()));
    let reply = client.exchange(&request).await?;
    // A HEAD does not say why it is refused, and that may be for want of the right customer key.
    if reply.status() == 400 && method == Method::HEAD && remote.version.is_none() {
        Box::pin(ask(client, remote, Method::GET, Extent::Range(ByteRange::Between(0, 0)), None)).await?;
    }
    let no_such_part = matches!((extent, reply.status()), (Extent::Part(_), 400 | 416));
    if matches!(reply.status(), 400 | 403) && remote.customer_key.is_some() && !no_such_part {
        return Err(Code::InvalidArgument.with("The customer key is not this object's."));
    }
    if headers::is_marker(&reply) {
        return Err(S3Error::behind_marker(
            headers::version(&reply).as_deref().unwrap_or(NULL),
            remote.version.is_some(),
        ));
    }
    if let Some(version) =
        remote.version.as_ref().filter(|_| reply.status() == 400 && !matches!(extent, Extent::Part(_)))
    {
        return Err(VersionId::invalid(version.as_str()));
    }
    // Without the right to list, which a public bucket seldom gives, a missing key is a 403.
    let missing = reply.status() == 404 || (reply.status() == 403 && client.is_anonymous());
    match succeeded(reply).await {
        Err(error) if missing && error.code() != Code::NoSuchBucket => Ok(None),
        Err(_) if no_such_part => Err(Code::InvalidRange.into()),
        answered => answered.map(Some),
    }
}

pub async fn open(client: &Arc<Client>, remote: Remote, want: Want<'_>) -> Result<Option<Object>> {
    fetch(client, remote, want)
        .await
        .or_else(|error| if error.marker().is_some() && !want.markers { Ok(None) } else { Err(error) })
}

async fn fetch(client: &Arc<Client>, remote: Remote, want: Want<'_>) -> Result<Option<Object>> {
    let head = || Box::pin(ask(client, &remote, Method::HEAD, Extent::Nothing, want.version));
    let (reply, mut fetched) = match want.extent {
        Extent::Nothing | Extent::PartList => (head().await?, false),
        extent => match ask(client, &remote, Method::GET, extent, want.version).await {
            // What is wrong with the range is said later, once the object's size is known and the caller allowed.
            Err(error) if error.code() == Code::InvalidRange => (head().await?, false),
            Ok(Some(reply)) if headers::extent(&reply).is_none() && reply.status() == 200 => {
                (head().await?, false)
            }
            reply => (reply?, true),
        },
    };
    let Some(reply) = reply else { return Ok(None) };
    let (range, size) =
        headers::extent(&reply).ok_or_else(|| bad_gateway("the upstream's answer has no valid length"))?;
    let mut info = headers::read(&reply, &remote.key, size)?;
    if want.tags {
        match Box::pin(read_tags(client, &remote)).await {
            Err(error) if error.code() == Code::NoSuchKey => return Ok(None),
            tags => (info.attributes.tags, info.unread_tags) = (tags?, None),
        }
    }
    if want.extent == Extent::PartList && info.etag.bare().contains('-') {
        info.parts = Box::pin(read_parts(client, &remote)).await?;
    }
    let count = reply.header("x-amz-mp-parts-count").and_then(|count| count.parse().ok());
    let part = count.filter(|_| fetched && matches!(want.extent, Extent::Part(_)));
    let part = part.map(|count| LocatedPart {
        range: range.clone(),
        count,
        kind: reply.header("x-amz-checksum-type").and_then(ChecksumType::from_name),
        checksum: headers::checksum(&reply),
    });
    fetched &= !range.is_empty();
    let info = Arc::new(info);
    let open = fetched.then_some((reply, range));
    let content = Box::new(Reader {
        client: client.clone(),
        remote,
        info: info.clone(),
        open,
        range: 0..0,
        resumes: 0,
    });
    Ok(Some(Object { info, content, part }))
}

async fn read_tags(client: &Client, remote: &Remote) -> Result<Tags> {
    let tagging: Tagging = client.fetch(&remote.request(Method::GET).query("tagging", ""), "Tagging").await?;
    Ok(tagging.tag_set.unchecked())
}

/// Amazon lists parts only for an object with checksums, and some upstreams not at all.
async fn read_parts(client: &Client, remote: &Remote) -> Result<Vec<PartSummary>> {
    let mut parts: Vec<PartSummary> = Vec::new();
    loop {
        let mut request: Request = remote.request(Method::GET).query("attributes", "");
        request.header("x-amz-object-attributes", "ObjectParts");
        request.header("x-amz-part-number-marker", &parts.last().map_or(0, |part| part.number).to_string());
        let reply = client.exchange(&request).await?;
        let page = read_document::<ObjectAttributes>(reply, "GetObjectAttributesResponse")
            .await
            .unwrap_or_default()
            .object_parts;
        parts.extend(page.items.iter().map(|item| PartSummary {
            number: item.part_number,
            size: item.size,
            checksum: item.checksum(),
        }));
        if !page.is_truncated || page.items.is_empty() || parts.len() >= MAX_PARTS.into() {
            return Ok(parts);
        }
    }
}

struct Reader {
    client: Arc<Client>,
    remote: Remote,
    info: Arc<ObjectInfo>,
    /// An answer under way, and the bytes that are still to come in it.
    open: Option<(Reply, Range<u64>)>,
    range: Range<u64>,
    resumes: u8,
}

impl Content for Reader {
    fn read(mut self: Box<Self>, range: Range<u64>) -> Box<dyn ByteStream> {
        self.open.take_if(|(_, coming)| coming.start != range.start || coming.end < range.end);
        self.range = range;
        self
    }
}

impl Reader {
    /// Asks for the rest of the range, of the same version.
    async fn reopen(&self) -> Result<(Reply, Range<u64>)> {
        let extent = Extent::Range(ByteRange::Between(self.range.start, self.range.end - 1));
        let reply = match ask(&self.client, &self.remote, Method::GET, extent, Some(&self.info.etag)).await {
            Err(error)
                if error.marker().is_some()
                    || matches!(error.code(), Code::PreconditionFailed | Code::InvalidRange) =>
            {
                None
            }
            asked => asked?,
        };
        // Checked here too, for an upstream that ignores If-Match.
        let same = reply.filter(|reply| headers::etag(reply).is_ok_and(|etag| etag == self.info.etag));
        let reply = same.ok_or_else(crate::backend::changed)?;
        let whole = (reply.status() == 200).then_some((0..self.info.size, self.info.size));
        match headers::extent(&reply).or(whole) {
            Some((coming, size)) if size == self.info.size && coming.contains(&self.range.start) => {
                Ok((reply, coming))
            }
            _ => Err(bad_gateway("the upstream sent another range than was asked for")),
        }
    }
}

#[async_trait]
impl ByteStream for Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        while !self.range.is_empty() {
            let (reply, coming) = match &mut self.open {
                Some(open) => open,
                None => self.open.insert(Box::pin(self.reopen()).await?),
            };
            let mut bytes = match reply
                .next()
                .await
                .and_then(|bytes| bytes.ok_or_else(|| bad_gateway("the upstream's body is short")))
            {
                Err(error) if error.code() == Code::BadGateway && self.resumes < RESUMES => {
                    (self.open, self.resumes) = (None, self.resumes + 1);
                    continue;
                }
                read => read?,
            };
            // An upstream that ignores Range starts at the beginning.
            let early = (self.range.start - coming.start).min(bytes.len() as u64);
            coming.start += bytes.len() as u64;
            bytes.advance(early as usize);
            bytes.truncate((self.range.end - self.range.start).try_into().unwrap_or(usize::MAX));
            self.range.start += bytes.len() as u64;
            if !bytes.is_empty() {
                return Ok(Some(bytes));
            }
        }
        Ok(None)
    }
}
