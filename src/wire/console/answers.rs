//! What the console asks that the S3 API has no operation for.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::access::Subject;
use crate::auth::presign::UrlToSign;
use crate::backend::Want;
use crate::catalog::{self, Credential, Identity, Persona};
use crate::config::Endpoint;
use crate::model::action::Action;
use crate::model::identity::KeyPair;
use crate::model::operation::Op;
use crate::model::time::{self, Timestamp};
use crate::model::{BucketName, Code, ObjectKey, Result, sigv4, uri};
use crate::ops::explain::{parse_action, parse_fact, with_usual_facts};
use crate::ops::{Requester, Trace, bucket, settings};
use crate::policy::{Kind, Policy};
use crate::record::ledger::{self, Totals};

const USAGE_HOURS: i64 = 7 * 24;

#[derive(Serialize, Deserialize)]
pub struct Named {
    bucket: String,
    key: String,
}

impl Named {
    pub fn names(&self) -> Result<(BucketName, ObjectKey)> {
        Ok((BucketName::new(&self.bucket)?, ObjectKey::new(&self.key)?))
    }

    pub async fn admit_reading(&self, requester: &Requester<'_>) -> Result<()> {
        let (bucket, key) = self.names()?;
        requester.object(Action::GET_OBJECT, &bucket, &key, None, Want::default()).await.map(drop)
    }
}

/// Whether an answer about `other` tells `asker` of no identity policy but those that are its own to know.
fn may_ask_about(asker: &Identity, other: &Identity) -> bool {
    let is_its_user = asker.persona == Persona::Root && asker.account.id == other.account.id;
    other.persona == Persona::Root || other.name == asker.name || is_its_user
}

pub fn session(requester: &Requester<'_>, credential: &Credential) -> Value {
    let (config, me) = (&requester.service.config, &credential.identity);
    let known = requester.catalog.directory.identities();
    let callers = known.filter(|other| other.account.id == me.account.id && may_ask_about(me, other));
    let (scheme, port) =
        config.tls.as_ref().map_or(("http", config.listen.port()), |tls| ("https", tls.listen.port()));
    json!({
        "name": me.name,
        "callers": callers.map(|caller| &*caller.name).collect::<Value>(),
        "actions": Action::all().map(Action::name).filter(|name| parse_action(name).is_ok()).collect::<Value>(),
        "s3": {"scheme": scheme, "domain": config.domains.first(), "port": port},
    })
}

/// Whether a bucket is public is told only to who may ask that of it.
pub async fn buckets(requester: &Requester<'_>) -> Result<Value> {
    let all =
        bucket::list(requester.service, &requester.account(Op::ListBuckets.row().action, None)?).await?;
    let describe = |listed: &bucket::Listed| {
        let status =
            requester.decide(Op::GetBucketPolicyStatus.row().action, &listed.bucket, Subject::Nothing);
        json!({
            "name": &*listed.bucket.name,
            "created": listed.created,
            "public": status.ok().map(|bucket| settings::is_public(&bucket)),
        })
    };
    Ok(all.values().map(describe).collect())
}

/// By hour and payer: what the caller's account paid, and what others paid in its buckets.
pub async fn usage(requester: &Requester<'_>) -> Result<Value> {
    let permit = requester.account(Op::ListBuckets.row().action, None)?;
    let account = permit.caller().ok_or(Code::AccessDenied)?.account.id;
    // Before a bucket was made, its name may have been another account's.
    let made: HashMap<_, _> = (bucket::list(requester.service, &permit).await?.into_iter())
        .map(|(name, listed)| (name, listed.bucket.created.map_or(0, |created| created.as_second())))
        .collect();
    let (store, start) =
        (requester.service.catalog.store.clone(), Timestamp::now().as_second() - USAGE_HOURS * 3600);
    let sums = catalog::blocking(move || {
        let mut sums: BTreeMap<_, Totals> = BTreeMap::new();
        ledger::read_since(&*store, time::clamped(start, 0), |sheet| {
            let hour = sheet.hour.as_second();
            for entry in sheet.entries.into_iter().filter(|_| hour > start) {
                if entry.payer == account || made.get(&*entry.bucket).is_some_and(|made| hour + 3600 > *made)
                {
                    *sums.entry((sheet.hour, entry.payer)).or_default() += entry.totals;
                }
            }
        })?;
        Ok(sums)
    });
    let rows = sums.await?.into_iter().map(|((hour, payer), totals)| {
        let name =
            requester.catalog.directory.account(payer).map_or(payer.to_string(), |payer| payer.name.clone());
        json!({"hour": hour, "payer": name, "totals": totals})
    });
    Ok(rows.collect())
}

#[derive(Deserialize)]
pub struct Draft {
    bucket: String,
    policy: String,
}

/// It looks at nothing but the text.
pub fn validate(draft: Draft) -> Value {
    match Policy::compile(&draft.policy, Kind::Bucket(Some(&draft.bucket))) {
        Ok(policy) => {
            json!({"public": policy.public_statements().map(|public| public.number).collect::<Value>()})
        }
        Err(error) => json!({"error": error.to_string(), "line": error.line}),
    }
}

#[derive(Deserialize)]
pub struct Asked {
    #[serde(flatten)]
    draft: Draft,
    caller: String,
    action: String,
    key: String,
    /// Each as `KEY=VALUE`.
    context: Vec<String>,
}

pub async fn explain(asker: &Requester<'_>, asked: Asked) -> Result<Value> {
    let name = BucketName::new(&asked.draft.bucket)?;
    let key = (!asked.key.is_empty()).then(|| ObjectKey::new(&asked.key)).transpose()?;
    let permit = asker.bucket(Action::GET_BUCKET_POLICY, &name).await?;
    let me = permit.caller().filter(|me| me.account.id == permit.owner).ok_or(Code::AccessDenied)?;
    if let Some(key) = key.as_ref().filter(|_| me.persona != Persona::Root) {
        // The answer can tell of the object's tags and ACL.
        for action in [Action::GET_OBJECT_TAGGING, Action::GET_OBJECT_ACL] {
            asker.place(action, &name, key, None).await?;
            match asker.object(action, &name, key, None, Want { tags: true, ..Want::default() }).await {
                Err(error) if error.code() != Code::NoSuchKey => return Err(error),
                _ => {}
            }
        }
    }
    let identity: Option<&Arc<Identity>> = match asked.caller.as_str() {
        "anonymous" => None,
        caller => Some(
            asker.catalog.directory.identity(caller).filter(|other| may_ask_about(me, other)).ok_or_else(
                || {
                    Code::InvalidArgument
                        .with("Name anonymous, an account, or account/user for a user of your own.")
                },
            )?,
        ),
    };
    let invalid = |text: &str, cause: &str| Code::InvalidArgument.with(format!("{text}: {cause}"));
    let action = parse_action(&asked.action).map_err(|cause| invalid(&asked.action, cause))?;
    let given = asked.context.iter().map(|text| parse_fact(text).map_err(|cause| invalid(text, cause)));
    let facts = with_usual_facts(&given.collect::<Result<Vec<_>>>()?, asker.service.config.region());
    let text = Some(&*asked.draft.policy).filter(|text| !text.trim().is_empty());
    let draft = text.map(|text| Policy::compile(text, Kind::Bucket(Some(&name)))).transpose();
    let draft = draft.map_err(|error| Code::MalformedPolicy.with(error.to_string()))?;
    let requester =
        Requester { identity, facts: &facts, offers_to_pay: true, trace: &Trace::default(), ..*asker };
    Ok(json!(requester.explain(action, Some(name), key, Some(draft.as_ref())).await?))
}

#[derive(Deserialize)]
pub struct Share {
    #[serde(flatten)]
    object: Named,
    /// The S3 port, as whoever gets the link reaches it.
    endpoint: String,
    seconds: u32,
}

pub async fn share(requester: &Requester<'_>, credential: &Credential, share: Share) -> Result<Value> {
    share.object.admit_reading(requester).await?;
    let endpoint = Endpoint::try_from(share.endpoint).map_err(|cause| Code::InvalidArgument.with(cause))?;
    if !(1..=sigv4::MAX_EXPIRES).contains(&share.seconds) {
        return Err(Code::InvalidArgument.with("A link works for a week at most."));
    }
    // A browser would resolve dots between slashes.
    let encode = if share.object.key.split('/').any(|name| matches!(name, "." | "..")) {
        uri::encode
    } else {
        uri::encode_path
    };
    let url = UrlToSign {
        key: &KeyPair { access_key: credential.base_key.clone(), secret_key: credential.secret.clone() },
        method: "GET",
        host: &endpoint.host,
        path: &format!("/{}/{}", share.object.bucket, encode(&share.object.key)),
        now: Timestamp::now(),
        seconds: share.seconds,
    };
    Ok(json!({"url": format!("{endpoint}{}?{}", url.path, url.query_v4(requester.service.config.region()))}))
}
