//! The signature and the policy of a POST form, as in the developer guide's "Browser-Based Uploads Using POST".

use std::ops::RangeInclusive;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;

use super::{PayloadRule, Proof, Signed, Verifier, mismatch, same, v2};
use crate::model::multipart::MAX_PUT_SIZE;
use crate::model::sigv4::{self, SigningKey};
use crate::model::time::{Timestamp, parse_compact_date};
use crate::model::{Code, Result, S3Error};

/// A form's fields before its file. Names are in lower case, and a repeated field's values are joined by commas.
#[derive(Default)]
pub struct Fields(pub Vec<(String, String)>);

impl Fields {
    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(other, _)| other == name).map(|(_, value)| value.as_str())
    }

    pub fn require(&self, name: &str) -> Result<&str> {
        let message = || format!("The form must have a field named '{name}', before its file.");
        self.get(name).ok_or_else(|| S3Error::invalid_argument(name, "", message()))
    }
}

/// Fields that the policy need not mention. A checksum can only make an upload fail.
fn is_exempt(name: &str) -> bool {
    matches!(name, "awsaccesskeyid" | "signature" | "x-amz-signature" | "policy" | "file")
        || name.starts_with("x-ignore-")
        || name.starts_with("x-amz-checksum-")
}

impl Verifier<'_> {
    /// Proves who signed a form, and gives the sizes that its policy allows the file.
    pub fn verify_form(&self, fields: &Fields, bucket: &str) -> Result<(Proof, RangeInclusive<u64>)> {
        let has_any = |names: &[&str]| names.iter().any(|name| fields.get(name).is_some());
        let token = fields.get("x-amz-security-token");
        let (credential, signed) = if has_any(&["x-amz-signature", "x-amz-credential", "x-amz-algorithm"]) {
            if fields.require("x-amz-algorithm")? != sigv4::ALGORITHM {
                return Err(Code::InvalidArgument.with("x-amz-algorithm only supports \"AWS4-HMAC-SHA256\"."));
            }
            let (date, policy, signature) = (
                fields.require("x-amz-date")?,
                fields.require("policy")?,
                fields.require("x-amz-signature")?,
            );
            let time = parse_compact_date(date)
                .ok_or_else(|| Code::InvalidArgument.with("x-amz-date must be like 20130524T000000Z."))?;
            let (access_key, scope) =
                self.scope(fields.require("x-amz-credential")?, date, Code::InvalidArgument)?;
            let credential = self.credential(access_key, token)?;
            if !same(
                &SigningKey::derive(&credential.secret, scope).sign(&[policy.as_bytes()]),
                signature.as_bytes(),
            ) {
                return Err(mismatch(access_key, policy.as_bytes(), signature));
            }
            (credential, Signed { version: sigv4::ALGORITHM, place: "POST", time: Some(time) })
        } else if has_any(&["signature", "awsaccesskeyid", "policy"]) {
            self.check_v2_allowed()?;
            let (access_key, policy, signature) =
                (fields.require("awsaccesskeyid")?, fields.require("policy")?, fields.require("signature")?);
            let credential = self.credential(access_key, token)?;
            if !same(v2::sign(&credential.secret, policy.as_bytes()).as_bytes(), signature.trim().as_bytes())
            {
                return Err(mismatch(access_key, policy.as_bytes(), signature));
            }
            (credential, Signed { version: "AWS", place: "POST", time: None })
        } else {
            return Ok((Proof { signer: None, payload: PayloadRule::Unchecked }, 0..=MAX_PUT_SIZE));
        };
        let sizes = Policy::parse(fields.require("policy")?)?.check(fields, bucket, self.now)?;
        Ok((Proof { signer: Some((credential, signed)), payload: PayloadRule::Unchecked }, sizes))
    }
}

pub(super) struct Policy {
    expiration: Timestamp,
    /// A field's name, whether only its start is fixed, and the value.
    matches: Vec<(String, bool, String)>,
    sizes: RangeInclusive<u64>,
}

fn invalid(cause: impl std::fmt::Display) -> S3Error {
    Code::InvalidPolicyDocument.with(format!("Invalid Policy: {cause}"))
}

impl Policy {
    pub(super) fn parse(encoded: &str) -> Result<Self> {
        let encoded: String = encoded.split_ascii_whitespace().collect();
        let text = BASE64_STANDARD.decode(encoded).ok().and_then(|bytes| String::from_utf8(bytes).ok());
        let text = text.ok_or_else(|| invalid("it must be UTF-8 in Base64"))?;
        let document: Value =
            serde_json::from_str(&to_json(text.trim_start_matches('\u{feff}'))).map_err(invalid)?;
        let mut elements = document.as_object().into_iter().flat_map(|object| object.keys());
        if let Some(other) = elements.find(|name| !matches!(name.as_str(), "expiration" | "conditions")) {
            return Err(invalid(format_args!("unexpected element '{other}'")));
        }
        let expiration = document["expiration"]
            .as_str()
            .filter(|text| text.contains('T'))
            .and_then(|text| text.parse().ok());
        let expiration = expiration
            .ok_or_else(|| invalid("'expiration' must be a time such as 2007-12-01T12:00:00.000Z"))?;
        let conditions =
            document["conditions"].as_array().ok_or_else(|| invalid("'conditions' must be a list"))?;
        let mut policy = Self { expiration, matches: Vec::new(), sizes: 0..=MAX_PUT_SIZE };
        for condition in conditions {
            policy
                .add(condition)
                .ok_or_else(|| invalid(format_args!("the condition {condition} is not valid")))?;
        }
        Ok(policy)
    }

    fn add(&mut self, condition: &Value) -> Option<()> {
        let text = |value: &Value| {
            value.as_str().map(str::to_owned).or_else(|| value.as_u64().map(|number| number.to_string()))
        };
        if let Some(pairs) = condition.as_object().filter(|pairs| !pairs.is_empty()) {
            for (name, value) in pairs {
                self.matches.push((name.to_ascii_lowercase(), false, text(value)?));
            }
            return Some(());
        }
        let [operator, first, second] = &condition.as_array()?[..] else { return None };
        match operator.as_str()?.to_ascii_lowercase().as_str() {
            "content-length-range" => {
                let (least, most): (u64, u64) = (text(first)?.parse().ok()?, text(second)?.parse().ok()?);
                self.sizes = least.max(*self.sizes.start())..=most.min(*self.sizes.end());
            }
            operator @ ("eq" | "starts-with") => {
                let name = first.as_str()?.strip_prefix('$')?.to_ascii_lowercase();
                self.matches.push((name, operator == "starts-with", text(second)?));
            }
            _ => return None,
        }
        Some(())
    }

    pub(super) fn check(self, fields: &Fields, bucket: &str, now: Timestamp) -> Result<RangeInclusive<u64>> {
        let refuse =
            |cause: &str| Err(Code::AccessDenied.with(format!("Invalid according to Policy: {cause}")));
        if now > self.expiration {
            return refuse("Policy expired.");
        }
        for (name, starts, wanted) in &self.matches {
            let value = if name == "bucket" { bucket } else { fields.get(name).unwrap_or("") };
            let holds = match (starts, name.as_str()) {
                (false, _) => value == wanted,
                // A browser honours the last of several types, so each must match.
                (true, "content-type") => value.split(',').all(|each| each.trim_start().starts_with(wanted)),
                (true, _) => value.starts_with(wanted),
            };
            if !holds {
                let condition = serde_json::json!([
                    if *starts { "starts-with" } else { "eq" },
                    format!("${name}"),
                    wanted
                ]);
                return refuse(&format!("Policy Condition failed: {condition}"));
            }
        }
        let sent =
            fields.0.iter().map(|(name, _)| name.as_str()).filter(|name| !is_exempt(name)).chain(["bucket"]);
        let extra: Vec<&str> =
            sent.filter(|name| self.matches.iter().all(|(covered, ..)| covered != name)).collect();
        if extra.is_empty() {
            Ok(self.sizes)
        } else {
            refuse(&format!("Extra input fields: {}", extra.join(", ")))
        }
    }
}

/// The guide's dialect as JSON: it has the escapes `\$` and `\v`, and its example has a trailing comma.
fn to_json(text: &str) -> String {
    let mut json = String::with_capacity(text.len());
    let (mut characters, mut quoted) = (text.chars(), false);
    while let Some(character) = characters.next() {
        match character {
            '\\' if quoted => match characters.next() {
                Some('$') => json.push('$'),
                Some('v') => json.push_str("\\u000b"),
                other => json.extend(['\\'].into_iter().chain(other)),
            },
            ',' if !quoted && characters.as_str().trim_start().starts_with([']', '}']) => {}
            _ => {
                quoted ^= character == '"';
                json.push(character);
            }
        }
    }
    json
}
