//! Versioning and object lock.

use serde::Deserialize;

use super::Call;
use crate::access::{Place, Subject};
use crate::backend::Want;
use crate::model::action::Action;
use crate::model::object::{Attributes, ObjectInfo};
use crate::model::stream::ByteStream;
use crate::model::time::{Timestamp, http_date, iso_date};
use crate::model::version::{LegalHold, Retention, RetentionMode, Switch};
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result, uri};
use crate::ops::{Overlay, Requester, Service, versioning};
use crate::policy::{Key, Value};
use crate::wire::Response;

pub async fn state(call: &Call<'_>) -> Result<Response> {
    Xml::serialized(
        "VersioningConfiguration",
        &versioning::state(call.service(), &call.bucket().await?).await?,
    )
    .map(Response::xml)
}

pub async fn set_state(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let wanted = xml::parse(&call.document(body).await?, &["VersioningConfiguration"])?;
    versioning::set_state(call.service(), &permit, wanted, call.head.header("x-amz-mfa"))
        .await
        .map(|()| Response::new(200))
}

pub async fn lock(call: &Call<'_>) -> Result<Response> {
    Xml::serialized(
        "ObjectLockConfiguration",
        &versioning::lock(call.service(), &call.bucket().await?).await?,
    )
    .map(Response::xml)
}

pub async fn set_lock(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let lock = xml::parse(&call.document(body).await?, &["ObjectLockConfiguration"])?;
    versioning::set_lock(call.service(), &permit, lock).await.map(|()| Response::new(200))
}

/// Whether the request asks to bypass governance retention, and may. If it may not, the lock refuses it.
pub fn bypasses(call: &Call<'_>, place: &Place) -> bool {
    call.flag("x-amz-bypass-governance-retention")
        && call.requester.decide(Action::BYPASS_GOVERNANCE, place, Subject::Nothing).is_ok()
}

async fn locked_object(call: &Call<'_>) -> Result<Attributes> {
    let (permit, object) = call.object(Want::default()).await?;
    versioning::require_lock(&permit.bucket).map(|()| object.info.attributes.clone())
}

pub async fn retention(call: &Call<'_>) -> Result<Response> {
    let retention = locked_object(call).await?.retention.ok_or(Code::NoSuchObjectLockConfiguration)?;
    Xml::serialized("Retention", &retention).map(Response::xml)
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct WantedRetention {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    mode: Option<RetentionMode>,
    retain_until_date: Option<Timestamp>,
}

pub async fn set_retention(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    // The body comes first here, since conditions can test what is in it.
    let wanted = xml::parse(&call.document(body).await?, &["Retention", "ObjectLockRetention"]).and_then(
        |wanted: WantedRetention| match (wanted.mode, wanted.retain_until_date) {
            (Some(mode), Some(retain_until_date)) => Ok(Some(Retention { mode, retain_until_date })),
            (None, None) => Ok(None),
            _ => Err(xml::malformed("a Retention has both a Mode and a RetainUntilDate, or neither")),
        },
    );
    let tested = wanted.clone().ok().flatten();
    let facts = Overlay { base: call.requester.facts, known: |key: &Key| retention_fact(tested, key) };
    let (permit, object) = Call { requester: Requester { facts: &facts, ..call.requester }, ..*call }
        .object(Want::default())
        .await?;
    versioning::set_retention(call.service(), &permit, &object.info, wanted?, bypasses(call, &permit))
        .await
        .map(|()| Response::new(200))
}

/// The value of a key about a requested retention. `None` for any other key.
pub fn retention_fact(retention: Option<Retention>, key: &Key) -> Option<Option<Value<'static>>> {
    let days =
        |until: Timestamp| (until.as_second() - Timestamp::now().as_second() + 86_399).div_euclid(86_400);
    Some(match key {
        Key::WriteHeader("x-amz-object-lock-mode") => {
            retention.map(|retention| Value::text(retention.mode.name()))
        }
        Key::WriteHeader("x-amz-object-lock-retain-until-date") => {
            retention.map(|retention| Value::Time(retention.retain_until_date))
        }
        Key::RemainingRetentionDays => {
            retention.map(|retention| Value::text(days(retention.retain_until_date).to_string()))
        }
        _ => return None,
    })
}

pub async fn legal_hold(call: &Call<'_>) -> Result<Response> {
    let on = locked_object(call).await?.legal_hold.ok_or(Code::NoSuchObjectLockConfiguration)?;
    Xml::serialized("LegalHold", &LegalHold::from(on)).map(Response::xml)
}

pub async fn set_legal_hold(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let on = xml::parse(&call.document(body).await?, &["LegalHold", "ObjectLockLegalHold"])
        .map(|hold: LegalHold| hold.status == Switch::On);
    let facts = crate::ops::with_fact(
        call.requester.facts,
        Key::WriteHeader("x-amz-object-lock-legal-hold"),
        on.as_ref().ok().map(|on| Switch::name(*on)),
    );
    let (permit, object) = Call { requester: Requester { facts: &facts, ..call.requester }, ..*call }
        .object(Want::default())
        .await?;
    versioning::set_legal_hold(call.service(), &permit, &object.info, on?).await.map(|()| Response::new(200))
}

/// Shows an object's locks to a caller who may read them.
pub fn write_locks(response: &mut Response, attributes: &Attributes, may: impl Fn(Action) -> bool) {
    if let Some(retention) = attributes.retention.filter(|_| may(Action::GET_RETENTION)) {
        response.header("x-amz-object-lock-mode", retention.mode.name());
        response.header("x-amz-object-lock-retain-until-date", &iso_date(retention.retain_until_date));
    }
    if let Some(on) = attributes.legal_hold.filter(|_| may(Action::GET_LEGAL_HOLD)) {
        response.header("x-amz-object-lock-legal-hold", Switch::name(on));
    }
}

/// Names the version that an existing object has, in a bucket that has versions.
pub fn write_version(response: &mut Response, header: &str, place: &Place, info: &ObjectInfo) {
    if info.version.is_some() || place.bucket.settings.versioning.is_some() {
        response.header(header, info.version_id());
    }
}

/// Says when a current version expires.
pub fn write_expiration(response: &mut Response, service: &Service, place: &Place, info: &ObjectInfo) {
    let rules = place.bucket.settings.lifecycle.as_ref().filter(|_| place.version.is_none());
    if let Some((time, rule)) =
        rules.and_then(|rules| rules.current(&place.key, info, service.config.lifecycle.day))
    {
        response.display(
            "x-amz-expiration",
            format_args!("expiry-date=\"{}\", rule-id=\"{}\"", http_date(time), uri::encode(rule)),
        );
    }
}

/// What every answer says about the object that its request made.
pub fn write_made(
    response: &mut Response,
    service: &Service,
    place: &Place,
    info: &ObjectInfo,
    key_md5: Option<&str>,
) {
    super::encryption::write(response, &info.attributes, key_md5);
    info.version.iter().for_each(|version| response.header("x-amz-version-id", version));
    write_expiration(response, service, place, info);
}
