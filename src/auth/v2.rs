//! Signature Version 2, as in the developer guide's "Authenticating REST Requests".

use base64::prelude::{BASE64_STANDARD, Engine};
use hmac::{Hmac, Mac};
use http::header::{CONTENT_TYPE, DATE};
use sha1::Sha1;

use super::{PayloadRule, Proof, Signed, Verifier, mismatch, missing_date, same};
use crate::model::head::Head;
use crate::model::identity::Secret;
use crate::model::time::{Timestamp, parse_http_date};
use crate::model::{Code, Result, operation, sigv4};

/// Subresources that came after SDKs stopped extending their lists of what Version 2 signs.
const RECENT: [&str; 7] = [
    "attributes",
    "encryption",
    "legal-hold",
    "ownershipControls",
    "policyStatus",
    "publicAccessBlock",
    "retention",
];

pub fn sign(secret: &Secret, text: &[u8]) -> String {
    let mac: Hmac<Sha1> = sigv4::keyed(secret.expose().as_bytes());
    BASE64_STANDARD.encode(mac.chain_update(text).finalize().into_bytes())
}

pub fn verify_header(
    verifier: &Verifier<'_>,
    head: &Head<'_>,
    host_bucket: Option<&str>,
    fields: &str,
) -> Result<Proof> {
    let (access_key, signature) = fields.trim().split_once(':').ok_or_else(|| {
        Code::InvalidArgument.with("The Authorization header must be \"AWS AccessKeyId:Signature\".")
    })?;
    let amz_date = head.header("x-amz-date");
    let sent = amz_date.or(head.header(DATE)).ok_or_else(missing_date)?;
    let time = parse_http_date(sent).filter(|time| time.as_second() >= 0).ok_or_else(missing_date)?;
    verifier.check_skew(time, sent)?;
    let date = if amz_date.is_some() { "" } else { sent };
    verify(verifier, head, host_bucket, Claim { access_key, signature, date, time: Some(time) })
}

pub fn verify_query(verifier: &Verifier<'_>, head: &Head<'_>, host_bucket: Option<&str>) -> Result<Proof> {
    let [Some(access_key), Some(signature), Some(expires)] =
        ["AWSAccessKeyId", "Signature", "Expires"].map(|name| head.query.get(name))
    else {
        return Err(Code::AccessDenied
            .with("Query authentication needs the Signature, Expires and AWSAccessKeyId parameters."));
    };
    verifier.check_expiry(
        expires.parse().map_err(|_| Code::AccessDenied.with("Expires must be seconds since the epoch."))?,
    )?;
    // A `+` that the client left unencoded has been read as a space.
    let signature = &signature.replace(' ', "+");
    verify(verifier, head, host_bucket, Claim { access_key, signature, date: expires, time: None })
}

struct Claim<'a> {
    access_key: &'a str,
    signature: &'a str,
    date: &'a str,
    /// Known for a signature in a header.
    time: Option<Timestamp>,
}

fn verify(
    verifier: &Verifier<'_>,
    head: &Head<'_>,
    host_bucket: Option<&str>,
    claim: Claim<'_>,
) -> Result<Proof> {
    verifier.check_v2_allowed()?;
    let credential = verifier.credential(claim.access_key, super::tokens(head).as_deref())?;
    let matches = |text: &[u8]| same(sign(&credential.secret, text).as_bytes(), claim.signature.as_bytes());
    let headers = signed_headers(head, claim.date);
    let path = host_bucket.map_or_else(|| head.path.to_owned(), |bucket| format!("/{bucket}{}", head.path));
    let text = |path: &str, omitted: &[&str]| {
        [&headers[..], path.as_bytes(), subresources(head, omitted).as_bytes()].concat()
    };

    let standard = text(&path, &[]);
    // `/bucket` and `/bucket/` are one resource, and clients sign either.
    let names_bucket = path.len() > 1 && !path[1..].contains('/');
    let paths = [Some(path.clone()), names_bucket.then(|| format!("{path}/"))];
    // Whoever holds a signed URL must not be able to turn it into another operation, so only a header may
    // leave the recent subresources out.
    let omissions: &[&[&str]] = if claim.time.is_some() { &[&[], &RECENT] } else { &[&[]] };
    if !paths.iter().flatten().any(|path| omissions.iter().any(|omitted| matches(&text(path, omitted)))) {
        return Err(mismatch(claim.access_key, &standard, claim.signature));
    }
    let place = if claim.time.is_some() { "REST-HEADER" } else { "REST-QUERY-STRING" };
    Ok(Proof {
        signer: Some((credential, Signed { version: "AWS", place, time: claim.time })),
        payload: PayloadRule::of(head, None)?,
    })
}

/// The string to sign, up to the resource.
fn signed_headers(head: &Head<'_>, date: &str) -> Vec<u8> {
    let value = |name: &str| head.headers.get(name).map_or(&b""[..], |value| value.as_bytes().trim_ascii());
    let lines = [
        head.method.as_str().as_bytes(),
        value("content-md5"),
        value(CONTENT_TYPE.as_str()),
        date.as_bytes(),
        b"",
    ];
    let mut text = lines.join(&b'\n');
    let mut names: Vec<&str> =
        head.headers.keys().map(|name| name.as_str()).filter(|n| n.starts_with("x-amz-")).collect();
    names.sort_unstable();
    for name in names {
        let values: Vec<&[u8]> =
            head.headers.get_all(name).iter().map(|value| value.as_bytes().trim_ascii()).collect();
        text.extend([name.as_bytes(), b":", &values.join(&b','), b"\n"].concat());
    }
    text
}

fn subresources(head: &Head<'_>, omitted: &[&str]) -> String {
    let is_signed = |name: &str| {
        (operation::is_subresource(name) && name != "list-type" && !omitted.contains(&name))
            || matches!(name, "partNumber" | "versionId" | "select-type")
            || name.starts_with("response-")
    };
    let mut pairs: Vec<_> = head.query.iter().filter(|(name, _)| is_signed(name)).collect();
    pairs.sort_by_key(|(name, _)| *name);
    let spell = |(index, (name, value)): (usize, (&str, &str))| {
        [if index == 0 { "?" } else { "&" }, name, if value.is_empty() { "" } else { "=" }, value].concat()
    };
    pairs.into_iter().enumerate().map(spell).collect()
}

impl Verifier<'_> {
    /// The signature of a SOAP request, which covers only its operation and its time.
    pub fn verify_soap(&self, operation: &str, [access_key, sent, signature]: [&str; 3]) -> Result<Proof> {
        let time: Timestamp = sent.parse().map_err(|_| {
            Code::InvalidArgument.with("The Timestamp must be like 2006-01-01T12:00:00.000Z.")
        })?;
        self.check_skew(time, sent)?;
        let credential = self.credential(access_key, None)?;
        // Toolkits write a time as they like, and their users sign it in the form that the guide shows.
        let texts =
            [sent, &crate::model::time::iso_date(time)].map(|time| ["AmazonS3", operation, time].concat());
        if !texts
            .iter()
            .any(|text| same(sign(&credential.secret, text.as_bytes()).as_bytes(), signature.as_bytes()))
        {
            return Err(mismatch(access_key, texts[0].as_bytes(), signature));
        }
        let signed = Signed { version: "AWS", place: "SOAP", time: Some(time) };
        Ok(Proof { signer: Some((credential, signed)), payload: PayloadRule::Unchecked })
    }

    pub(super) fn check_v2_allowed(&self) -> Result<()> {
        if !self.config.signature_v2 {
            return Err(
                Code::InvalidRequest.with("Signature Version 2 is turned off. Please use AWS4-HMAC-SHA256.")
            );
        }
        Ok(())
    }
}
