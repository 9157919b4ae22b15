//! The web console: its files, and the calls that they make. Each call acts as the key that signed in, and passes
//! the same access decision as the API.
//!
//! A session is a header that the page adds, never a cookie, so no other site can send one. No object is served
//! here as anything but an attachment.

mod answers;
mod pass;

use std::sync::Arc;

use bytes::Bytes;
use http::Method;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use self::pass::Pass;
use super::address::Address;
use super::{Request, Response, Scene, route};
use crate::auth::{PayloadRule, Proof, Signed};
use crate::catalog::Credential;
use crate::model::head::Head;
use crate::model::identity::KeyPair;
use crate::model::operation::Op;
use crate::model::stream::{self, ByteStream};
use crate::model::{BucketName, Code, ObjectKey, Result, sigv4, uri};
use crate::ops::Trace;
use crate::record::Record;

/// The parameter of a download's URL.
pub const TICKET: &str = "console-ticket";
const SESSION: &str = "x-bucketgate-session";
const MAX_CALL: usize = 128 << 10;

const SCRIPT: &str = "text/javascript; charset=utf-8";
const FILES: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("web/index.html")),
    ("/console.css", "text/css; charset=utf-8", include_str!("web/console.css")),
    ("/icon.svg", "image/svg+xml", include_str!("web/icon.svg")),
    ("/main.js", SCRIPT, include_str!("web/main.js")),
    ("/common.js", SCRIPT, include_str!("web/common.js")),
    ("/files.js", SCRIPT, include_str!("web/files.js")),
    ("/upload.js", SCRIPT, include_str!("web/upload.js")),
    ("/policy.js", SCRIPT, include_str!("web/policy.js")),
    ("/activity.js", SCRIPT, include_str!("web/activity.js")),
];

/// The operations that the page has a use for. None of them answers with a stored byte.
const OPERATIONS: [Op; 11] = [
    Op::CreateBucket,
    Op::ListObjectsV2,
    Op::PutObject,
    Op::DeleteObject,
    Op::CreateMultipartUpload,
    Op::UploadPart,
    Op::CompleteMultipartUpload,
    Op::AbortMultipartUpload,
    Op::GetBucketPolicy,
    Op::PutBucketPolicy,
    Op::DeleteBucketPolicy,
];

pub fn is_for_us(target: &str) -> bool {
    target.strip_prefix("/console").is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

pub(super) fn protect(response: &mut Response) {
    let policy = match response.header_value("Content-Type") {
        Some(kind) if kind == FILES[0].1 => {
            "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; \
             form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'; \
             trusted-types xml"
        }
        _ => "default-src 'none'; sandbox allow-downloads",
    };
    response.header("Content-Security-Policy", policy);
    response.header("X-Content-Type-Options", "nosniff");
    response.header("Cross-Origin-Resource-Policy", "same-origin");
    response.header("Referrer-Policy", "no-referrer");
    if response.header_value("Cache-Control").is_none() {
        response.header("Cache-Control", "no-store");
    }
}

pub(super) async fn handle(
    scene: &Scene<'_>,
    request: &Request<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    let head = Head::new(request.method, request.target, scene.origin.host, request.headers)?;
    let path = head.path.strip_prefix("/console").unwrap_or_default();
    if matches!(*head.method, Method::GET | Method::HEAD) {
        if path.is_empty() {
            let mut response = Response::new(308);
            response.header("Location", "console/");
            return Ok(response);
        } else if let Some((_, kind, text)) = FILES.iter().find(|(name, ..)| *name == path) {
            return Ok(Response::text(200, kind, (*text).to_owned()));
        } else if path == "/download" {
            return download(scene, &head, record).await;
        }
    }
    if head.header("sec-fetch-site").is_some_and(|site| site != "same-origin") {
        return Err(Code::AccessDenied.with("The console answers only its own page."));
    }
    if (head.method, path) == (&Method::POST, "/api/sign-in") {
        return sign_in(scene, read(body).await?, record);
    }
    let (credential, Pass::Session) = Pass::open(scene, head.header(SESSION))? else {
        return Err(Code::InvalidToken.into());
    };
    if let Some(bucket) = path.strip_prefix("/s3/") {
        // The key is a parameter because a browser would resolve the dots in a path.
        let key = head.query.get("key").map(ObjectKey::new).transpose()?;
        let address = Address::new(Some(BucketName::new(&uri::decode(bucket)?)?), key);
        let op = Some(route::find(&head, address.target())?).filter(|op| OPERATIONS.contains(op));
        return act(scene, (op.ok_or(Code::MethodNotAllowed)?, &head, &address), credential, body, record)
            .await;
    }
    let (signed, trace) = (signed(scene), Trace::default());
    let facts = scene.facts(Op::ListBuckets, &head, Some(&signed));
    let requester = scene.requester(Some(&credential.identity), &facts, &trace);
    scene.service.limits.admit(Some(credential.identity.account.id), None)?;
    let answer = match (head.method.as_str(), path) {
        ("GET", "/api/session") => answers::session(&requester, &credential),
        ("GET", "/api/buckets") => answers::buckets(&requester).await?,
        ("GET", "/api/usage") => answers::usage(&requester).await?,
        ("POST", "/api/validate") => answers::validate(read(body).await?),
        ("POST", "/api/explain") => answers::explain(&requester, read(body).await?).await?,
        ("POST", "/api/share") => answers::share(&requester, &credential, read(body).await?).await?,
        ("POST", "/api/ticket") => {
            let object: answers::Named = read(body).await?;
            object.admit_reading(&requester).await?;
            json!({"url": format!("download?{TICKET}={}", uri::encode(&Pass::Download(object).seal(scene, &credential)?))})
        }
        _ => return Err(Code::MethodNotAllowed.into()),
    };
    Ok(Response::text(200, "application/json", answer.to_string()))
}

async fn read<T: DeserializeOwned>(body: &mut dyn ByteStream) -> Result<T> {
    // serde's own message could quote a secret.
    serde_json::from_slice(&stream::collect(body, MAX_CALL).await?)
        .map_err(|_| Code::InvalidRequest.with("The body is not the JSON that this call takes."))
}

#[derive(Deserialize)]
struct SignIn {
    key: KeyPair,
}

fn sign_in(scene: &Scene<'_>, SignIn { key }: SignIn, record: &mut Record) -> Result<Response> {
    record.count_after_all();
    let credential = scene.verifier().verify_pair(&key)?;
    record.caller = Some(credential.identity.clone());
    let session = Pass::Session.seal(scene, &credential)?;
    Ok(Response::text(200, "application/json", json!({"session": session}).to_string()))
}

/// To a policy, the console is a client that signs each request in its header with Version 4.
fn signed(scene: &Scene<'_>) -> Signed {
    Signed { version: sigv4::ALGORITHM, place: "REST-HEADER", time: Some(scene.now) }
}

/// Runs an operation of the API, which is logged and charged as any other.
async fn act(
    scene: &Scene<'_>,
    (op, head, address): (Op, &Head<'_>, &Address),
    credential: Arc<Credential>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    record.count_after_all();
    (record.op, record.bucket, record.key) = (Some(op), address.bucket.clone(), address.key.clone());
    if address.bucket.as_ref().is_some_and(|name| scene.service.config.redirects.contains_key(name)) {
        return Err(Code::PermanentRedirect.with("This bucket lives at another gateway."));
    }
    let proof = Proof { signer: Some((credential, signed(scene))), payload: PayloadRule::Unchecked };
    scene.call((op, head, address), proof, None, body, record).await
}

async fn download(scene: &Scene<'_>, sent: &Head<'_>, record: &mut Record) -> Result<Response> {
    let (credential, Pass::Download(object)) = Pass::open(scene, sent.query.get(TICKET))? else {
        return Err(Code::InvalidToken.into());
    };
    let (bucket, key) = object.names()?;
    let name = uri::encode(key.rsplit('/').next().unwrap_or_default());
    let target = format!(
        "/?response-content-type=application/octet-stream&response-cache-control=no-store\
         &response-content-disposition={}",
        uri::encode(&format!("attachment; filename*=UTF-8''{name}"))
    );
    let head = Head::new(sent.method, &target, sent.host, sent.sent)?;
    let address = Address::new(Some(bucket), Some(key));
    act(scene, (Op::GetObject, &head, &address), credential, &mut Bytes::new(), record).await
}
