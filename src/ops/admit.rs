//! Gathers what the access decision needs, and asks it. Every front end gets its permits here.

use std::sync::{Arc, OnceLock};

use super::Service;
use crate::access::{self, Decision, Permit, Place, Question, Reason, RequestFacts, Resource, Subject};
use crate::backend::{Extent, Object, Want};
use crate::catalog::{Bucket, Identity, Snapshot};
use crate::model::action::Action;
use crate::model::cache::CacheStatus;
use crate::model::identity::AccountId;
use crate::model::multipart::PendingUpload;

use crate::model::provenance::{Provenance, RequestId};
use crate::model::tags::Tags;
use crate::model::version::VersionId;
use crate::model::{BucketName, Code, ObjectKey, Result, S3Error};
use crate::policy::{Key, Value};
use crate::record::access_log::Also;
use crate::record::metrics;

/// A caller, for the length of one request.
#[derive(Clone, Copy)]
pub struct Requester<'a> {
    pub service: &'a Arc<Service>,
    pub catalog: &'a Snapshot,
    pub id: RequestId,
    pub identity: Option<&'a Arc<Identity>>,
    pub facts: &'a dyn RequestFacts,
    pub offers_to_pay: bool,
    /// The account that the caller believes owns the bucket.
    pub expected_owner: Option<&'a str>,
    pub trace: &'a Trace,
}

/// What is learnt about a request as it is served.
#[derive(Default)]
pub struct Trace {
    /// Who pays, and whether that is not the bucket's owner. Set by the first decision that allows.
    pub charge: OnceLock<(AccountId, bool)>,
    pub cache: OnceLock<CacheStatus>,
    /// The object's tags, where a metrics configuration may ask for them.
    pub tags: OnceLock<Tags>,
    /// The size and the version of the object that was read, written or deleted.
    pub object: OnceLock<(Option<u64>, Option<String>)>,
    /// Other keys that the request acted on, for the access log.
    pub also: parking_lot::Mutex<Vec<Also>>,
}

/// Facts that are known better than the request's head tells them.
pub struct Overlay<'a, F> {
    pub base: &'a dyn RequestFacts,
    /// `Some(None)` says that the key has no value.
    pub known: F,
}

impl<F: Fn(&Key) -> Option<Option<Value<'static>>> + Sync> RequestFacts for Overlay<'_, F> {
    fn get(&self, action: Action, key: &Key) -> Option<Value<'_>> {
        (self.known)(key).unwrap_or_else(|| self.base.get(action, key))
    }
}

/// `base`, but with this value for one key.
pub fn with_fact<'a>(base: &'a dyn RequestFacts, key: Key, value: Option<&'a str>) -> impl RequestFacts + 'a {
    Overlay {
        base,
        known: move |asked: &Key| (*asked == key).then(|| value.map(|value| Value::text(value.to_owned()))),
    }
}

/// `base`, but with these as the tags of the request.
pub fn with_tags<'a>(base: &'a dyn RequestFacts, tags: &'a Tags) -> impl RequestFacts + 'a {
    Overlay {
        base,
        known: |key: &Key| {
            matches!(key, Key::RequestTag(_) | Key::RequestTagKeys).then(|| key.of_request_tags(tags))
        },
    }
}

fn denial(action: Action, decision: &Decision<'_>) -> S3Error {
    // Which rule refused is for the operator. The caller learns only what it can mend itself.
    let error = match decision.reason {
        Reason::ReadOnly => Code::AccessDenied.with("The bucket is read-only."),
        _ => Code::AccessDenied.error(),
    };
    error.because(format_args!("{} denied: {}", action.name(), decision.reason))
}

impl<'a> Requester<'a> {
    pub fn question<'q>(
        &self,
        action: Action,
        resource: &'q impl Resource,
        subject: Subject<'q>,
    ) -> Question<'q>
    where
        'a: 'q,
    {
        let bucket = resource.bucket();
        Question {
            caller: self.identity,
            action,
            path: resource.path(),
            bucket,
            policy: bucket.and_then(|bucket| bucket.policy.as_deref()),
            subject,
            request: self.facts,
            offers_to_pay: self.offers_to_pay,
            ignores_tags: false,
        }
    }

    /// Asks the access decision. The error says whether the denial was only for want of a grant.
    fn ask<R: Resource + Clone>(
        &self,
        action: Action,
        resource: &R,
        subject: Subject<'_>,
    ) -> Result<Permit<R>, (S3Error, bool)> {
        let question = self.question(action, resource, subject);
        if let Some((bucket, expected)) = question.bucket.zip(self.expected_owner)
            && AccountId::parse(expected) != Some(bucket.owner)
        {
            return Err((
                Code::AccessDenied.error().because("the bucket's owner is not the expected one"),
                false,
            ));
        }
        let decision = access::decide(&question);
        self.audit(&question, &decision);
        let mut permit = decision
            .permit(&question, resource)
            .ok_or_else(|| (denial(action, &decision), decision.is_implicit_denial()))?;
        let client = match self.facts.get(action, &Key::SourceIp) {
            Some(Value::Address(address)) => Some(address),
            _ => None,
        };
        permit.provenance = Provenance { id: Some(self.id), client, ..Provenance::default() };
        self.charge(&question, &decision);
        Ok(permit)
    }

    pub fn decide<R: Resource + Clone>(
        &self,
        action: Action,
        resource: &R,
        subject: Subject<'_>,
    ) -> Result<Permit<R>> {
        self.ask(action, resource, subject).map_err(|(error, _)| error)
    }

    /// Admits setting an ACL or tags on a new object. A policy that demands them of the write, which `without`
    /// stands for the lack of, has thereby allowed them.
    pub fn on_the_way(&self, action: Action, place: &Place, without: &dyn RequestFacts) -> Result<()> {
        let bare =
            Question { request: without, ..self.question(Action::PUT_OBJECT, place, Subject::Nothing) };
        match self.ask(action, place, Subject::NewObject) {
            Err((_, true)) if !access::decide(&bare).is_allowed() => Ok(()),
            asked => asked.map(drop).map_err(|(error, _)| error),
        }
    }

    fn charge(&self, question: &Question<'_>, decision: &Decision<'_>) {
        if let Some(payer) = decision.payer {
            self.trace
                .charge
                .get_or_init(|| (payer, question.bucket.is_some_and(|bucket| bucket.owner != payer)));
        }
    }

    /// Reports where a bucket's candidate policy would decide otherwise.
    fn audit(&self, question: &Question<'_>, enforced: &Decision<'_>) {
        let Some((bucket, candidate)) =
            question.bucket.and_then(|bucket| Some((bucket, bucket.audit_policy.as_deref()?)))
        else {
            return;
        };
        let would = access::decide(&Question { policy: Some(candidate), ..*question });
        if would.is_allowed() != enforced.is_allowed() {
            let change = if would.is_allowed() { "would_allow" } else { "would_deny" };
            metrics().policy_audit.with_label_values(&[&*bucket.name, change]).inc();
            tracing::warn!(
                request_id = self.id.as_str(),
                change,
                bucket = &*bucket.name,
                key = question.path.1,
                action = question.action.name(),
                caller = question.caller.map_or("anonymous", |caller| &caller.name),
                rule = %would.reason,
                "the candidate policy would decide otherwise"
            );
        }
    }

    /// Admits an action on the caller's account: listing its buckets, or making the one named.
    pub fn account(&self, action: Action, bucket: Option<&BucketName>) -> Result<Permit<Option<BucketName>>> {
        self.decide(action, &bucket.cloned(), Subject::Nothing)
    }

    /// Admits an action on a bucket.
    pub async fn bucket(&self, action: Action, name: &BucketName) -> Result<Permit<Arc<Bucket>>> {
        let bucket = self.service.existing(self.catalog, name).await?.ok_or(Code::NoSuchBucket)?;
        self.decide(action, &bucket, Subject::Nothing)
    }

    pub(super) async fn locate(
        &self,
        bucket: &BucketName,
        key: &ObjectKey,
        version: Option<&str>,
    ) -> Result<Place> {
        let version = version.map(VersionId::new).transpose()?;
        Ok(Place { bucket: self.service.resolve(self.catalog, bucket).await?, key: key.clone(), version })
    }

    /// Admits an action on a key that need not exist.
    pub async fn place(
        &self,
        action: Action,
        bucket: &BucketName,
        key: &ObjectKey,
        version: Option<&str>,
    ) -> Result<Permit<Place>> {
        match self.decide(action, &self.locate(bucket, key, version).await?, Subject::Nothing) {
            Ok(permit) => Ok(permit),
            Err(denial) => Err(self.unless_missing(bucket, denial).await),
        }
    }

    /// Admits an action on an object, and opens it. The decision is about the very version that is returned.
    pub async fn object(
        &self,
        action: Action,
        bucket: &BucketName,
        key: &ObjectKey,
        version: Option<&str>,
        mut want: Want<'_>,
    ) -> Result<(Permit<Place>, Object)> {
        let place = self.locate(bucket, key, version).await?;
        let (backend, id) = self.service.locate(&place)?;
        (want.cache, want.markers) = (want.cache.filter(|_| place.bucket.cached), true);
        if place.bucket.remote || place.bucket.cached {
            let reads_tags = self.reads_tags(&place.bucket);
            want.tags |= reads_tags;
            // Bytes are not fetched for a caller whom only the object itself can still let in, and nothing is for
            // one whom it cannot.
            let outlook = access::decide(&self.question(action, &place, Subject::Nothing));
            if !outlook.is_allowed() {
                if !reads_tags && !outlook.is_implicit_denial() && !place.bucket.settings.uses_acls() {
                    self.decide(action, &place, Subject::Nothing)?;
                }
                want.extent = if matches!(want.extent, Extent::Whole | Extent::Range(_)) {
                    Extent::Nothing
                } else {
                    want.extent
                };
            }
        }
        let opened = match backend.open(&id, want).await {
            Ok(Some(object)) => {
                if !place.bucket.settings.metrics.is_empty() {
                    self.trace.tags.get_or_init(|| object.info.attributes.tags.clone());
                }
                return Ok((self.decide(action, &place, Subject::Object(&object.info.attributes))?, object));
            }
            // An upstream answers a HEAD alike for a missing key and a missing bucket.
            Ok(None)
                if place.bucket.remote && Box::pin(self.service.created(&place.bucket)).await?.is_none() =>
            {
                return Err(Code::NoSuchBucket.into());
            }
            Ok(None) => match version {
                Some(version) => Code::NoSuchVersion.error().detail("Key", key).detail("VersionId", version),
                None => Code::NoSuchKey.error().detail("Key", key),
            },
            Err(error) if error.code() == Code::NoSuchBucket => return Err(error),
            Err(error) => error,
        };
        let asked = Requester { trace: &Trace::default(), ..*self }.ask(action, &place, Subject::Nothing);
        let (question, denied) = (self.question(action, &place, Subject::Nothing), asked.err());
        let missing = matches!(opened.code(), Code::NoSuchKey | Code::NoSuchVersion);
        match denied {
            None if !missing => Err(opened),
            Some((error, implicit)) if !implicit || !missing => Err(error),
            // That a key is missing is something that a listing tells, so only who may list it learns it.
            denied => {
                let facts = with_fact(self.facts, Key::ListParameter("prefix"), Some(key));
                let listing = Question {
                    action: Action::LIST_BUCKET,
                    path: (bucket, None),
                    request: &facts,
                    ..question
                };
                let decision = access::decide(&listing);
                if !decision.is_allowed() {
                    return Err(
                        denied.map_or_else(|| denial(Action::LIST_BUCKET, &decision), |(error, _)| error)
                    );
                }
                self.charge(&listing, &decision);
                Err(opened)
            }
        }
    }

    fn reads_tags(&self, bucket: &Bucket) -> bool {
        let own = self.identity.iter().flat_map(|caller| {
            caller.policies.iter().map(|named| &named.policy).chain(&caller.session_policy)
        });
        own.chain(&bucket.policy).chain(&bucket.audit_policy).any(|policy| policy.reads_tags)
    }

    /// Admits an action on an upload, under the headers with which it began. An upload that is not there is
    /// the inner error, which only a caller who is allowed gets to see.
    pub async fn upload(
        &self,
        action: Action,
        bucket: &BucketName,
        key: &ObjectKey,
        upload: &str,
    ) -> Result<(Permit<Place>, Result<PendingUpload>)> {
        let place = self.locate(bucket, key, None).await?;
        let (backend, id) = self.service.locate(&place)?;
        let found = match backend.uploads().find(&id, upload).await {
            Ok(found) => found,
            Err(error) if error.code() == Code::NoSuchBucket => return Err(error),
            Err(error) => return Ok((self.decide(action, &place, Subject::Nothing)?, Err(error))),
        };
        let known = |key: &Key| match key {
            Key::WriteHeader(name) if !name.starts_with("if-") => Some(
                found
                    .context
                    .iter()
                    .find(|(other, _)| other == name)
                    .map(|(_, value)| Value::text(value.clone())),
            ),
            _ => None,
        };
        let tagged = with_tags(self.facts, &found.attributes.tags);
        let facts = Overlay { base: &tagged, known };
        let permit =
            Requester { facts: &facts, ..*self }.decide(action, &place, Subject::Upload(found.initiator))?;
        drop(tagged);
        Ok((permit, Ok(found)))
    }

    /// Anyone may learn that a bucket does not exist.
    async fn unless_missing(&self, bucket: &BucketName, denial: S3Error) -> S3Error {
        match self.service.existing(self.catalog, bucket).await {
            Ok(None) => Code::NoSuchBucket.into(),
            _ => denial,
        }
    }
}
