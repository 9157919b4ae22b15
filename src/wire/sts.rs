//! The Security Token Service's query protocol, served at the root of the S3 endpoint.

use super::{Response, Scene, params};
use crate::auth::Verifier;
use crate::catalog::Identity;
use crate::model::head::Head;
use crate::model::operation::Op;
use crate::model::stream::{self, ByteStream};
use crate::model::time::{clamped, iso_date};
use crate::model::uri::Query;
use crate::model::xml::Xml;
use crate::model::{Code, Result, S3Error, sigv4};
use crate::ops::sts::{self, Issued, RoleRequest};
use crate::ops::{Requester, Trace, with_fact};
use crate::policy::Key;
use crate::record::Record;

const NAMESPACE: &str = " xmlns=\"https://sts.amazonaws.com/doc/2011-06-15/\"";
const MAX_BODY: usize = 16 << 10;

pub async fn handle(
    scene: &Scene<'_>,
    head: &Head<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Response {
    attempt(scene, head, body, record).await.unwrap_or_else(|error| {
        let document = Xml::with_attributes("ErrorResponse", NAMESPACE, |xml| {
            xml.element("Error", |xml| {
                xml.text("Type", if error.code().status() < 500 { "Sender" } else { "Receiver" });
                xml.text("Code", error.code().name()).text("Message", error.message());
            });
            xml.text("RequestId", record.id.as_str());
        });
        let response = Response::text(error.code().status(), "text/xml", document.into_string());
        record.error = Some(error);
        response
    })
}

async fn attempt(
    scene: &Scene<'_>,
    head: &Head<'_>,
    body: &mut dyn ByteStream,
    record: &mut Record,
) -> Result<Response> {
    let body = stream::collect(body, MAX_BODY).await?;
    let form = Query::parse(std::str::from_utf8(&body).map_err(|_| Code::ValidationError)?)?;
    let get = |name: &str| form.get(name).or(head.query.get(name));
    let action = get("Action").ok_or_else(|| Code::MethodNotAllowed.error().detail("Method", head.method))?;
    let op = [Op::AssumeRole, Op::GetSessionToken, Op::GetCallerIdentity]
        .into_iter()
        .find(|op| op.row().name == action);
    let op = op.ok_or_else(|| S3Error::not_implemented(format_args!("The action \"{action}\"")))?;
    record.op = Some(op);
    let body_hash = sigv4::sha256_hex(&body);
    let proof = Verifier { sts_body: Some(&String::from_utf8_lossy(&body_hash)), ..scene.verifier() }
        .verify(head, None)?;
    // Version 2 would leave the parameters unsigned.
    let (caller, signed) = proof
        .signer
        .as_ref()
        .filter(|(caller, signed)| {
            signed.version == sigv4::ALGORITHM
                && caller.identity.account.membership.is_none()
                && caller.identity.bucket_session.is_none()
        })
        .ok_or(Code::AccessDenied)?;
    record.caller = Some(caller.identity.clone());
    let unbuilt = [
        "PolicyArns.",
        "Tags.",
        "TransitiveTagKeys.",
        "SerialNumber",
        "TokenCode",
        "SourceIdentity",
        "ProvidedContexts.",
    ];
    if let Some((name, _)) = form
        .iter()
        .chain(head.query.iter())
        .find(|(name, _)| unbuilt.iter().any(|start| name.starts_with(start)))
    {
        return Err(S3Error::not_implemented(name));
    }

    let http = scene.facts(op, head, Some(signed));
    let named = with_fact(&http, Key::RoleSessionName, get("RoleSessionName"));
    let (facts, trace) = (with_fact(&named, Key::ExternalId, get("ExternalId")), Trace::default());
    let requester = Requester { facts: &facts, ..scene.requester(Some(&caller.identity), &http, &trace) };
    let seconds = params::number("DurationSeconds", get("DurationSeconds"))?;
    let (names, issued) = match op {
        Op::AssumeRole => {
            let (arn, session) = (get("RoleArn").unwrap_or(""), get("RoleSessionName").unwrap_or(""));
            let request = RoleRequest { arn, session, seconds, policy: get("Policy") };
            (
                ("AssumeRoleResponse", "AssumeRoleResult"),
                Some(sts::assume_role(&requester, caller, request).await?),
            )
        }
        Op::GetSessionToken => (
            ("GetSessionTokenResponse", "GetSessionTokenResult"),
            Some(sts::session_token(&requester, caller, seconds).await?),
        ),
        _ => (("GetCallerIdentityResponse", "GetCallerIdentityResult"), None),
    };
    let document = Xml::with_attributes(names.0, NAMESPACE, |xml| {
        xml.element(names.1, |xml| match &issued {
            Some(issued) => write_issued(xml, issued, op == Op::AssumeRole),
            None => {
                write_identity(xml.text("Account", caller.identity.account.id), "UserId", &caller.identity)
            }
        });
        xml.element("ResponseMetadata", |xml| {
            xml.text("RequestId", record.id.as_str());
        });
    });
    Ok(Response::text(200, "text/xml", document.into_string()))
}

fn write_identity(xml: &mut Xml, id_element: &'static str, identity: &Identity) {
    xml.text("Arn", identity.who().session_arn.unwrap_or(&identity.arn)).text(id_element, &identity.user_id);
}

pub fn write_issued(xml: &mut Xml, issued: &Issued, with_user: bool) {
    xml.element("Credentials", |xml| {
        xml.text("AccessKeyId", &issued.key.access_key)
            .text("SecretAccessKey", issued.key.secret_key.expose());
        xml.text("SessionToken", &issued.token).text("Expiration", iso_date(clamped(issued.expires, 0)));
    });
    if with_user {
        xml.element("AssumedRoleUser", |xml| write_identity(xml, "AssumedRoleId", &issued.identity));
    }
}
