//! Signs and sends requests, repeats those that are safe to repeat, and turns the upstream's errors into ours.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, HOST, SERVER};
use http::{HeaderName, HeaderValue, Method};
use md5::{Digest, Md5};
use pingora_http::RequestHeader;
use prometheus::Histogram;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use super::credentials::Credentials;
use crate::config::S3Settings;
use crate::model::sigv4;
use crate::model::version::VersionId;
use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error, encryption, stream, uri};
use crate::outbound::{Exchange, Reply, Transport, bad_gateway};

/// Room for a page of 1,000 keys at their longest, percent-encoded.
const MAX_DOCUMENT: usize = 8 << 20;
const FIRST_BACKOFF: Duration = Duration::from_millis(100);

/// Errors that are about the client's request. Any other is between us and the upstream.
const PASSED_ON: [Code; 29] = [
    Code::BadDigest,
    Code::BucketAlreadyExists,
    Code::BucketAlreadyOwnedByYou,
    Code::BucketNotEmpty,
    Code::ConditionalRequestConflict,
    Code::EntityTooLarge,
    Code::EntityTooSmall,
    Code::InsufficientCapacity,
    Code::InvalidBucketName,
    Code::InvalidBucketState,
    Code::InvalidObjectState,
    Code::InvalidPart,
    Code::InvalidPartOrder,
    Code::InvalidRange,
    Code::InvalidRequest,
    Code::InvalidRetentionPeriod,
    Code::InvalidStorageClass,
    Code::InvalidTag,
    Code::KeyTooLongError,
    Code::KmsNotFound,
    Code::MetadataTooLarge,
    Code::NoSuchBucket,
    Code::NoSuchKey,
    Code::NoSuchUpload,
    Code::NoSuchVersion,
    Code::NotImplemented,
    Code::ObjectLockConfigurationNotFoundError,
    Code::PreconditionFailed,
    Code::QuotaExceeded,
];

pub struct Request {
    method: Method,
    /// Empty for the service itself.
    bucket: String,
    key: String,
    query: Vec<(&'static str, String)>,
    headers: Vec<(HeaderName, HeaderValue)>,
    pub body: Bytes,
    /// Whether sending it twice does no more than sending it once.
    pub repeatable: bool,
}

impl Request {
    pub fn new(method: Method, bucket: &str, key: String) -> Self {
        let repeatable = method != Method::POST;
        Self {
            method,
            bucket: bucket.to_owned(),
            key,
            query: Vec::new(),
            headers: Vec::new(),
            body: Bytes::new(),
            repeatable,
        }
    }

    pub fn query(mut self, name: &'static str, value: impl ToString) -> Self {
        self.query.push((name, value.to_string()));
        self
    }

    /// A parameter that is left out when it is empty.
    pub fn query_some(self, name: &'static str, value: &str) -> Self {
        if value.is_empty() { self } else { self.query(name, value) }
    }

    /// A name or value that HTTP cannot carry, which only a foreign file's record can hold, is left out.
    pub fn header(&mut self, name: &str, value: &str) {
        self.headers
            .extend(HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value.as_bytes()).ok()));
    }

    pub fn document(mut self, xml: Xml) -> Self {
        self.header("content-type", "application/xml");
        self.holding(xml.into_string().into())
    }

    pub fn holding(mut self, body: Bytes) -> Self {
        self.header("content-md5", &BASE64_STANDARD.encode(Md5::digest(&body)));
        Self { body, ..self }
    }

    /// Like [`succeeded`]. A customer's key and a version id are the arguments of a client's that only the upstream
    /// can check.
    pub async fn outcome(&self, reply: Reply) -> Result<Reply> {
        let blames_key = reply.status() == 400
            && self.headers.iter().any(|(name, _)| name.as_str().starts_with(encryption::CUSTOMER_PREFIX));
        let version = self.query.iter().find(|(name, _)| matches!(*name, "versionId" | "version-id-marker"));
        succeeded(reply).await.map_err(|error| match error.code() {
            Code::BadGateway if blames_key => Code::InvalidArgument
                .with("The storage behind this bucket refuses the customer key.")
                .because(error.cause().unwrap_or_default()),
            Code::BadGateway
                if let Some((_, version)) = version
                    && error.cause().is_some_and(|cause| cause.ends_with("400 InvalidArgument")) =>
            {
                VersionId::invalid(version)
            }
            _ => error,
        })
    }
}

pub struct Client {
    pub settings: S3Settings,
    transport: Arc<Transport>,
    credentials: Option<Credentials>,
    timer: Histogram,
    /// Whether the upstream is known to take keys as they are, once it has answered.
    literal: OnceLock<bool>,
}

impl Client {
    pub fn new(settings: S3Settings, timer: Histogram) -> Result<Self, String> {
        let (transport, credentials) = (
            Transport::new(&settings.endpoint, settings.ca_file.as_deref(), settings.timeout)?,
            Credentials::open(&settings.credentials)?,
        );
        let literal = settings.literal_keys.map_or_else(OnceLock::new, OnceLock::from);
        Ok(Self { settings, transport, credentials, timer, literal })
    }

    pub fn is_anonymous(&self) -> bool {
        self.credentials.is_none()
    }

    /// Whether the upstream keeps `a/../b` apart from `b`. Many do not, and would let one key reach another.
    pub async fn takes_keys_literally(&self, bucket: &str) -> Result<bool> {
        if self.literal.get().is_none() {
            self.exchange(&Request::new(Method::HEAD, bucket, String::new())).await?;
        }
        Ok(self.literal.get() == Some(&true))
    }

    /// Signs a request's head and sends it. `payload` is the value of `x-amz-content-sha256`.
    pub async fn begin(&self, request: &Request, length: u64, payload: &str) -> Result<Exchange> {
        let endpoint = &self.settings.endpoint;
        let key = uri::encode_path(&request.key);
        let (name, host, path) = match &*request.bucket {
            "" => (endpoint.name.clone(), endpoint.host.clone(), "/".to_owned()),
            bucket if self.settings.virtual_hosts => (
                format!("{bucket}.{}", endpoint.name),
                format!("{bucket}.{}", endpoint.host),
                format!("/{key}"),
            ),
            bucket => (
                endpoint.name.clone(),
                endpoint.host.clone(),
                ["/", bucket, if key.is_empty() { "" } else { "/" }, &key].concat(),
            ),
        };
        let query = sigv4::canonical_query(request.query.iter().map(|(name, value)| (*name, value.as_str())));
        let target = [path.as_str(), if query.is_empty() { "" } else { "?" }, &query].concat();
        let mut head = RequestHeader::build_no_case(request.method.clone(), target.as_bytes(), Some(8))
            .map_err(S3Error::internal)?;
        let mut add = |name: HeaderName, value: &[u8]| {
            head.append_header(name, value).map(drop).map_err(S3Error::internal)
        };
        add(HOST, host.as_bytes())?;
        request.headers.iter().try_for_each(|(name, value)| add(name.clone(), value.as_bytes()))?;
        if matches!(request.method, Method::PUT | Method::POST) {
            add(CONTENT_LENGTH, itoa::Buffer::new().format(length).as_bytes())?;
        }
        add(HeaderName::from_static("x-amz-content-sha256"), payload.as_bytes())?;
        if let Some(keys) = self.credentials.as_ref().map(Credentials::current) {
            keys.sign(&mut head, &self.settings.region, "s3", payload).map_err(S3Error::internal)?;
        }
        self.transport.begin(&name, head).await
    }

    async fn attempt(&self, request: &Request, sent: &mut bool) -> Result<Reply> {
        let _timing = self.timer.start_timer();
        let hash = if request.body.is_empty() { None } else { Some(sigv4::sha256_hex(&request.body)) };
        let hash = hash.as_ref().map_or(sigv4::EMPTY_SHA256.into(), |hash| String::from_utf8_lossy(hash));
        let mut exchange = self.begin(request, request.body.len() as u64, &hash).await?;
        *sent = true;
        let reply = match exchange.write(&request.body).await {
            Ok(()) => exchange.reply().await?,
            Err(error) => Box::pin(exchange.early_reply()).await.map_err(|_| error)?,
        };
        if reply.status() < 500 {
            self.literal.get_or_init(|| matches!(reply.header(SERVER), Some("AmazonS3" | "bucketgate")));
        }
        Ok(reply)
    }

    /// Sends a request, again if that is safe and may help, and gives the answer whatever its status. A timeout is
    /// not repeated, so the deadline bounds the wait.
    pub async fn exchange(&self, request: &Request) -> Result<Reply> {
        let mut retries = 0;
        loop {
            let mut sent = false;
            let outcome = self.attempt(request, &mut sent).await;
            let passing = match &outcome {
                Ok(reply) => matches!(reply.status(), 429 | 500 | 502..=504),
                Err(error) => error.code() == Code::BadGateway,
            };
            if !passing || (sent && !request.repeatable) || retries == self.settings.retries {
                return outcome;
            }
            tokio::time::sleep((FIRST_BACKOFF * (1 << retries.min(5))).mul_f32(fastrand::f32())).await;
            retries += 1;
        }
    }

    /// Like [`Self::exchange`], but any answer other than success is an error.
    pub async fn send(&self, request: &Request) -> Result<Reply> {
        request.outcome(self.exchange(request).await?).await
    }

    /// Sends a request whose answer is the document `root`.
    pub async fn fetch<T: DeserializeOwned>(&self, request: &Request, root: &str) -> Result<T> {
        read_document(self.send(request).await?, root).await
    }
}

pub async fn succeeded(mut reply: Reply) -> Result<Reply> {
    if (200..300).contains(&reply.status()) {
        return Ok(reply);
    }
    Err(translate(reply.status(), &stream::collect(&mut reply, 64 << 10).await.unwrap_or_default()))
}

/// Reads the document `root`. A copy or a completion that fails late is an error document under a 200.
pub async fn read_document<T: DeserializeOwned>(mut reply: Reply, root: &str) -> Result<T> {
    let too_long = |error: S3Error| {
        if error.code().status() < 500 { bad_gateway("the upstream's answer is too long") } else { error }
    };
    let bytes = stream::collect(&mut reply, MAX_DOCUMENT).await.map_err(too_long)?;
    match crate::model::xml::parse(bytes.trim_ascii(), &[root]) {
        Ok(document) => Ok(document),
        Err(_) => Err(translate(reply.status(), &bytes)),
    }
}

#[derive(Deserialize)]
struct ErrorDocument {
    #[serde(rename = "Code")]
    code: String,
}

/// Our error for the upstream's. Only its code is read: the rest names its buckets, keys and credentials.
fn translate(status: u16, body: &[u8]) -> S3Error {
    let document: Option<ErrorDocument> = crate::model::xml::parse(body.trim_ascii(), &["Error"]).ok();
    let named = document.map(|document| document.code).filter(|code| code.len() <= 64);
    let code = match (PASSED_ON.into_iter().find(|code| named.as_deref() == Some(code.name())), status) {
        (Some(code), _) => code,
        (None, 412) => Code::PreconditionFailed,
        (None, 416) if named.as_deref() == Some("InvalidPartNumber") => Code::InvalidPart,
        (None, 416) => Code::InvalidRange,
        (None, 429 | 503) if status == 429 || named.as_deref() == Some("SlowDown") => Code::SlowDown,
        (None, 503) => Code::ServiceUnavailable,
        (None, _) => Code::BadGateway,
    };
    code.error().because(format_args!(
        "the upstream answered {status} {}",
        named.as_deref().unwrap_or("without a valid document")
    ))
}
