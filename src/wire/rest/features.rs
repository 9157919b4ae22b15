//! A bucket's CORS, website, lifecycle, notification and logging configurations.

use serde::{Deserialize, Serialize};

use super::Call;
use super::acl::{XmlGrant, write_grant};
use crate::model::acl::MAX_GRANTS;
use crate::model::settings::cors::Cors;
use crate::model::settings::logging::{DateSource, Logging};
use crate::model::settings::website::Website;
use crate::model::stream::ByteStream;
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result};
use crate::ops::{features, settings};
use crate::wire::Response;

const CORS: &str = "CORSConfiguration";
const WEBSITE: &str = "WebsiteConfiguration";
const LIFECYCLE: &str = "LifecycleConfiguration";
const NOTIFICATION: &str = "NotificationConfiguration";
const LOGGING: &str = "BucketLoggingStatus";

pub fn document(root: &'static str, setting: &Option<impl Serialize>, missing: Code) -> Result<Response> {
    Xml::serialized(root, setting.as_ref().ok_or(missing)?).map(Response::xml)
}

pub async fn cors(call: &Call<'_>) -> Result<Response> {
    document(CORS, &call.bucket().await?.settings.cors, Code::NoSuchCORSConfiguration)
}

pub async fn set_cors(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, cors) = call.setting::<Cors>(body, CORS).await?;
    cors.iter().try_for_each(Cors::check)?;
    settings::set(call.service(), &permit, |settings| settings.cors = cors)
        .await
        .map(|()| Response::new(status))
}

pub async fn website(call: &Call<'_>) -> Result<Response> {
    document(WEBSITE, &call.bucket().await?.settings.website, Code::NoSuchWebsiteConfiguration)
}

pub async fn set_website(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, website) = call.setting::<Website>(body, WEBSITE).await?;
    website.iter().try_for_each(Website::check)?;
    settings::set(call.service(), &permit, |settings| settings.website = website)
        .await
        .map(|()| Response::new(status))
}

pub async fn lifecycle(call: &Call<'_>) -> Result<Response> {
    document(LIFECYCLE, &call.bucket().await?.settings.lifecycle, Code::NoSuchLifecycleConfiguration)
}

pub async fn set_lifecycle(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, lifecycle) = call.setting(body, LIFECYCLE).await?;
    features::set_lifecycle(call.service(), &permit, lifecycle).await.map(|()| Response::new(status))
}

pub async fn notifications(call: &Call<'_>) -> Result<Response> {
    Xml::serialized(NOTIFICATION, &call.bucket().await?.settings.notifications.clone().unwrap_or_default())
        .map(Response::xml)
}

pub async fn set_notifications(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let wanted = xml::parse(&call.document(body).await?, &[NOTIFICATION])?;
    let mut response = Response::new(200);
    if let Some(id) = features::set_notifications(
        call.service(),
        &permit,
        wanted,
        !call.flag("x-amz-skip-destination-validation"),
    )
    .await?
    {
        response.header("x-amz-sns-test-message-id", &id);
    }
    Ok(response)
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct LoggingStatus {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    logging_enabled: Option<LoggingEnabled>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct LoggingEnabled {
    target_bucket: String,
    #[serde(default)]
    target_prefix: String,
    target_grants: Option<TargetGrants>,
    target_object_key_format: Option<KeyFormat>,
}

#[derive(Deserialize)]
struct TargetGrants {
    #[serde(default, rename = "Grant")]
    grants: Vec<XmlGrant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct KeyFormat {
    partitioned_prefix: Option<PartitionedPrefix>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct PartitionedPrefix {
    #[serde(default)]
    partition_date_source: DateSource,
}

pub async fn logging(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket().await?;
    Ok(Response::xml(Xml::document(LOGGING, |xml| {
        if let Some(logging) = &bucket.settings.logging {
            xml.element("LoggingEnabled", |xml| write_logging(xml, call, logging));
        }
    })))
}

fn write_logging(xml: &mut Xml, call: &Call<'_>, logging: &Logging) {
    xml.text("TargetBucket", &logging.target).text("TargetPrefix", &logging.prefix);
    if !logging.grants.is_empty() {
        xml.element("TargetGrants", |xml| {
            for grant in &logging.grants {
                xml.element("Grant", |xml| write_grant(xml, call, grant));
            }
        });
    }
    xml.element("TargetObjectKeyFormat", |xml| {
        xml.element(if logging.partition.is_some() { "PartitionedPrefix" } else { "SimplePrefix" }, |xml| {
            xml.optional("PartitionDateSource", logging.partition.map(|source| format!("{source:?}")));
        });
    });
}

pub async fn set_logging(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let read = |enabled: LoggingEnabled| {
        let grants = enabled.target_grants.map_or(Vec::new(), |list| list.grants);
        if grants.len() >= MAX_GRANTS {
            return Err(xml::malformed("there may be at most 99 target grants"));
        }
        Ok(Logging {
            target: enabled.target_bucket.trim().to_owned(),
            prefix: enabled.target_prefix,
            grants: grants.iter().map(|grant| grant.read(call)).collect::<Result<_>>()?,
            partition: enabled
                .target_object_key_format
                .and_then(|format| format.partitioned_prefix)
                .map(|prefix| prefix.partition_date_source),
        })
    };
    let status: LoggingStatus = xml::parse(&call.document(body).await?, &[LOGGING])?;
    features::set_logging(call.service(), &permit, status.logging_enabled.map(read).transpose()?)
        .await
        .map(|()| Response::new(200))
}
