//! A bucket as a website. Each page is an anonymous GetObject, through the cache and the access decision.

use bytes::Bytes;
use http::{HeaderMap, Method};

use super::address::Address;
use super::{Response, Scene};
use crate::auth::{PayloadRule, Proof};
use crate::model::head::Head;
use crate::model::object::StoredHeader;
use crate::model::operation::Op;
use crate::model::settings::website::Website;
use crate::model::xml::escape;
use crate::model::{Code, ObjectKey, Result, S3Error, uri};
use crate::record::Record;

pub async fn handle(scene: &Scene<'_>, head: &Head<'_>, address: &Address, record: &mut Record) -> Response {
    record.op = Some(if head.method == Method::HEAD { Op::HeadObject } else { Op::GetObject });
    attempt(scene, head, address, record).await.unwrap_or_else(|error| error_page(error, record))
}

async fn attempt(
    scene: &Scene<'_>,
    head: &Head<'_>,
    address: &Address,
    record: &mut Record,
) -> Result<Response> {
    if !matches!(*head.method, Method::GET | Method::HEAD) {
        return Err(Code::MethodNotAllowed.error().detail("Method", head.method));
    }
    let name = address.bucket()?;
    let Some(website) = scene.catalog.bucket(name).and_then(|bucket| bucket.settings.website.as_ref()) else {
        let exists = scene.service.existing(scene.catalog, name).await?.is_some();
        return Err(if exists { Code::NoSuchWebsiteConfiguration } else { Code::NoSuchBucket }
            .error()
            .detail("BucketName", name));
    };
    let site = Site { scene, head, address, website };
    let key = address.key.as_deref().unwrap_or("");
    if let Some(redirect) = site.routed(key, None) {
        return Ok(redirect);
    }
    let is_folder = key.is_empty() || key.ends_with('/');
    let page = if is_folder { [key, website.index()].concat() } else { key.to_owned() };
    let error = match site.get(head.method, &page, head.sent, record).await {
        Ok(response) => {
            return Ok(response
                .header_value(StoredHeader::WebsiteRedirect.name())
                .map(|url| redirect(301, url))
                .unwrap_or(response));
        }
        Err(error) => error,
    };
    let status = error.code().status();
    // Conditions and ranges were for the page that was asked for.
    let mut plain = head.sent.clone();
    ["range", "if-range", "if-match", "if-none-match", "if-modified-since", "if-unmodified-since"]
        .into_iter()
        .for_each(|name| drop(plain.remove(name)));
    if matches!(status, 403 | 404)
        && !is_folder
        && site.get(&Method::HEAD, &[key, "/", website.index()].concat(), &plain, record).await.is_ok()
    {
        // One slash only: a browser would take `//name` for a host.
        return Ok(redirect(
            302,
            &format!(
                "/{}/",
                uri::encode_path(key).replacen("/", if key.starts_with('/') { "%2F" } else { "/" }, 1)
            ),
        ));
    }
    if let Some(redirect) = site.routed(key, Some(status)) {
        return Ok(redirect);
    }
    let Some(document) = website.error_key().filter(|_| matches!(status, 403 | 404)) else {
        return Err(error);
    };
    let mut response = site.get(head.method, &document, &plain, record).await.map_err(|_| error.clone())?;
    response.status = status;
    record.error = Some(error);
    Ok(response)
}

struct Site<'a> {
    scene: &'a Scene<'a>,
    head: &'a Head<'a>,
    address: &'a Address,
    website: &'a Website,
}

impl Site<'_> {
    fn routed(&self, key: &str, failed: Option<u16>) -> Option<Response> {
        self.website
            .redirect(key, failed, self.scene.origin.scheme(), self.head.host)
            .map(|(status, url)| redirect(status, &url))
    }

    /// A site takes no notice of a query.
    async fn get(
        &self,
        method: &Method,
        key: &str,
        headers: &HeaderMap,
        record: &mut Record,
    ) -> Result<Response> {
        let (head, address) = (
            Head::new(method, self.head.path, self.head.host, headers)?,
            self.address.with_key(ObjectKey::new(key)?),
        );
        let (op, proof) = (
            if method == Method::HEAD { Op::HeadObject } else { Op::GetObject },
            Proof { signer: None, payload: PayloadRule::Unchecked },
        );
        Box::pin(self.scene.call((op, &head, &address), proof, None, &mut Bytes::new(), record)).await
    }
}

fn redirect(status: u16, url: &str) -> Response {
    let mut response = Response::new(status);
    response.header("Location", url);
    response
}

fn error_page(error: S3Error, record: &mut Record) -> Response {
    let status = error.code().status();
    let title = format!(
        "{status} {}",
        http::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason()).unwrap_or("")
    );
    let details = error.details().iter().map(|(name, value)| (*name, value.as_str()));
    let items = [("Code", error.code().name()), ("Message", error.message())]
        .into_iter()
        .chain(details)
        .chain([("RequestId", record.id.as_str())]);
    let list: String = items.map(|(name, value)| format!("<li>{name}: {}</li>\n", escape(value))).collect();
    let page = format!(
        "<html>\n<head><title>{title}</title></head>\n<body>\n<h1>{title}</h1>\n<ul>\n{list}</ul>\n<hr/>\n</body>\n</html>\n"
    );
    let mut response = Response::text(status, "text/html; charset=utf-8", page);
    response.header("x-amz-error-code", error.code().name());
    record.error = Some(error);
    response
}
