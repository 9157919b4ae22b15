//! PutObject, its twin the POST form, and UploadPart.

use std::ops::RangeInclusive;

use super::{Call, acl, checksum_headers, encryption, versioning};
use crate::access::{Permit, Place, Subject};
use crate::auth::Fields;
use crate::model::acl::{AclRequest, Canned};
use crate::model::action::Action;
use crate::model::encryption::CUSTOMER_PREFIX;
use crate::model::object::ObjectInfo;
use crate::model::operation::Op;
use crate::model::stream::ByteStream;
use crate::model::tags::Tags;
use crate::model::upload::Upload;
use crate::model::xml::Xml;
use crate::model::{Code, Result, uri};
use crate::ops::{self, Overlay, object::NewObject, with_tags};
use crate::policy::Key;
use crate::wire::{Response, params};

/// A form whose signature and policy have been checked.
pub struct PostedForm {
    pub fields: Fields,
    /// The sizes that its policy allows the file.
    pub sizes: RangeInclusive<u64>,
}

/// What the request says about the object that it makes. Setting an ACL, tags or a lock on the way needs the right to.
pub fn new_object(call: &Call<'_>, permit: &Permit<Place>) -> Result<NewObject> {
    let mut new = NewObject {
        attributes: params::attributes(params::header_text(call.head))?,
        acl: acl::from_headers(call)?,
    };
    new.attributes.encryption = encryption::asked(call)?;
    let facts = call.requester.facts;
    // Neither of these gives anyone more than the bucket's owner would have chosen to.
    if !matches!(new.acl, None | Some(AclRequest::Canned(Canned::Private | Canned::BucketOwnerFullControl))) {
        let is_acl = |key: &Key| match key {
            Key::WriteHeader(name) => *name == "x-amz-acl" || name.starts_with("x-amz-grant-"),
            _ => false,
        };
        call.requester.on_the_way(
            Action::PUT_OBJECT_ACL,
            permit,
            &Overlay { base: facts, known: |key: &Key| is_acl(key).then_some(None) },
        )?;
    }
    (new.attributes.retention, new.attributes.legal_hold) =
        (params::retention(call.head)?, params::legal_hold(call.head)?);
    for (asked, action) in [
        (new.attributes.retention.is_some(), Action::PUT_RETENTION),
        (new.attributes.legal_hold.is_some(), Action::PUT_LEGAL_HOLD),
    ] {
        if asked {
            // Unlike an ACL, a lock cannot be undone, so the right to write by an ACL does not bring this one.
            call.requester.decide(action, &**permit, Subject::Nothing)?;
        }
    }
    let inherits =
        call.op == Op::CopyObject && call.head.header("x-amz-tagging-directive") != Some("REPLACE");
    new.attributes.tags = call
        .head
        .header("x-amz-tagging")
        .filter(|_| !inherits)
        .map(Tags::from_header)
        .transpose()?
        .unwrap_or_default();
    if !new.attributes.tags.is_empty() {
        call.requester.on_the_way(Action::PUT_OBJECT_TAGGING, permit, &with_tags(facts, &Tags::default()))?;
    }
    if !permit.bucket.settings.metrics.is_empty() {
        call.requester.trace.tags.get_or_init(|| new.attributes.tags.clone());
    }
    Ok(new)
}

pub async fn object(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let mut permit = call.place().await?;
    permit.provenance.posted = call.form.is_some();
    let (new, conditions) = (new_object(call, &permit)?, params::write_conditions(call.head)?);
    let mut body = match call.form {
        Some(form) => Upload::within(body, call.claims()?, form.sizes.clone())?,
        None => Upload::new(body, params::upload_claims(call.head, call.chunked)?)?,
    };
    let info = ops::object::put(call.service(), &permit, &mut body, new, conditions).await?;
    let mut response =
        call.form.map_or_else(|| Response::new(200), |form| posted(call, &form.fields, &permit, &info));
    response.header("ETag", info.etag.quoted());
    checksum_headers(&mut response, info.checksum, info.checksum.map(|checksum| checksum.kind()));
    versioning::write_made(
        &mut response,
        call.service(),
        &permit,
        &info,
        info.attributes.encryption.as_ref().and_then(|_| call.key_md5()),
    );
    call.requester.trace.object.get_or_init(|| (Some(info.size), info.version));
    Ok(response)
}

/// The answer that a form asked for. A redirect that is no web address counts as absent.
fn posted(call: &Call<'_>, fields: &Fields, place: &Place, info: &ObjectInfo) -> Response {
    let redirect = ["success_action_redirect", "redirect"]
        .into_iter()
        .find_map(|name| fields.get(name).filter(|url| uri::is_web_address(url)));
    let mut location = call.url_of(&place.key);
    let mut response = match (redirect, fields.get("success_action_status")) {
        (Some(url), _) => {
            let (url, fragment) = url.split_at(url.find('#').unwrap_or(url.len()));
            let (joiner, key, etag) = (
                if url.contains('?') { '&' } else { '?' },
                uri::encode(&place.key),
                uri::encode(info.etag.quoted()),
            );
            location = format!("{url}{joiner}bucket={}&key={key}&etag={etag}{fragment}", place.bucket.name);
            Response::new(303)
        }
        (None, Some("200")) => Response::new(200),
        (None, Some("201")) => {
            let document = Xml::with_attributes("PostResponse", "", |xml| {
                xml.text("Location", &location)
                    .text("Bucket", &place.bucket.name)
                    .text("Key", &place.key)
                    .text("ETag", info.etag.quoted());
            });
            Response::text(201, "application/xml", document.into_string())
        }
        (None, _) => Response::new(204),
    };
    response.header("Location", &location);
    response
}

pub async fn part(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let (permit, upload) = call.upload().await?;
    let number = params::part_number(call.query("partNumber").ok_or(Code::InvalidArgument)?)?;
    let claims = params::upload_claims(call.head, call.chunked)?;
    let upload = ops::multipart::unlock(
        call.service(),
        upload?,
        encryption::customer_key(call, CUSTOMER_PREFIX)?.as_ref(),
    )?;
    let part = ops::multipart::put_part(call.service(), &permit, &upload, number, body, claims).await?;
    call.requester.trace.object.get_or_init(|| (Some(part.size), None));
    let mut response = Response::new(200);
    response.header("ETag", part.etag.quoted());
    checksum_headers(&mut response, part.checksum, None);
    encryption::write(&mut response, &upload.attributes, call.key_md5());
    Ok(response)
}
