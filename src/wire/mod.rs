//! Turns a request into a call on `ops`, and its result or error back into bytes. It never touches storage.

mod address;
mod params;
mod proxy;
mod response;
mod rest;
mod route;
mod xml;

use std::sync::Arc;

use http::{HeaderMap, Method};

use self::address::Address;
use self::proxy::Origin;
pub use self::response::{Body, Response};
use self::rest::Call;
use crate::auth::{Payload, Verifier};
use crate::model::head::Head;
use crate::model::stream::ByteStream;
use crate::model::{Code, Result};
use crate::ops::{Requester, Service};
use crate::record::Record;

/// A request as the server read it.
pub struct Request<'a> {
    pub method: &'a Method,
    /// The path and query as sent.
    pub target: &'a str,
    pub host: &'a str,
    pub headers: &'a HeaderMap,
}

pub async fn handle(
    service: &Arc<Service>,
    request: &Request<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Response {
    match attempt(service, request, body, record).await {
        Ok(response) => response,
        Err(error) => Response::failure(error, record),
    }
}

async fn attempt(
    service: &Arc<Service>,
    request: &Request<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    let (config, catalog) = (&*service.config, service.catalog.snapshot());
    let origin = Origin::of(config, request, record.client);
    record.client = origin.client;
    let head = Head::new(request.method, request.target, origin.host, request.headers)?;
    let address = Address::of(service, &catalog, &head).await?;
    (record.bucket, record.key) = (address.bucket.clone(), address.key.clone());
    let op = route::find(&head, address.target())?;
    record.op = Some(op);

    let proof =
        Verifier { config, catalog: &catalog, now: record.time }.verify(&head, address.host_bucket())?;
    record.caller.clone_from(&proof.identity);
    let requester = Requester { service, catalog: &catalog, identity: proof.identity };
    let chunked = proof.payload.is_chunked();
    let call =
        Call { op, head: &head, address: &address, origin: &origin, requester, chunked, id: record.id };
    rest::dispatch(&call, &mut Payload { wire: body, rule: proof.payload }).await.map_err(|error| {
        match &address.bucket {
            Some(bucket) if error.code() == Code::NoSuchBucket && error.details().is_empty() => {
                error.detail("BucketName", bucket)
            }
            _ => error,
        }
    })
}
