//! A bucket's policy, public access block, ownership controls and payer.

use std::sync::Arc;

use serde::Deserialize;

use super::Call;
use crate::access::Permit;
use crate::catalog::Bucket;
use crate::model::acl::{Ownership, PublicAccessBlock};
use crate::model::operation::Op;
use crate::model::stream::ByteStream;
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result};
use crate::ops::settings;
use crate::wire::Response;

/// Whatever a policy allows, it is managed only from the account that owns its bucket.
async fn from_owners_account(call: &Call<'_>) -> Result<Permit<Arc<Bucket>>> {
    let permit = call.bucket().await?;
    if permit.caller().is_none_or(|caller| caller.account.id != permit.owner) {
        return Err(Code::MethodNotAllowed.with("A bucket's policy is managed from its owner's account."));
    }
    Ok(permit)
}

pub async fn policy(call: &Call<'_>) -> Result<Response> {
    let bucket = from_owners_account(call).await?;
    let policy = bucket
        .policy
        .as_ref()
        .ok_or_else(|| Code::NoSuchBucketPolicy.error().detail("BucketName", &bucket.name))?;
    Ok(Response::text(200, "application/json", policy.text.clone()))
}

pub async fn set_policy(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = from_owners_account(call).await?;
    let text = match call.op {
        Op::DeleteBucketPolicy => None,
        _ => Some(
            String::from_utf8(call.document(body).await?)
                .map_err(|_| Code::MalformedPolicy.with("A policy must be UTF-8."))?,
        ),
    };
    settings::set_policy(call.service(), &permit, text.as_deref()).await?;
    Ok(Response::new(204))
}

pub async fn policy_status(call: &Call<'_>) -> Result<Response> {
    let public = settings::is_public(&*call.bucket().await?);
    Ok(Response::xml(Xml::document("PolicyStatus", |xml| {
        xml.text("IsPublic", public);
    })))
}

pub async fn public_access_block(call: &Call<'_>) -> Result<Response> {
    let block = call
        .bucket()
        .await?
        .settings
        .public_access_block
        .ok_or(Code::NoSuchPublicAccessBlockConfiguration)?;
    Ok(Response::xml(Xml::document("PublicAccessBlockConfiguration", |xml| {
        xml.text("BlockPublicAcls", block.block_public_acls)
            .text("IgnorePublicAcls", block.ignore_public_acls);
        xml.text("BlockPublicPolicy", block.block_public_policy)
            .text("RestrictPublicBuckets", block.restrict_public_buckets);
    })))
}

pub async fn set_public_access_block(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, block) = call.setting::<PublicAccessBlock>(body, "PublicAccessBlockConfiguration").await?;
    settings::set(call.service(), &permit, move |settings| settings.public_access_block = block).await?;
    Ok(Response::new(status))
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct OwnershipControls {
    rule: OwnershipRule,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct OwnershipRule {
    object_ownership: String,
}

pub async fn ownership(call: &Call<'_>) -> Result<Response> {
    let ownership = call.bucket().await?.settings.ownership.ok_or(Code::OwnershipControlsNotFoundError)?;
    Ok(Response::xml(Xml::document("OwnershipControls", |xml| {
        xml.element("Rule", |xml| {
            xml.text("ObjectOwnership", ownership.name());
        });
    })))
}

pub async fn set_ownership(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let (status, controls) = call.setting::<OwnershipControls>(body, "OwnershipControls").await?;
    let read = |controls: OwnershipControls| {
        Ownership::parse(controls.rule.object_ownership.trim())
            .ok_or_else(|| xml::malformed("ObjectOwnership is not valid"))
    };
    settings::set_ownership(call.service(), &permit, controls.map(read).transpose()?).await?;
    Ok(Response::new(status))
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct RequestPaymentConfiguration {
    payer: String,
}

pub async fn payer(call: &Call<'_>) -> Result<Response> {
    let requester_pays = call.bucket().await?.settings.requester_pays;
    Ok(Response::xml(Xml::document("RequestPaymentConfiguration", |xml| {
        xml.text("Payer", if requester_pays { "Requester" } else { "BucketOwner" });
    })))
}

pub async fn set_payer(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    let configuration: RequestPaymentConfiguration =
        xml::parse(&call.document(body).await?, &["RequestPaymentConfiguration"])?;
    let requester_pays = match configuration.payer.trim() {
        "Requester" => true,
        "BucketOwner" => false,
        _ => return Err(xml::malformed("Payer must be Requester or BucketOwner")),
    };
    crate::ops::features::set_payer(call.service(), &permit, requester_pays).await?;
    Ok(Response::new(200))
}
