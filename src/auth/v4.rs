//! Signature Version 4, in the Authorization header and in the query.

use std::borrow::Cow;
use std::sync::Arc;

use http::header::DATE;

use super::chunked::ChunkSigner;
use super::{MAX_SKEW, PayloadRule, Proof, Signed, Verifier, mismatch, missing_date, same};
use crate::model::head::Head;
use crate::model::sigv4::{self, ALGORITHM, Canonical, SigningKey};
use crate::model::time::{compact_date, parse_compact_date, parse_http_date};
use crate::model::{Code, Result, uri};

/// What a request says about its own signature.
struct Claim<'a> {
    /// `key/date/region/service/aws4_request`
    credential: &'a str,
    signed_headers: &'a str,
    signature: &'a str,
    /// The time, in the compact form.
    date: &'a str,
    payload_hash: &'a str,
    /// The code for a claim that is not well-formed, which depends on where it was made.
    malformed: Code,
    signed: Signed,
}

pub fn verify_header(verifier: &Verifier<'_>, head: &Head<'_>, fields: &str) -> Result<Proof> {
    let malformed = Code::AuthorizationHeaderMalformed;
    let (mut credential, mut signed_headers, mut signature) = (None, None, None);
    for field in fields.split(',') {
        match field.trim().split_once('=') {
            Some(("Credential", value)) => credential = Some(value),
            Some(("SignedHeaders", value)) => signed_headers = Some(value),
            Some(("Signature", value)) => signature = Some(value),
            _ => return Err(malformed.into()),
        }
    }
    let (Some(credential), Some(signed_headers), Some(signature)) = (credential, signed_headers, signature)
    else {
        return Err(malformed.with("The authorization header needs Credential, SignedHeaders and Signature."));
    };
    let sent = head.header("x-amz-date").or_else(|| head.header(DATE)).ok_or_else(missing_date)?;
    let (time, date) = match parse_compact_date(sent) {
        Some(time) => (time, Cow::Borrowed(sent)),
        None => {
            parse_http_date(sent).map(|time| (time, compact_date(time).into())).ok_or_else(missing_date)?
        }
    };
    verifier.check_skew(time, sent)?;
    let payload_hash = verifier.sts_body.or(head.header("x-amz-content-sha256")).ok_or_else(|| {
        Code::InvalidRequest.with("Missing required header for this request: x-amz-content-sha256")
    })?;
    let signed = Signed { version: ALGORITHM, place: "REST-HEADER", time: Some(time) };
    verify(
        verifier,
        head,
        Claim { credential, signed_headers, signature, date: &date, payload_hash, malformed, signed },
    )
}

pub fn verify_query(verifier: &Verifier<'_>, head: &Head<'_>) -> Result<Proof> {
    let malformed = Code::AuthorizationQueryParametersError;
    let parameter =
        |name: &str| head.query.get(name).ok_or_else(|| malformed.with(format!("The query has no {name}.")));
    if parameter("X-Amz-Algorithm")? != ALGORITHM {
        return Err(malformed.with("X-Amz-Algorithm only supports \"AWS4-HMAC-SHA256\"."));
    }
    let claim = Claim {
        credential: parameter("X-Amz-Credential")?,
        signed_headers: parameter("X-Amz-SignedHeaders")?,
        signature: parameter("X-Amz-Signature")?,
        date: parameter("X-Amz-Date")?,
        payload_hash: verifier
            .sts_body
            .or(head.header("x-amz-content-sha256"))
            .unwrap_or(sigv4::UNSIGNED_PAYLOAD),
        malformed,
        signed: Signed {
            version: ALGORITHM,
            place: "REST-QUERY-STRING",
            time: parse_compact_date(parameter("X-Amz-Date")?),
        },
    };
    let time =
        claim.signed.time.ok_or_else(|| malformed.with("X-Amz-Date must be like 20130524T000000Z."))?;
    let life: i64 =
        parameter("X-Amz-Expires")?.parse().map_err(|_| malformed.with("X-Amz-Expires must be a number."))?;
    if !(1..=i64::from(sigv4::MAX_EXPIRES)).contains(&life) {
        return Err(Code::AccessDenied.with("X-Amz-Expires must be from 1 to 604800 seconds."));
    }
    if time.as_second() > verifier.now.as_second() + MAX_SKEW {
        return Err(Code::AccessDenied.with("Request is not valid yet"));
    }
    verifier.check_expiry(time.as_second() + life)?;
    verify(verifier, head, claim)
}

impl Verifier<'_> {
    /// Splits a credential into its access key and its scope, and checks the scope.
    pub(super) fn scope<'c>(
        &self,
        credential: &'c str,
        date: &str,
        malformed: Code,
    ) -> Result<(&'c str, &'c str)> {
        let shape =
            || malformed.with("The credential must be \"AccessKeyId/YYYYMMDD/region/s3/aws4_request\".");
        let (access_key, scope) = credential.split_once('/').ok_or_else(shape)?;
        let mut parts = scope.split('/');
        let [Some(day), Some(region), Some(service), Some("aws4_request"), None] =
            [(); 5].map(|()| parts.next())
        else {
            return Err(shape());
        };
        let ours = if self.sts_body.is_some() { "sts" } else { "s3" };
        if service != ours && (ours, matches!(service, "s3express" | "s3-object-lambda")) != ("s3", true) {
            return Err(malformed.with(format!("The service '{service}' is wrong; expecting '{ours}'")));
        }
        if date.get(..8) != Some(day) {
            return Err(malformed.with("The date in the credential is not the date of the request."));
        }
        match &self.config.region {
            Some(ours) if ours != region => Err(malformed
                .with(format!("The region '{region}' is wrong; expecting '{ours}'"))
                .detail("Region", ours)),
            _ => Ok((access_key, scope)),
        }
    }
}

fn verify(verifier: &Verifier<'_>, head: &Head<'_>, claim: Claim<'_>) -> Result<Proof> {
    let (access_key, scope) = verifier.scope(claim.credential, claim.date, claim.malformed)?;
    let credential = verifier.credential(access_key, super::tokens(head).as_deref())?;
    check_coverage(head, claim.signed_headers, claim.malformed)?;

    let remembered = credential.derived.load_full().filter(|derived| derived.0 == scope);
    let fresh = remembered.is_none();
    let derived = remembered
        .unwrap_or_else(|| Arc::new((scope.to_owned(), SigningKey::derive(&credential.secret, scope))));
    let decoded = uri::decode(head.path)?;
    let canonical = Canonical {
        method: head.method.as_str(),
        path: &uri::encode_path(&decoded),
        query: &sigv4::canonical_query(head.query.iter().filter(|(name, _)| *name != "X-Amz-Signature")),
        host: head.host,
        headers: head.sent,
        signed_headers: claim.signed_headers,
        payload_hash: claim.payload_hash,
    };
    let matches = |request: &Canonical<'_>| {
        Some(request.sign(&derived.1, claim.date, scope))
            .filter(|ours| same(ours, claim.signature.as_bytes()))
    };
    // Some clients sign the path as they send it. Both spellings name the same key.
    let Some(seed) = matches(&canonical).or_else(|| matches(&Canonical { path: head.path, ..canonical }))
    else {
        let request = canonical.to_bytes();
        let lines =
            [ALGORITHM.as_bytes(), claim.date.as_bytes(), scope.as_bytes(), &sigv4::sha256_hex(&request)];
        let error = mismatch(access_key, &lines.join(&b'\n'), claim.signature);
        return Err(error.detail("CanonicalRequest", String::from_utf8_lossy(&request)));
    };
    if fresh {
        credential.derived.store(Some(derived.clone()));
    }
    let signer = || ChunkSigner::new(derived.1.clone(), claim.date, scope, seed);
    Ok(Proof { payload: PayloadRule::of(head, Some(&signer))?, signer: Some((credential, claim.signed)) })
}

/// The host and every `x-amz-*` header must be signed, or whoever relays a request could change its meaning.
fn check_coverage(head: &Head<'_>, signed_headers: &str, malformed: Code) -> Result<()> {
    // Each name brings its header's whole value into the canonical request, so a repeat could make that huge.
    let mut names: Vec<&str> = signed_headers.split(';').collect();
    names.sort_unstable();
    if names.windows(2).any(|pair| pair[0] == pair[1])
        || signed_headers.bytes().any(|b| b.is_ascii_uppercase())
    {
        return Err(malformed.with("SignedHeaders must name each header once, in lower case."));
    }
    let sent = head.sent.keys().map(|name| name.as_str());
    // The payload's hash is signed as a line of its own.
    let needed =
        sent.filter(|name| name.starts_with("x-amz-") && *name != "x-amz-content-sha256").chain(["host"]);
    let unsigned: Vec<&str> = needed.filter(|name| !names.contains(name)).collect();
    if !unsigned.is_empty() {
        let error =
            Code::AccessDenied.with("There were headers present in the request which were not signed");
        return Err(error.detail("HeadersNotSigned", unsigned.join(", ")));
    }
    Ok(())
}
