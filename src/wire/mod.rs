//! Turns a request into a call on `ops`, and its result or error back into bytes. It never touches storage.

mod address;
pub mod console;
mod cors;
mod facts;
mod form;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzz;
mod params;
mod proxy;
mod report;
mod response;
mod rest;
mod route;
mod soap;
mod sts;
pub mod torrent;
mod transform;
mod website;

use std::sync::Arc;

use http::{HeaderMap, Method};

use self::address::Address;
use self::facts::HttpFacts;
use self::form::Form;
use self::proxy::Origin;
pub use self::response::{Body, Response};
use self::rest::{Call, PostedForm};
use crate::config::Elsewhere;
use crate::model::provenance::RequestId;

use crate::auth::{Payload, Proof, Signed, Verifier};
use crate::catalog::{Identity, Snapshot};

use crate::model::head::Head;
use crate::model::operation::{Op, Target};
use crate::model::stream::ByteStream;
use crate::model::time::Timestamp;
use crate::model::{Code, ObjectKey, Result};
use crate::ops::{Requester, Service, Trace};
use crate::record::Record;

/// A request as the server read it.
pub struct Request<'a> {
    pub method: &'a Method,
    /// The path and query as sent.
    pub target: &'a str,
    pub version: &'static str,
    pub host: &'a str,
    /// Whether it came over TLS.
    pub secure: bool,
    /// Whether it came to the admin port, where only the console is served.
    pub for_console: bool,
    pub headers: &'a HeaderMap,
}

/// What every front end starts from.
struct Scene<'a> {
    service: &'a Arc<Service>,
    catalog: &'a Snapshot,
    origin: Origin<'a>,
    id: RequestId,
    now: Timestamp,
}

pub async fn handle(
    service: &Arc<Service>,
    request: &Request<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Response {
    let (catalog, origin) = (service.catalog.snapshot(), Origin::of(&service.config, request, record.client));
    record.client = origin.client;
    let scene = Scene { service, catalog: &catalog, origin, id: record.id, now: record.time };
    let mut response = match scene.attempt(request, body, record).await {
        Ok(response) => response,
        Err(mut error) => {
            Box::pin(scene.charge_failure(&error, record)).await;
            if let Some(bucket) = record
                .bucket
                .as_ref()
                .filter(|_| error.code() == Code::NoSuchBucket && error.details().is_empty())
            {
                error = error.detail("BucketName", bucket);
            }
            Response::failure(error, record)
        }
    };
    scene.report(request, &mut response, record).await;
    if request.for_console {
        console::protect(&mut response);
    }
    response
}

/// Sends a request on to the gateway where its bucket lives.
fn redirect(elsewhere: &Elsewhere, address: &Address, target: &str, record: &mut Record) -> Response {
    let code = if elsewhere.permanent { Code::PermanentRedirect } else { Code::TemporaryRedirect };
    let mut error = code
        .error()
        .detail("Endpoint", &elsewhere.endpoint.host)
        .detail("Bucket", address.bucket.as_deref().unwrap_or(""));
    if let Some(region) = &elsewhere.region {
        error = error.detail("Region", region);
    }
    let mut response = Response::failure(error, record);
    let bucket = address.host_bucket().map(|bucket| format!("/{bucket}")).unwrap_or_default();
    response.display("Location", format_args!("{}{bucket}{target}", elsewhere.endpoint));
    response
}

impl<'a> Scene<'a> {
    async fn attempt(
        &self,
        request: &Request<'_>,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Result<Response> {
        self.service.catalog.check_fresh()?;
        if request.for_console {
            return Box::pin(console::handle(self, request, body, record)).await;
        }
        if self.service.config.torrent.is_some()
            && request.method == Method::GET
            && let Some(announce) = torrent::announce_in(request.target)
        {
            return Ok(Box::pin(torrent::track(self, announce, record)).await);
        }
        let head = Head::new(request.method, request.target, self.origin.host, request.headers)?;
        if head.path == transform::PATH
            && head.method == Method::POST
            && !head.query.has("uploads")
            && !head.query.has("uploadId")
        {
            return Box::pin(transform::answer(self, &head, body, record)).await;
        }
        let address = Address::of(self.service, self.catalog, &head).await?;
        if self.service.config.soap && address.host_bucket().is_none() && soap::is_for_us(&head) {
            return Ok(Box::pin(soap::handle(self, &head, body, record)).await);
        }
        if address.target() == Target::Service && (head.method == Method::POST || head.query.has("Action")) {
            return Ok(Box::pin(sts::handle(self, &head, body, record)).await);
        }
        (record.bucket, record.key) = (address.bucket.clone(), address.key.clone());
        if let Some(elsewhere) =
            address.bucket.as_ref().and_then(|name| self.service.config.redirects.get(name))
        {
            return Ok(redirect(elsewhere, &address, request.target, record));
        }
        if let Some(settings) =
            address.bucket.as_ref().and_then(|name| self.service.config.transforms.get(name))
        {
            return Box::pin(transform::handle(self, &head, &address, settings, record)).await;
        }
        if let Some(name) = address.bucket.as_ref().filter(|_| head.method == Method::OPTIONS) {
            record.op = Some(Op::PreflightRequest);
            let bucket =
                Box::pin(self.service.existing(self.catalog, name)).await?.ok_or(Code::NoSuchBucket)?;
            return cors::preflight(bucket.settings.cors.as_ref(), head.sent);
        }
        if address.website {
            record.website = true;
            return Ok(Box::pin(website::handle(self, &head, &address, record)).await);
        }
        let op = route::find(&head, address.target())?;
        record.op = Some(op);
        if op == Op::PostObject {
            return Box::pin(self.post(&head, address, body, record)).await;
        }
        let proof = self.verifier().verify(&head, address.host_bucket())?;
        self.call((op, &head, &address), proof, None, body, record).await
    }

    /// A form says in its fields what a PUT says in its head, and from there on is treated as one.
    async fn post(
        &self,
        real: &Head<'_>,
        mut address: Address,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Result<Response> {
        let (fields, mut file) = Form::open(real, body).await?;
        address.key = Some(ObjectKey::new(fields.require("key")?)?);
        record.key.clone_from(&address.key);
        let (proof, sizes) = self.verifier().verify_form(&fields, address.bucket()?)?;
        let headers = form::as_headers(&fields, real)?;
        let head = Head::new(real.method, real.path, real.host, &headers)?;
        self.call(
            (Op::PostObject, &head, &address),
            proof,
            Some(&PostedForm { fields, sizes }),
            &mut file,
            record,
        )
        .await
    }

    async fn call(
        &self,
        (op, head, address): (Op, &Head<'_>, &Address),
        proof: Proof,
        form: Option<&PostedForm>,
        body: &mut dyn ByteStream,
        record: &mut Record,
    ) -> Result<Response> {
        let (identity, signed) =
            proof.signer.as_ref().map(|(credential, signed)| (&credential.identity, signed)).unzip();
        (record.caller, record.signed) = (identity.cloned(), signed.copied());
        self.service.limits.admit(identity.map(|caller| caller.account.id), address.bucket.as_ref())?;
        let (facts, trace) = (self.facts(op, head, signed), Trace::default());
        let requester = self.requester(identity, &facts, &trace);
        let call = Call {
            op,
            head,
            address,
            origin: &self.origin,
            requester,
            chunked: proof.payload.is_chunked(),
            form,
            credential: proof.signer.as_ref().map(|(credential, _)| &**credential),
        };
        let mut answer = rest::dispatch(&call, &mut Payload { wire: body, rule: proof.payload }).await;
        record.cache = trace.cache.get().copied();
        record.tags = trace.tags.get().cloned().unwrap_or_default();
        (record.object, record.also) = (trace.object.get().cloned(), std::mem::take(&mut *trace.also.lock()));
        record.payer = trace.charge.get().map(|(payer, _)| *payer);
        if let (Ok(response), Some((_, true))) = (&mut answer, trace.charge.get()) {
            response.header("x-amz-request-charged", "requester");
        }
        answer
    }

    fn verifier(&self) -> Verifier<'_> {
        Verifier { config: &self.service.config, catalog: self.catalog, now: self.now, sts_body: None }
    }

    fn facts<'f>(&'f self, op: Op, head: &'f Head<'f>, signed: Option<&'f Signed>) -> HttpFacts<'f> {
        HttpFacts {
            op,
            head,
            origin: &self.origin,
            signed,
            region: self.service.config.region(),
            now: self.now,
        }
    }

    fn requester<'r>(
        &self,
        identity: Option<&'r Arc<Identity>>,
        facts: &'r HttpFacts<'r>,
        trace: &'r Trace,
    ) -> Requester<'r>
    where
        'a: 'r,
    {
        // Only the few requests with such headers pay for looking them up.
        let named = |wanted: &str| {
            facts
                .head
                .headers
                .keys()
                .find(|name| name.as_str() == wanted)
                .and_then(|name| facts.head.header(name))
        };
        Requester {
            service: self.service,
            catalog: self.catalog,
            id: self.id,
            identity,
            facts,
            offers_to_pay: named("x-amz-request-payer")
                .is_some_and(|payer| payer.eq_ignore_ascii_case("requester")),
            expected_owner: named("x-amz-expected-bucket-owner"),
            trace,
        }
    }
}
