//! ACLs on the wire: canned, in grant headers, and as XML.

use serde::Deserialize;

use super::Call;
use crate::backend::Want;
use crate::catalog::BucketSettings;
use crate::model::acl::{Acl, AclRequest, Canned, Grant, Grantee, MAX_GRANTS, Permission};
use crate::model::identity::{Account, AccountId};
use crate::model::stream::ByteStream;
use crate::model::xml::{self, Xml};
use crate::model::{Code, Result, S3Error};
use crate::ops::settings;
use crate::wire::Response;

const AS_GROUP: &str = " xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"Group\"";
const AS_USER: &str = " xmlns:xsi=\"http://www.w3.org/2001/XMLSchema-instance\" xsi:type=\"CanonicalUser\"";

fn malformed(cause: impl std::fmt::Display) -> S3Error {
    Code::MalformedACLError.with(format!("The ACL is not valid: {cause}"))
}

/// `kind` is `id`, `emailAddress` or `uri`.
fn grantee(call: &Call<'_>, kind: &str, value: &str) -> Result<Grantee> {
    let account = |is_it: &dyn Fn(&Account) -> bool| {
        call.requester
            .catalog
            .directory
            .accounts()
            .find(|account| is_it(account))
            .map(|account| Grantee::Account(account.id))
    };
    match kind.to_ascii_lowercase().as_str() {
        "id" => account(&|account| account.canonical_id == value)
            .ok_or_else(|| S3Error::invalid_argument("id", value, "Invalid id")),
        "emailaddress" => {
            account(&|account| account.email.as_ref().is_some_and(|email| email.eq_ignore_ascii_case(value)))
                .ok_or_else(|| Code::UnresolvableGrantByEmailAddress.error().detail("EmailAddress", value))
        }
        "uri" => {
            let group = Grantee::GROUPS.iter().find(|(_, uri)| *uri == value);
            group
                .map(|(group, _)| *group)
                .ok_or_else(|| S3Error::invalid_argument("uri", value, "Invalid group uri"))
        }
        _ => Err(S3Error::invalid_argument(kind, value, "A grantee is id=, emailAddress= or uri=.")),
    }
}

fn limited(grants: Vec<Grant>) -> Result<AclRequest> {
    if grants.len() > MAX_GRANTS {
        Err(malformed("it may have at most 100 grants."))
    } else {
        Ok(AclRequest::Grants(grants))
    }
}

/// The ACL in a request's headers, if it has one.
pub fn from_headers(call: &Call<'_>) -> Result<Option<AclRequest>> {
    let mut grants = Vec::new();
    for (name, line) in call.head.headers.iter().filter(|(name, _)| name.as_str().starts_with("x-amz-grant-"))
    {
        let permission = Permission::ALL.into_iter().find(|permission| permission.names().1 == name);
        let permission = permission
            .ok_or_else(|| S3Error::invalid_argument(name.as_str(), "", "There is no such permission."))?;
        for item in String::from_utf8_lossy(line.as_bytes()).split(',') {
            let (kind, value) = item.split_once('=').unwrap_or((item, ""));
            grants.push(Grant {
                grantee: grantee(call, kind.trim(), value.trim().trim_matches('"'))?,
                permission,
            });
        }
    }
    let canned: Vec<_> = call
        .head
        .headers
        .get_all("x-amz-acl")
        .iter()
        .map(|name| String::from_utf8_lossy(name.as_bytes()))
        .collect();
    match (canned.is_empty(), grants.is_empty()) {
        (true, true) => Ok(None),
        (true, false) => limited(grants).map(Some),
        (false, true) => {
            let name = canned.join(",");
            let canned = Canned::parse(&name).ok_or_else(|| {
                S3Error::invalid_argument("x-amz-acl", &name, "There is no such canned ACL.")
            })?;
            Ok(Some(AclRequest::Canned(canned)))
        }
        (false, false) => {
            Err(Code::InvalidRequest.with("Specifying both Canned ACLs and Header Grants is not allowed"))
        }
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct AccessControlPolicy {
    owner: Option<Named>,
    access_control_list: Option<AccessControlList>,
}

#[derive(Deserialize)]
struct AccessControlList {
    #[serde(default, rename = "Grant")]
    grants: Vec<XmlGrant>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct XmlGrant {
    grantee: Named,
    permission: String,
}

#[derive(Deserialize)]
struct Named {
    #[serde(rename = "ID")]
    id: Option<String>,
    #[serde(rename = "EmailAddress")]
    email: Option<String>,
    #[serde(rename = "URI")]
    uri: Option<String>,
}

impl XmlGrant {
    pub fn read(&self, call: &Call<'_>) -> Result<Grant> {
        let permission =
            Permission::ALL.into_iter().find(|permission| permission.names().0 == self.permission.trim());
        let permission = permission
            .ok_or_else(|| malformed(format_args!("there is no Permission \"{}\".", self.permission)))?;
        let named =
            [("id", &self.grantee.id), ("emailAddress", &self.grantee.email), ("uri", &self.grantee.uri)];
        let named = named.into_iter().find_map(|(kind, value)| {
            Some((kind, value.as_deref()?.trim())).filter(|named| !named.1.is_empty())
        });
        let (kind, value) =
            named.ok_or_else(|| malformed("a Grantee needs an ID, an EmailAddress or a URI."))?;
        Ok(Grant { grantee: grantee(call, kind, value)?, permission })
    }
}

/// The ACL that a PUT gives a resource of `owner`, in its headers or its body.
async fn requested(call: &Call<'_>, body: &mut dyn ByteStream, owner: AccountId) -> Result<AclRequest> {
    let document: AccessControlPolicy = match (from_headers(call)?, call.document(body).await?.trim_ascii()) {
        (Some(request), []) => return Ok(request),
        (Some(_), _) => {
            return Err(Code::InvalidRequest.with("Give the ACL in headers or in the body, not in both."));
        }
        (None, text) => {
            xml::parse(text, &["AccessControlPolicy"]).map_err(|error| malformed(error.message()))?
        }
    };
    if let Some(id) = document.owner.and_then(|owner| owner.id).filter(|id| !id.is_empty())
        && grantee(call, "id", id.trim()).ok() != Some(Grantee::Account(owner))
    {
        return Err(Code::AccessDenied.with("An ACL cannot change the Owner."));
    }
    let grants = document.access_control_list.map_or(Vec::new(), |list| list.grants);
    limited(grants.iter().map(|grant| grant.read(call)).collect::<Result<_>>()?)
}

fn document(call: &Call<'_>, owner: AccountId, acl: &Acl, settings: &BucketSettings) -> Response {
    // Only the grants in effect are shown, those to groups first.
    let mut grants =
        acl.clone().filter(|_| settings.uses_acls()).unwrap_or_else(|| vec![Grant::full_control(owner)]);
    grants.retain(|grant| !(grant.grantee.is_public() && settings.block().ignore_public_acls));
    grants.sort_by_key(|grant| matches!(grant.grantee, Grantee::Account(_)));
    Response::xml(Xml::document("AccessControlPolicy", |xml| {
        call.write_account(xml, "Owner", owner);
        xml.element("AccessControlList", |xml| {
            for grant in &grants {
                xml.element("Grant", |xml| write_grant(xml, call, grant));
            }
        });
    }))
}

pub fn write_grant(xml: &mut Xml, call: &Call<'_>, grant: &Grant) {
    match grant.grantee {
        Grantee::Account(id) => xml.tagged("Grantee", AS_USER, |xml| call.describe_account(xml, id)),
        group => xml.tagged("Grantee", AS_GROUP, |xml| {
            xml.optional(
                "URI",
                Grantee::GROUPS.iter().find(|(other, _)| *other == group).map(|(_, uri)| uri),
            );
        }),
    };
    xml.text("Permission", grant.permission.names().0);
}

pub async fn of_bucket(call: &Call<'_>) -> Result<Response> {
    let bucket = call.bucket().await?;
    Ok(document(call, bucket.owner, &bucket.settings.acl, &bucket.settings))
}

pub async fn set_on_bucket(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let permit = call.bucket().await?;
    settings::set_bucket_acl(call.service(), &permit, &requested(call, body, permit.owner).await?).await?;
    Ok(Response::new(200))
}

pub async fn of_object(call: &Call<'_>) -> Result<Response> {
    let (place, object) = call.object(Want::default()).await?;
    let attributes = &object.info.attributes;
    Ok(document(call, place.bucket.owner_of(attributes), &attributes.acl, &place.bucket.settings))
}

pub async fn set_on_object(call: &Call<'_>, body: &mut dyn ByteStream) -> Result<Response> {
    let (permit, object) = call.object(Want::default()).await?;
    let request = requested(call, body, permit.bucket.owner_of(&object.info.attributes)).await?;
    settings::set_object_acl(call.service(), &permit, &object.info, &request).await?;
    Ok(Response::new(200))
}
