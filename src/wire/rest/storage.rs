//! Where objects are kept: replication, restoring from an archive, and acceleration.

use serde::{Deserialize, Serialize};

use super::{Call, features};
use crate::backend::Want;
use crate::model::object::{Attributes, StorageClass};
use crate::model::settings::Acceleration;
use crate::model::settings::tiering::tier_name;
use crate::model::stream::ByteStream;
use crate::model::time::{Timestamp, http_date};
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result, S3Error};
use crate::ops::{self, replication, tiering};
use crate::wire::Response;

const REPLICATION: &str = "ReplicationConfiguration";
const ACCELERATE: &str = "AccelerateConfiguration";

pub async fn replication(call: &Call<'_>) -> Result<Response> {
    features::document(
        REPLICATION,
        &call.bucket().await?.settings.replication,
        Code::ReplicationConfigurationNotFoundError,
    )
}

pub async fn set_replication(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, wanted) = call.setting(body, REPLICATION).await?;
    replication::configure(call.service(), &permit, wanted).await.map(|()| Response::new(status))
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AccelerateConfiguration {
    #[serde(skip_serializing_if = "Option::is_none")]
    status: Option<Acceleration>,
}

pub async fn acceleration(call: &Call<'_>) -> Result<Response> {
    Xml::serialized(ACCELERATE, &AccelerateConfiguration { status: call.bucket().await?.settings.accelerate })
        .map(Response::xml)
}

pub async fn set_acceleration(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let wanted: AccelerateConfiguration = xml::parse(&call.document(body).await?, &[ACCELERATE])?;
    let status = wanted.status.ok_or_else(|| xml::malformed("it needs a Status"))?;
    ops::features::set_acceleration(call.service(), &permit, status).await.map(|()| Response::new(200))
}

/// Every tier of retrieval is met, since a restore takes no time.
#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RestoreRequest {
    days: Option<u32>,
    #[serde(alias = "OutputLocation")]
    select_parameters: Option<serde::de::IgnoredAny>,
}

pub async fn restore(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let (permit, object) = call.object(Want::default()).await?;
    let request = match call.document(body).await?.trim_ascii() {
        [] => RestoreRequest::default(),
        text => xml::parse(text, &["RestoreRequest"])?,
    };
    if request.select_parameters.is_some() {
        return Err(S3Error::not_implemented("A restore with a query or an output location"));
    }
    let begun = tiering::restore(call.service(), &permit, &object.info, request.days).await?;
    Ok(Response::new(if begun { 202 } else { 200 }))
}

/// Tells of an object's class, its restore and its replicas.
pub fn write(response: &mut Response, attributes: &Attributes) {
    if attributes.storage_class != StorageClass::default() {
        response.header("x-amz-storage-class", attributes.storage_class.name());
    }
    if let Some(end) = attributes.restored_until.filter(|end| *end > Timestamp::now()) {
        response.display(
            "x-amz-restore",
            format_args!("ongoing-request=\"false\", expiry-date=\"{}\"", http_date(end)),
        );
    }
    attributes.sunk_to.iter().for_each(|class| response.header("x-amz-archive-status", tier_name(*class)));
    attributes
        .replication
        .iter()
        .for_each(|status| response.header("x-amz-replication-status", status.name()));
}
