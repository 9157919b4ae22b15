//! The REST API, one file for each family of operations. A handler gets its permit, reads its input, calls
//! `ops` and writes the answer.

mod bucket;
mod copy;
mod delete;
mod list;
mod multipart;
mod read;
mod write;

use std::sync::Arc;

use super::address::Address;
use super::proxy::Origin;
use super::xml::Xml;
use super::{Response, params};
use crate::access::{Permit, Place};
use crate::backend::Object;
use crate::catalog::Bucket;
use crate::model::checksum::Checksum;
use crate::model::head::Head;
use crate::model::identity::AccountId;
use crate::model::operation::Op;
use crate::model::stream::{self, ByteStream};
use crate::model::upload::{Claims, Upload};
use crate::model::{Result, S3Error};
use crate::ops::{Requester, Service};
use crate::record::RequestId;

/// The limit on a configuration document.
const MAX_DOCUMENT: usize = 256 << 10;

/// A request that has been routed and authenticated.
pub struct Call<'a> {
    pub op: Op,
    pub head: &'a Head<'a>,
    pub address: &'a Address,
    pub origin: &'a Origin<'a>,
    pub requester: Requester<'a>,
    /// Whether the body is `aws-chunked`.
    pub chunked: bool,
    pub id: RequestId,
}

pub async fn dispatch(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    params::refuse_unbuilt(call.head.headers.keys().map(|name| name.as_str()))?;
    if call.head.header("x-amz-acl").is_some_and(|acl| acl != "private") {
        return Err(S3Error::not_implemented("An ACL other than private"));
    }
    if let Some(expected) = call.head.header("x-amz-expected-bucket-owner")
        && call.requester.identity.as_ref().map(|caller| caller.account.id) != AccountId::parse(expected)
    {
        return Err(crate::model::Code::AccessDenied.into());
    }
    params::check_version(call.head.query.get("versionId"))?;
    match call.op {
        Op::GetObject | Op::HeadObject => read::object(call).await,
        // Boxed, so that the futures of rarer operations do not make a read's large.
        _ => Box::pin(dispatch_other(call, body)).await,
    }
}

async fn dispatch_other(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    match call.op {
        Op::ListBuckets => bucket::list(call).await,
        Op::CreateBucket => bucket::create(call, body).await,
        Op::HeadBucket => bucket::head(call).await,
        Op::DeleteBucket => bucket::delete(call).await,
        Op::GetBucketLocation => bucket::location(call).await,
        Op::GetBucketVersioning => bucket::versioning(call).await,
        Op::ListObjects => list::objects(call).await,
        Op::ListObjectsV2 => list::objects_v2(call).await,
        Op::ListObjectVersions => list::versions(call).await,
        Op::ListMultipartUploads => list::uploads(call).await,
        Op::DeleteObjects => delete::many(call, body).await,
        Op::GetObject | Op::HeadObject => read::object(call).await,
        Op::GetObjectAttributes => read::attributes(call).await,
        Op::PutObject => write::object(call, body).await,
        Op::CopyObject => copy::object(call).await,
        Op::DeleteObject => delete::one(call).await,
        Op::CreateMultipartUpload => multipart::create(call).await,
        Op::UploadPart => write::part(call, body).await,
        Op::UploadPartCopy => copy::part(call).await,
        Op::CompleteMultipartUpload => multipart::complete(call, body).await,
        Op::AbortMultipartUpload => multipart::abort(call).await,
        Op::ListParts => multipart::parts(call).await,
    }
}

impl Call<'_> {
    fn service(&self) -> &Arc<Service> {
        self.requester.service
    }

    fn query(&self, name: &str) -> Option<&str> {
        self.head.query.get(name)
    }

    fn upload_id(&self) -> &str {
        self.query("uploadId").unwrap_or_default()
    }

    async fn bucket(&self) -> Result<Permit<Arc<Bucket>>> {
        self.requester.bucket(self.op, self.address.bucket()?).await
    }

    async fn place(&self) -> Result<Permit<Place>> {
        self.requester.place(self.op, self.address.bucket()?, self.address.key()?).await
    }

    async fn object(&self) -> Result<(Permit<Place>, Object)> {
        self.requester.object(self.op, self.address.bucket()?, self.address.key()?).await
    }

    fn claims(&self) -> Result<Claims> {
        params::claims(self.head, self.chunked)
    }

    /// Writes an account as the element `name`.
    fn write_account(&self, xml: &mut Xml, name: &'static str, id: AccountId) {
        xml.element(name, |xml| {
            match self.requester.catalog.account(id) {
                Some(account) => xml.text("ID", &account.canonical_id).text("DisplayName", &account.name),
                None => xml.text("ID", id),
            };
        });
    }
}

/// Reads a whole request document, checked against what the request claims of it.
async fn document(body: &mut dyn ByteStream, claims: Claims, limit: usize) -> Result<Vec<u8>> {
    if claims.length.is_some_and(|length| length > limit as u64) {
        return Err(stream::too_long(limit));
    }
    stream::collect(&mut Upload::new(body, claims)?, limit).await
}

/// The checksum of the bytes in question, with the type of the whole object's.
fn checksum_headers(response: &mut Response, checksum: Option<Checksum>, of_object: Option<Checksum>) {
    let Some(checksum) = checksum else { return };
    response.header(checksum.algorithm.header(), &checksum.text());
    if let Some(of_object) = of_object {
        response.header("x-amz-checksum-type", of_object.kind().name());
    }
}

fn checksum_element(xml: &mut Xml, checksum: Option<Checksum>) {
    if let Some(checksum) = checksum {
        xml.text(checksum.algorithm.element(), checksum.text());
    }
}
