//! Temporary credentials.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::Requester;
use crate::access::{self, Permit, Subject};
use crate::catalog::{Bucket, BucketSession, Change, Credential, Identity, Persona, SETTLE, Token};
use crate::model::identity::{AccountId, KeyPair, Secret};
use crate::model::operation::Op;
use crate::model::time::Timestamp;
use crate::model::{Code, Result, S3Error, random_bytes};
use crate::policy::{Kind, Policy};

const SHORTEST: i64 = 900;
const HOUR: i64 = 3600;
const MAX_SESSION_POLICY: usize = 2048;

pub struct Issued {
    pub key: KeyPair,
    pub token: String,
    pub expires: i64,
    pub identity: Identity,
}

pub struct RoleRequest<'a> {
    pub arn: &'a str,
    pub session: &'a str,
    pub seconds: Option<i64>,
    pub policy: Option<&'a str>,
}

pub async fn assume_role(
    requester: &Requester<'_>,
    caller: &Credential,
    request: RoleRequest<'_>,
) -> Result<Issued> {
    let legal = request.session.bytes().all(|b| b.is_ascii_alphanumeric() || b"+=,.@_-".contains(&b));
    if !legal || !(2..=64).contains(&request.session.len()) {
        return Err(Code::ValidationError.with("RoleSessionName is 2 to 64 letters, digits and +=,.@_-"));
    }
    if let Some(text) = request.policy {
        if text.len() > MAX_SESSION_POLICY {
            return Err(Code::ValidationError.with("A session policy may be at most 2048 bytes."));
        }
        Policy::compile(text, Kind::Identity)
            .map_err(|error| Code::MalformedPolicyDocument.with(error.to_string()))?;
    }
    let named = request.arn.strip_prefix("arn:aws:iam::").and_then(|rest| rest.split_once(":role/"));
    let named =
        named.and_then(|(account, path)| Some((AccountId::parse(account)?, path.rsplit('/').next()?)));
    let (account, name) =
        named.ok_or_else(|| Code::ValidationError.with("RoleArn must be arn:aws:iam::ACCOUNT:role/NAME."))?;
    let denied = |rule: &dyn std::fmt::Display| {
        Code::AccessDenied.error().because(format_args!("sts:AssumeRole denied: {rule}"))
    };
    let (directory, identity) = (&requester.catalog.directory, &caller.identity);
    let (role, longest) = match directory.roles_of(account).find(|role| role.name == name) {
        Some(role) => {
            let decision = access::may_assume(
                &requester.question(Op::AssumeRole.row().action, &None, Subject::Nothing),
                role,
            );
            if !decision.is_allowed() {
                return Err(denied(&decision.reason));
            }
            let chained = matches!(identity.persona, Persona::Role(_));
            let longest = (role.max_session.as_secs() as i64).min(if chained { HOUR } else { i64::MAX });
            (Some((account, role.name.clone(), request.session.to_owned())), longest)
        }
        // Where no roles are defined, a caller can still narrow its own rights for a while. That grants nothing
        // new, unless it let a session shed its policy.
        None if account == identity.account.id
            && identity.issued.is_none()
            && directory.roles_of(account).next().is_none() =>
        {
            (None, 12 * HOUR)
        }
        None => return Err(denied(&"there is no such role")),
    };
    let seconds = duration(request.seconds.unwrap_or(HOUR.min(longest)), SHORTEST..=longest)?;
    issue(requester, caller, seconds, role, request.policy, None).await
}

pub async fn session_token(
    requester: &Requester<'_>,
    caller: &Credential,
    seconds: Option<i64>,
) -> Result<Issued> {
    if caller.identity.issued.is_some() {
        return Err(Code::AccessDenied.with("Cannot call GetSessionToken with session credentials"));
    }
    let seconds = duration(seconds.unwrap_or(12 * HOUR), SHORTEST..=36 * HOUR)?;
    // Amazon cuts a root's session to an hour.
    issue(
        requester,
        caller,
        if caller.identity.persona == Persona::Root { seconds.min(HOUR) } else { seconds },
        None,
        None,
        None,
    )
    .await
}

/// Five minutes' use of one directory bucket.
pub async fn bucket_session(
    requester: &Requester<'_>,
    permit: &Permit<Arc<Bucket>>,
    caller: &Credential,
    read_only: bool,
) -> Result<Issued> {
    if !permit.settings.is_directory {
        return Err(Code::InvalidRequest.with("Only a directory bucket has sessions."));
    }
    let identity = &caller.identity;
    let mut names = identity.name.split('/').skip(1).map(str::to_owned);
    let role = names.next().zip(names.next()).map(|(role, session)| (identity.account.id, role, session));
    let policy = identity.session_policy.as_ref().map(|policy| &*policy.text);
    issue(requester, caller, 300, role, policy, Some(permit.session(read_only))).await
}

fn duration(seconds: i64, allowed: RangeInclusive<i64>) -> Result<i64> {
    let wrong = || {
        Code::ValidationError.with(format!(
            "DurationSeconds must be from {} to {}.",
            allowed.start(),
            allowed.end()
        ))
    };
    Some(seconds).filter(|seconds| allowed.contains(seconds)).ok_or_else(wrong)
}

async fn issue(
    requester: &Requester<'_>,
    caller: &Credential,
    seconds: i64,
    role: Option<(AccountId, String, String)>,
    policy: Option<&str>,
    bucket: Option<BucketSession>,
) -> Result<Issued> {
    let catalog = &requester.service.catalog;
    if requester.catalog.directory.token_secret.is_none() {
        let change = Change::token_secret(Secret::new(hex::encode(random_bytes::<32>()?)));
        catalog
            .change(|latest| {
                Ok(latest.directory.token_secret.is_none().then_some(change).into_iter().collect())
            })
            .await?;
        // The very first token may go straight to another gateway.
        tokio::time::sleep(SETTLE).await;
    }
    let (catalog, issued) = (catalog.snapshot(), Timestamp::now().as_second());
    let secret = catalog
        .directory
        .token_secret
        .as_ref()
        .ok_or_else(|| S3Error::internal("the token secret is gone"))?;
    let (key, base_key) = (KeyPair::generate("ASIA")?, caller.base_key.clone());
    let token = Token {
        key,
        base_key,
        issued,
        expires: issued + seconds,
        role,
        policy: policy.map(str::to_owned),
        bucket,
    };
    let identity = catalog.directory.identity_of(&token).ok_or(Code::AccessDenied)?;
    Ok(Issued { token: token.seal(secret)?, key: token.key, expires: token.expires, identity })
}
