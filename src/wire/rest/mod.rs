//! The REST API, one file for each family of operations. A handler gets its permit, reads its input, calls
//! `ops` and writes the answer.

mod acl;
mod bucket;
mod copy;
mod delete;
mod encryption;
mod features;
mod list;
mod multipart;
mod read;
mod reports;
mod rules;
#[cfg(feature = "select")]
mod select;
mod storage;
mod tagging;
mod versioning;
mod write;

use std::sync::Arc;

use serde::de::DeserializeOwned;

pub use self::versioning::retention_fact;
pub use self::write::PostedForm;
use super::address::Address;
use super::proxy::Origin;
use super::{Response, params};
use crate::access::{Permit, Place};
use crate::backend::{Object, Want};
use crate::catalog::{Bucket, Credential};
use crate::model::action::Action;
use crate::model::checksum::{Checksum, ChecksumType};
use crate::model::head::Head;
use crate::model::identity::AccountId;
use crate::model::multipart::PendingUpload;
use crate::model::operation::Op;
use crate::model::stream::{self, ByteStream};
use crate::model::upload::{Claims, Upload};
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result};
use crate::ops::{Requester, Service};

/// The limit on a configuration document.
const MAX_DOCUMENT: usize = 256 << 10;

/// A request that has been routed and authenticated.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    pub op: Op,
    pub head: &'a Head<'a>,
    pub address: &'a Address,
    pub origin: &'a Origin<'a>,
    pub requester: Requester<'a>,
    /// Whether the body is `aws-chunked`.
    pub chunked: bool,
    pub form: Option<&'a PostedForm>,
    pub credential: Option<&'a Credential>,
}

pub async fn dispatch(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let makes = matches!(call.op, Op::PutObject | Op::CopyObject | Op::CreateMultipartUpload);
    if makes && call.version().is_some() {
        return Err(Code::InvalidArgument.with("This operation does not accept a version-id."));
    }
    bucket::check_offered(call)?;
    match call.op {
        Op::GetObject | Op::HeadObject => read::object(call).await,
        // Boxed, so that the futures of rarer operations do not make a read's large.
        _ => Box::pin(dispatch_other(call, body)).await,
    }
}

async fn dispatch_other(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    match call.op {
        Op::ListBuckets | Op::ListDirectoryBuckets => bucket::list(call).await,
        Op::CreateBucket => bucket::create(call, body).await,
        Op::HeadBucket => bucket::head(call).await,
        Op::DeleteBucket => bucket::delete(call).await,
        Op::GetBucketLocation => bucket::location(call).await,
        Op::GetBucketVersioning => versioning::state(call).await,
        Op::PutBucketVersioning => versioning::set_state(call, body).await,
        Op::GetObjectLockConfiguration => versioning::lock(call).await,
        Op::PutObjectLockConfiguration => versioning::set_lock(call, body).await,
        Op::GetObjectRetention => versioning::retention(call).await,
        Op::PutObjectRetention => versioning::set_retention(call, body).await,
        Op::GetObjectLegalHold => versioning::legal_hold(call).await,
        Op::PutObjectLegalHold => versioning::set_legal_hold(call, body).await,
        Op::GetBucketCors => features::cors(call).await,
        Op::PutBucketCors | Op::DeleteBucketCors => features::set_cors(call, body).await,
        Op::GetBucketWebsite => features::website(call).await,
        Op::PutBucketWebsite | Op::DeleteBucketWebsite => features::set_website(call, body).await,
        Op::GetBucketLifecycleConfiguration => features::lifecycle(call).await,
        Op::PutBucketLifecycleConfiguration | Op::DeleteBucketLifecycle => {
            features::set_lifecycle(call, body).await
        }
        Op::GetBucketNotificationConfiguration => features::notifications(call).await,
        Op::PutBucketNotificationConfiguration => features::set_notifications(call, body).await,
        Op::GetBucketLogging => features::logging(call).await,
        Op::PutBucketLogging => features::set_logging(call, body).await,
        Op::ListObjects => list::objects(call).await,
        Op::ListObjectsV2 => list::objects_v2(call).await,
        Op::ListObjectVersions => list::versions(call).await,
        Op::ListMultipartUploads => list::uploads(call).await,
        Op::DeleteObjects => delete::many(call, body).await,
        Op::GetObject | Op::HeadObject => read::object(call).await,
        Op::GetObjectAttributes => read::attributes(call).await,
        Op::PutObject | Op::PostObject => write::object(call, body).await,
        Op::CopyObject => copy::object(call).await,
        Op::DeleteObject => delete::one(call).await,
        Op::CreateMultipartUpload => multipart::create(call).await,
        Op::UploadPart => write::part(call, body).await,
        Op::UploadPartCopy => copy::part(call).await,
        Op::CompleteMultipartUpload => multipart::complete(call, body).await,
        Op::AbortMultipartUpload => multipart::abort(call).await,
        Op::ListParts => multipart::parts(call).await,
        Op::GetBucketAcl => acl::of_bucket(call).await,
        Op::PutBucketAcl => acl::set_on_bucket(call, body).await,
        Op::GetObjectAcl => acl::of_object(call).await,
        Op::PutObjectAcl => acl::set_on_object(call, body).await,
        Op::GetBucketTagging => tagging::of_bucket(call).await,
        Op::PutBucketTagging | Op::DeleteBucketTagging => tagging::set_on_bucket(call, body).await,
        Op::GetObjectTagging => tagging::of_object(call).await,
        Op::PutObjectTagging | Op::DeleteObjectTagging => tagging::set_on_object(call, body).await,
        Op::GetBucketPolicy => rules::policy(call).await,
        Op::PutBucketPolicy | Op::DeleteBucketPolicy => rules::set_policy(call, body).await,
        Op::GetBucketPolicyStatus => rules::policy_status(call).await,
        Op::GetPublicAccessBlock => rules::public_access_block(call).await,
        Op::PutPublicAccessBlock | Op::DeletePublicAccessBlock => {
            rules::set_public_access_block(call, body).await
        }
        Op::GetBucketOwnershipControls => rules::ownership(call).await,
        Op::PutBucketOwnershipControls | Op::DeleteBucketOwnershipControls => {
            rules::set_ownership(call, body).await
        }
        Op::GetBucketRequestPayment => rules::payer(call).await,
        Op::PutBucketRequestPayment => rules::set_payer(call, body).await,
        Op::GetObjectTorrent => super::torrent::file(call).await,
        Op::GetBucketAnalyticsConfiguration
        | Op::ListBucketAnalyticsConfigurations
        | Op::PutBucketAnalyticsConfiguration
        | Op::DeleteBucketAnalyticsConfiguration => {
            reports::named(call, body, |settings| &mut settings.analytics).await
        }
        Op::GetBucketIntelligentTieringConfiguration
        | Op::ListBucketIntelligentTieringConfigurations
        | Op::PutBucketIntelligentTieringConfiguration
        | Op::DeleteBucketIntelligentTieringConfiguration => {
            reports::named(call, body, |settings| &mut settings.tiering).await
        }
        Op::GetBucketInventoryConfiguration
        | Op::ListBucketInventoryConfigurations
        | Op::PutBucketInventoryConfiguration
        | Op::DeleteBucketInventoryConfiguration => {
            reports::named(call, body, |settings| &mut settings.inventories).await
        }
        Op::GetBucketMetricsConfiguration
        | Op::ListBucketMetricsConfigurations
        | Op::PutBucketMetricsConfiguration
        | Op::DeleteBucketMetricsConfiguration => {
            reports::named(call, body, |settings| &mut settings.metrics).await
        }
        Op::GetBucketEncryption => encryption::default(call).await,
        Op::PutBucketEncryption | Op::DeleteBucketEncryption => encryption::set_default(call, body).await,
        Op::GetBucketReplication => storage::replication(call).await,
        Op::PutBucketReplication | Op::DeleteBucketReplication => storage::set_replication(call, body).await,
        Op::GetBucketAccelerateConfiguration => storage::acceleration(call).await,
        Op::PutBucketAccelerateConfiguration => storage::set_acceleration(call, body).await,
        Op::RestoreObject => storage::restore(call, body).await,
        Op::GetBucketMetadataTableConfiguration => reports::table(call).await,
        Op::CreateBucketMetadataTableConfiguration | Op::DeleteBucketMetadataTableConfiguration => {
            reports::set_table(call, body).await
        }
        #[cfg(feature = "select")]
        Op::SelectObjectContent => select::content(call, body).await,
        #[cfg(not(feature = "select"))]
        Op::SelectObjectContent => Err(crate::model::S3Error::not_implemented("Select, in this build,")),
        Op::CreateSession => bucket::session(call).await,
        Op::PurgeCache => bucket::purge(call).await,
        Op::PreflightRequest
        | Op::WriteGetObjectResponse
        | Op::AssumeRole
        | Op::GetSessionToken
        | Op::GetCallerIdentity => Err(Code::MethodNotAllowed.into()),
    }
}

impl Call<'_> {
    fn service(&self) -> &Arc<Service> {
        self.requester.service
    }

    fn query(&self, name: &str) -> Option<&str> {
        self.head.query.get(name)
    }

    fn version(&self) -> Option<&str> {
        self.query("versionId")
    }

    fn flag(&self, header: &str) -> bool {
        self.head.header(header).is_some_and(|value| value.eq_ignore_ascii_case("true"))
    }

    fn upload_id(&self) -> &str {
        self.query("uploadId").unwrap_or_default()
    }

    fn action(&self) -> Action {
        let action = self.op.row().action;
        if self.version().is_some() { action.versioned() } else { action }
    }

    /// Refuses what we would not do, once the caller has been allowed to ask for it.
    fn buildable<T>(&self, admitted: T) -> Result<T> {
        params::refuse_unbuilt(self.head.headers.keys().map(|name| name.as_str())).map(|()| admitted)
    }

    async fn bucket(&self) -> Result<Permit<Arc<Bucket>>> {
        self.requester.bucket(self.action(), self.address.bucket()?).await
    }

    async fn place(&self) -> Result<Permit<Place>> {
        self.buildable(
            self.requester
                .place(self.action(), self.address.bucket()?, self.address.key()?, self.version())
                .await?,
        )
    }

    pub async fn object(&self, want: Want<'_>) -> Result<(Permit<Place>, Object)> {
        self.buildable(
            self.requester
                .object(self.action(), self.address.bucket()?, self.address.key()?, self.version(), want)
                .await?,
        )
    }

    async fn upload(&self) -> Result<(Permit<Place>, Result<PendingUpload>)> {
        self.buildable(
            self.requester
                .upload(self.action(), self.address.bucket()?, self.address.key()?, self.upload_id())
                .await?,
        )
    }

    /// The body of a request that carries a configuration.
    async fn document(&self, body: &mut dyn ByteStream) -> Result<Vec<u8>> {
        document(body, self.claims()?, MAX_DOCUMENT).await
    }

    /// The configuration that a PUT sets, or `None` for a DELETE, and the status that answers either.
    async fn setting<T: DeserializeOwned>(
        &self,
        body: &mut dyn ByteStream,
        root: &str,
    ) -> Result<(u16, Option<T>)> {
        if self.head.method == http::Method::DELETE {
            return Ok((204, None));
        }
        Ok((200, Some(xml::parse(&self.document(body).await?, &[root])?)))
    }

    pub fn url_of(&self, key: &str) -> String {
        format!("{}://{}{}", self.origin.scheme(), self.origin.host, self.address.path_to(key))
    }

    fn claims(&self) -> Result<Claims> {
        params::claims(self.head, self.chunked)
    }

    /// Writes an account as the element `name`.
    fn write_account(&self, xml: &mut Xml, name: &'static str, id: AccountId) {
        xml.element(name, |xml| self.describe_account(xml, id));
    }

    fn describe_account(&self, xml: &mut Xml, id: AccountId) {
        match self.requester.catalog.directory.account(id) {
            Some(account) => xml.text("ID", &account.canonical_id).text("DisplayName", &account.name),
            None => xml.text("ID", id),
        };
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
fn checksum_headers(response: &mut Response, checksum: Option<Checksum>, of_object: Option<ChecksumType>) {
    let Some(checksum) = checksum else { return };
    response.header(checksum.algorithm.header(), &checksum.text());
    if let Some(of_object) = of_object {
        response.header("x-amz-checksum-type", of_object.name());
    }
}

fn checksum_element(xml: &mut Xml, checksum: Option<Checksum>) {
    if let Some(checksum) = checksum {
        xml.text(checksum.algorithm.element(), checksum.text());
    }
}
