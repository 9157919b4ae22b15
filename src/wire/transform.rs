//! Reading objects through a webhook, as with Amazon's Object Lambda.
//!
//! A GET under a transform's name is decided as a GET of the object. The webhook is told, fetches the original from a
//! URL that works for that while, and answers with WriteGetObjectResponse, whose body streams to the waiting client.

use std::collections::BTreeMap;

use async_trait::async_trait;
use bytes::Bytes;
use http::header::{CONTENT_LENGTH, RANGE};
use http::{HeaderMap, Method};
use parking_lot::Mutex;
use serde_json::json;
use tokio::sync::{mpsc, oneshot};

use super::address::Address;
use super::{Body, Response, Scene, params};
use crate::auth::{Payload, PayloadRule, Proof, Signer};
use crate::config::Transform;
use crate::model::head::Head;
use crate::model::identity::AccountId;
use crate::model::operation::Op;
use crate::model::stream::ByteStream;
use crate::model::xml::Xml;
use crate::model::{BucketName, Code, ObjectKey, Result, S3Error, random_bytes, uri};
use crate::ops::Trace;
use crate::record::Record;

pub const PATH: &str = "/WriteGetObjectResponse";
/// The query parameter of the URL of the original.
pub const INPUT: &str = "x-transform-input";

struct Waiting {
    signer: Option<Signer>,
    bucket: BucketName,
    key: ObjectKey,
    answerer: AccountId,
    client: Option<oneshot::Sender<Response>>,
}

/// By token. Each belongs to a request in flight, so their limit is these' too.
static WAITING: Mutex<BTreeMap<String, Waiting>> = Mutex::new(BTreeMap::new());

struct Ticket(String);

impl Drop for Ticket {
    fn drop(&mut self) {
        WAITING.lock().remove(&self.0);
    }
}

fn no_such_request() -> S3Error {
    Code::ValidationError.with("No request is waiting for this token at this gateway.")
}

/// A request under a transform's name.
pub async fn handle(
    scene: &Scene<'_>,
    head: &Head<'_>,
    address: &Address,
    transform: &Transform,
    record: &mut Record,
) -> Result<Response> {
    if super::route::find(head, address.target())? != Op::GetObject || head.query.has("versionId") {
        return Err(Code::MethodNotAllowed.with("A transform serves only GetObject, of the current version."));
    }
    let (alias, mut headers) = (address.bucket()?, HeaderMap::new());
    record.op = Some(Op::GetObject);
    let scene = &Scene {
        origin: super::Origin { via: Some("s3-object-lambda.amazonaws.com"), ..scene.origin },
        ..*scene
    };
    let (signer, bucket, key) = match head.query.get(INPUT) {
        Some(token) => {
            headers.extend(head.sent.get(RANGE).map(|range| (RANGE, range.clone())));
            WAITING
                .lock()
                .get(token)
                .map(|waiting| (waiting.signer.clone(), waiting.bucket.clone(), waiting.key.clone()))
                .ok_or(Code::AccessDenied)?
        }
        None => (
            scene.verifier().verify(head, address.host_bucket())?.signer,
            transform.bucket.clone(),
            address.key()?.clone(),
        ),
    };
    let (original, proof) = (
        Address::new(Some(bucket.clone()), Some(key.clone())),
        Proof { signer: signer.clone(), payload: PayloadRule::Unchecked },
    );
    record.bucket = Some(bucket.clone());
    if head.query.has(INPUT) {
        return scene
            .call(
                (Op::GetObject, &Head::new(&Method::GET, "/", head.host, &headers)?, &original),
                proof,
                None,
                &mut Bytes::new(),
                record,
            )
            .await;
    }
    let mut plain = head.sent.clone();
    plain.remove(RANGE);
    let (look, mut nothing) = (Head::new(&Method::HEAD, "/", head.host, &plain)?, Bytes::new());
    match scene.call((Op::HeadObject, &look, &original), proof, None, &mut nothing, record).await? {
        unchanged if unchanged.status == 304 => return Ok(unchanged),
        _ => {}
    }
    let (ticket, (client, answer)) = (Ticket(hex::encode(random_bytes::<32>()?)), oneshot::channel());
    let is_secret = |name: &str| {
        name == "authorization"
            || name == "cookie"
            || name.ends_with("-token")
            || name.contains("-customer-key")
    };
    let shown = params::header_text(head).filter(|(name, _)| !is_secret(name));
    let query = crate::model::sigv4::canonical_query(
        head.query
            .iter()
            .filter(|(name, _)| !name.to_ascii_lowercase().starts_with("x-amz-") && *name != "Signature"),
    );
    let mark = if query.is_empty() { "" } else { "?" };
    let identity = signer.as_ref().map(|(credential, _)| {
        let identity = &credential.identity;
        json!({"arn": identity.arn, "accountId": identity.account.id, "principalId": identity.user_id})
    });
    let event = json!({
        "xAmzRequestId": scene.id.as_str(),
        "getObjectContext": {
            "inputS3Url": format!("{}/{alias}/{}?{INPUT}={}", transform.callback, uri::encode_path(&key), ticket.0),
            "outputRoute": "gateway",
            "outputToken": ticket.0,
        },
        "configuration": {
            "accessPointArn": format!("arn:aws:s3:::{alias}"),
            "supportingAccessPointArn": format!("arn:aws:s3:::{bucket}"),
            "payload": "",
        },
        "userRequest": {
            "url": format!("{}://{}{}{mark}{query}", scene.origin.scheme(), head.host, head.path),
            "headers": shown.collect::<serde_json::Value>(),
        },
        "userIdentity": identity,
        "protocolVersion": "1.00",
    });
    WAITING.lock().insert(
        ticket.0.clone(),
        Waiting { signer, bucket, key, answerer: transform.account, client: Some(client) },
    );
    let (service, alias, secret) = (scene.service.clone(), alias.clone(), transform.secret.clone());
    // A webhook may answer its own request at once, or only when it has sent all of ours.
    let told =
        tokio::spawn(async move { service.webhooks[&alias].post_signed(&secret, &event.to_string()).await });
    let mut response = tokio::select! {
        biased;
        answer = answer => answer.map_err(S3Error::internal)?,
        Ok(Err(error)) = told => return Err(Code::BadGateway.with("The transforming webhook failed.").because(error)),
        () = tokio::time::sleep(transform.timeout) => return Err(Code::LambdaTimeout.into()),
    };
    // The original stays within reach for as long as the answer streams.
    if let Body::Stream { length, first, rest } =
        std::mem::replace(&mut response.body, Body::Bytes(Bytes::new()))
    {
        response.body = Body::Stream { length, first, rest: Box::new(Ticketed { _ticket: ticket, rest }) };
    }
    Ok(response)
}

struct Ticketed {
    _ticket: Ticket,
    rest: Box<dyn ByteStream>,
}

#[async_trait]
impl ByteStream for Ticketed {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.rest.next().await
    }
}

/// WriteGetObjectResponse
pub async fn answer(
    scene: &Scene<'_>,
    head: &Head<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    let op = Op::WriteGetObjectResponse;
    record.op = Some(op);
    let proof = scene.verifier().verify(head, None)?;
    let (credential, signed) = proof.signer.as_ref().ok_or(Code::AccessDenied)?;
    record.caller = Some(credential.identity.clone());
    scene
        .requester(Some(&credential.identity), &scene.facts(op, head, Some(signed)), &Trace::default())
        .account(op.row().action, None)?;
    let error_code = head.header("x-amz-fwd-error-code");
    let status = params::number("x-amz-fwd-status", head.header("x-amz-fwd-status"))?
        .unwrap_or(if error_code.is_some() { 500 } else { 200 });
    if !matches!(status, 200 | 206 | 304 | 400..=599) {
        return Err(Code::ValidationError.with("The status must be 200, 206, 304 or an error's."));
    }
    let length = params::number(
        "Content-Length",
        head.header(if proof.payload.is_chunked() {
            "x-amz-decoded-content-length"
        } else {
            CONTENT_LENGTH.as_str()
        }),
    )?;
    let client = {
        let mut all = WAITING.lock();
        let waiting = all.get_mut(head.header("x-amz-request-token").unwrap_or(""));
        waiting
            .filter(|waiting| waiting.answerer == credential.identity.account.id)
            .and_then(|waiting| waiting.client.take())
            .ok_or_else(no_such_request)?
    };
    let (pieces, rest) = mpsc::channel(2);
    let mut response = Response::new(status);
    if let Some(code) = error_code {
        let document = Xml::with_attributes("Error", "", |xml| {
            xml.text("Code", code).text("Message", head.header("x-amz-fwd-error-message").unwrap_or(""));
        });
        response.header("Content-Type", "application/xml");
        let first = Bytes::from(document.into_string());
        response.body =
            Body::Stream { length: Some(first.len() as u64), first, rest: Box::new(Bytes::new()) };
        return client.send(response).map(|()| Response::new(200)).map_err(|_| no_such_request());
    }
    for (name, value) in params::header_text(head) {
        let is_ours = |name: &&str| {
            ["content-length", "transfer-encoding", "connection", "x-amz-request-id"].contains(name)
        };
        let forwarded =
            name.strip_prefix("x-amz-fwd-header-").filter(|name| !name.is_empty() && !is_ours(name));
        forwarded
            .or(name.starts_with("x-amz-meta-").then_some(name))
            .into_iter()
            .for_each(|name| response.prefixed("", name, &value));
    }
    response.body = Body::Stream { length, first: Bytes::new(), rest: Box::new(rest) };
    client.send(response).map_err(|_| no_such_request())?;
    // One piece is held back, so that a body that fails its checks never reaches the client whole.
    let (mut body, mut held) = (Payload { wire: body, rule: proof.payload }, None);
    loop {
        let next = body.next().await?;
        let ended = next.is_none();
        for piece in std::mem::replace(&mut held, next).into_iter().map(Some).chain(ended.then_some(None)) {
            if pieces.send(Ok(piece)).await.is_err() && !ended {
                return Err(no_such_request());
            }
        }
        if ended {
            return Ok(Response::new(200));
        }
    }
}
