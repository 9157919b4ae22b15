//! Amazon's order of evaluation. A Deny anywhere wins. Then the caller's account must be willing, and so must
//! the resource's owner; where they are one account, either is enough.

use std::fmt;

use super::{Permit, Question, Resource, Subject};
use crate::catalog::{Bucket, Persona};
use crate::config::Role;
use crate::model::acl::{Acl, Grant, Grantee, Permission};
use crate::model::action::Action;
use crate::model::identity::AccountId;
use crate::policy::{Naming, Policy, Request, Statement, Who};

/// The rule that decided.
#[derive(Clone, Copy, Debug)]
pub enum Reason<'a> {
    Owner,
    Initiator,
    BucketSession,
    Statement(Source<'a>, &'a Statement),
    Acl(Grant),
    /// The remaining ones deny.
    NoGrant,
    NoIdentityGrant,
    OutsideSession,
    PublicAccessBlocked,
    ReadOnly,
    MustPay,
    OutsideProduct,
}

#[derive(Clone, Copy, Debug)]
pub enum Source<'a> {
    Bucket,
    Trust,
    Identity(&'a str),
    Session,
}

impl fmt::Display for Reason<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Statement(Source::Bucket, statement) => return write!(f, "bucket policy, {statement}"),
            Self::Statement(Source::Trust, statement) => return write!(f, "trust policy, {statement}"),
            Self::Statement(Source::Session, statement) => return write!(f, "session policy, {statement}"),
            Self::Statement(Source::Identity(name), statement) => {
                return write!(f, "identity policy {name}, {statement}");
            }
            Self::Acl(Grant { grantee: Grantee::Account(id), permission }) => {
                return write!(f, "ACL grant of {} to account {id}", permission.names().0);
            }
            Self::Acl(grant) => {
                return write!(f, "ACL grant of {} to {:?}", grant.permission.names().0, grant.grantee);
            }
            Self::Owner => "the caller's account owns the resource",
            Self::Initiator => "the caller's account began the upload",
            Self::BucketSession => "the caller has a session of this bucket",
            Self::NoGrant => "no policy or ACL allows it",
            Self::NoIdentityGrant => "no identity policy of the caller allows it",
            Self::OutsideSession => "the session policy does not allow it",
            Self::PublicAccessBlocked => "the public access block restricts the public bucket policy",
            Self::ReadOnly => "the backend is read-only",
            Self::OutsideProduct => "a product's data and tokens are of use only within that product",
            Self::MustPay => "the bucket is requester pays: sign the request, with x-amz-request-payer",
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Decision<'a> {
    allowed: bool,
    pub reason: Reason<'a>,
    /// The account that is charged for the request.
    pub payer: Option<AccountId>,
}

impl Decision<'_> {
    pub fn is_allowed(&self) -> bool {
        self.allowed
    }

    /// Whether it was refused only because nothing allowed it.
    pub fn is_implicit_denial(&self) -> bool {
        matches!(self.reason, Reason::NoGrant | Reason::NoIdentityGrant | Reason::OutsideSession)
    }

    pub fn permit<R: Resource + Clone>(&self, question: &Question<'_>, resource: &R) -> Option<Permit<R>> {
        (self.allowed && resource.path() == question.path).then(|| Permit {
            resource: resource.clone(),
            provenance: Default::default(),
            caller: question.caller.cloned(),
        })
    }
}

/// Allowed or denied, and why.
type Verdict<'a> = Result<Reason<'a>, Reason<'a>>;

pub fn decide<'a>(question: &Question<'a>) -> Decision<'a> {
    let account = question.caller.map(|caller| caller.account.id);
    let (mut verdict, mut payer) =
        (judge_within_product(question), question.bucket.map(|bucket| bucket.owner).or(account));
    // Tags that were set on other bytes can still deny, but no longer allow.
    if verdict.is_ok()
        && matches!(question.subject, Subject::Object(object) if object.changed_outside && !object.tags.is_empty())
    {
        verdict = judge_within_product(&Question { ignores_tags: true, ..*question });
    }
    if let (Ok(_), Some(bucket)) = (verdict, question.bucket) {
        if bucket.read_only && question.action.writes() {
            verdict = Err(Reason::ReadOnly);
        } else if bucket.settings.requester_pays && account != Some(bucket.owner) {
            match account.filter(|_| question.offers_to_pay) {
                Some(account) => payer = Some(account),
                None => verdict = Err(Reason::MustPay),
            }
        }
    }
    Decision { allowed: verdict.is_ok(), reason: verdict.unwrap_or_else(|reason| reason), payer }
}

/// Whether the question's caller may assume a role.
pub fn may_assume<'a>(question: &Question<'a>, role: &'a Role) -> Decision<'a> {
    let who = question.caller.map(|caller| caller.who()).unwrap_or_default();
    let request = Request {
        who: &who,
        action: question.action,
        resource: &role.account.role_arn(&role.name),
        facts: question,
    };
    let trust = |naming| {
        role.trust.grant(&request, naming).map(|statement| Reason::Statement(Source::Trust, statement))
    };
    // Unlike a bucket, a role is closed even to its own account until its trust policy says otherwise.
    let verdict = check_denials(question, &request, Some((Source::Trust, &role.trust)))
        .and_then(|()| trust(Naming::Account).ok_or(Reason::NoGrant))
        .and_then(|consent| combine(question, &request, role.account, Some(consent), trust));
    Decision { allowed: verdict.is_ok(), reason: verdict.unwrap_or_else(|reason| reason), payer: None }
}

/// DevPay's isolation, which no ACL or policy lifts. A customer's bucket is open only to that product's customers
/// and its seller. A customer reaches nothing else but the seller's requester-pays buckets.
fn judge_within_product<'a>(question: &Question<'a>) -> Verdict<'a> {
    let (Some(bucket), caller) = (question.bucket, question.caller) else { return judge(question) };
    match (&bucket.membership, caller.and_then(|caller| caller.account.membership.as_ref())) {
        (None, None) => judge(question),
        (Some(theirs), Some(ours)) if theirs == ours => judge(question),
        (Some(theirs), None) if caller.is_some_and(|caller| caller.account.id == theirs.seller) => {
            judge(question)
        }
        (None, Some(ours)) if bucket.owner == ours.seller && bucket.settings.requester_pays => {
            // The seller's signature is its consent to this one download.
            let sold = caller
                .and_then(|caller| caller.seller.as_ref())
                .filter(|_| question.action.unversioned() == Action::GET_OBJECT);
            judge(&Question { caller: sold.or(caller), ..*question })
        }
        _ => Err(Reason::OutsideProduct),
    }
}

fn judge<'a>(question: &Question<'a>) -> Verdict<'a> {
    let who = question
        .caller
        .map_or_else(|| Who { service: question.request.service(), ..Who::default() }, |caller| caller.who());
    let account = who.account.map(|account| account.id);
    let owns_bucket = question.bucket.is_some_and(|bucket| Some(bucket.owner) == account);
    let unbounded = who.is_root
        && question
            .caller
            .is_some_and(|caller| caller.session_policy.is_none() && caller.bucket_session.is_none());
    // The owner can always mend a policy that has locked everyone out.
    let mends = matches!(
        question.action,
        Action::GET_BUCKET_POLICY | Action::PUT_BUCKET_POLICY | Action::DELETE_BUCKET_POLICY
    );
    if unbounded && owns_bucket && mends {
        return Ok(Reason::Owner);
    }
    let arn = match question.path {
        _ if question.policy.is_none() && (unbounded || question.caller.is_none()) => String::new(),
        (bucket, None) => ["arn:aws:s3:::", bucket].concat(),
        (bucket, Some(key)) => ["arn:aws:s3:::", bucket, "/", key].concat(),
    };
    let request = Request { who: &who, action: question.action, resource: &arn, facts: question };
    check_denials(question, &request, question.policy.map(|policy| (Source::Bucket, policy)))?;
    if let Some(session) = question.caller.and_then(|caller| caller.bucket_session.as_ref()) {
        // The right to begin the session was the right to all of this.
        let reads = matches!(
            question.action,
            Action::GET_OBJECT | Action::LIST_BUCKET | Action::LIST_UPLOADS | Action::LIST_PARTS
        );
        let writes =
            matches!(question.action, Action::PUT_OBJECT | Action::DELETE_OBJECT | Action::ABORT_UPLOAD);
        let within = question.bucket.is_some_and(|bucket| bucket.session(session.read_only) == *session)
            && (reads || (writes && !session.read_only));
        return if within { Ok(Reason::BucketSession) } else { Err(Reason::OutsideSession) };
    }
    let Some(bucket) = question.bucket else {
        return combine(question, &request, account.ok_or(Reason::NoGrant)?, Some(Reason::Owner), |_| None);
    };

    let (owner, grants) = ownership(question, bucket, &who);
    let restricted = bucket.settings.block().restrict_public_buckets && !owns_bucket;
    let blocked = |policy: &&Policy| restricted && policy.is_public;
    let by_policy = |naming| {
        // A bucket's policy cannot give away an object that another account owns.
        let policy = question.policy.filter(|policy| owner == bucket.owner && !blocked(policy))?;
        policy.grant(&request, naming).map(|statement| Reason::Statement(Source::Bucket, statement))
    };
    let by_acl = |public_only: bool| {
        grants
            .iter()
            .flatten()
            .find(|grant| !public_only || grant.grantee.is_public())
            .copied()
            .map(Reason::Acl)
    };
    let began = matches!(question.subject, Subject::Upload(initiator) if initiator.is_some() && initiator == account)
        && matches!(question.action, Action::ABORT_UPLOAD | Action::LIST_PARTS);
    let consent = match account == Some(owner) {
        true => Some(Reason::Owner),
        false => by_policy(Naming::Account).or_else(|| by_acl(false)).or(began.then_some(Reason::Initiator)),
    };
    if consent.is_none()
        && question
            .policy
            .filter(blocked)
            .is_some_and(|policy| policy.grant(&request, Naming::Account).is_some())
    {
        return Err(Reason::PublicAccessBlocked);
    }
    combine(question, &request, owner, consent, |naming| by_policy(naming).or_else(|| by_acl(true)))
}

fn check_denials<'a>(
    question: &Question<'a>,
    request: &Request<'_>,
    resource: Option<(Source<'a>, &'a Policy)>,
) -> Result<(), Reason<'a>> {
    let own = question
        .caller
        .iter()
        .flat_map(|caller| &caller.policies)
        .map(|named| (Source::Identity(&named.name), &*named.policy));
    let session = question
        .caller
        .and_then(|caller| caller.session_policy.as_deref())
        .map(|policy| (Source::Session, policy));
    let mut policies = own.chain(session).chain(resource);
    policies
        .find_map(|(source, policy)| Some(Reason::Statement(source, policy.denial(request)?)))
        .map_or(Ok(()), Err)
}

/// Joins the two sides. `consent` is the owner's, to the caller's account; `direct` finds a grant by the owner
/// that names the caller more closely than that.
fn combine<'a>(
    question: &Question<'a>,
    request: &Request<'_>,
    owner: AccountId,
    consent: Option<Reason<'a>>,
    direct: impl Fn(Naming) -> Option<Reason<'a>>,
) -> Verdict<'a> {
    let consent = consent.ok_or(Reason::NoGrant)?;
    let Some(caller) = question.caller else { return Ok(consent) };
    let at_home = caller.account.id == owner;
    let by_identity = || {
        let mut policies = caller.policies.iter();
        policies.find_map(|named| {
            Some(Reason::Statement(
                Source::Identity(&named.name),
                named.policy.grant(request, Naming::Account)?,
            ))
        })
    };
    let allowed = match (&caller.persona, at_home) {
        (Persona::Root, _) => consent,
        (_, true) => by_identity().or_else(|| direct(Naming::Role)).ok_or(Reason::NoGrant)?,
        (_, false) => by_identity().map(|_| consent).ok_or(Reason::NoIdentityGrant)?,
    };
    match &caller.session_policy {
        Some(policy) if policy.grant(request, Naming::Account).is_none() => {
            // Only a grant to the role's session itself reaches past its session policy.
            let to_session = at_home && matches!(caller.persona, Persona::Role(_));
            to_session.then(|| direct(Naming::Exact)).flatten().ok_or(Reason::OutsideSession)
        }
        _ => Ok(allowed),
    }
}

/// Whose the resource is for this action, and the grants in its ACL that let the caller act: a public one and
/// any other.
fn ownership(question: &Question<'_>, bucket: &Bucket, who: &Who<'_>) -> (AccountId, [Option<Grant>; 2]) {
    let account = who.account.map(|account| account.id);
    let on_bucket = |permission| (bucket.owner, Some((&bucket.settings.acl, permission)));
    let (owner, needed): (AccountId, Option<(&Acl, Permission)>) =
        match (question.action.unversioned(), question.subject) {
            (Action::LIST_BUCKET | Action::LIST_VERSIONS | Action::LIST_UPLOADS, _) => {
                on_bucket(Permission::Read)
            }
            // An ACL lets nobody but the bucket's owner destroy a version.
            (Action::DELETE_OBJECT, _) if question.action != Action::DELETE_OBJECT => (bucket.owner, None),
            (Action::PUT_OBJECT | Action::DELETE_OBJECT, _) => on_bucket(Permission::Write),
            (Action::GET_BUCKET_ACL, _) => on_bucket(Permission::ReadAcp),
            (Action::PUT_BUCKET_ACL, _) => on_bucket(Permission::WriteAcp),
            (_, Subject::NewObject) => on_bucket(Permission::Write),
            (Action::GET_OBJECT | Action::GET_FOR_REPLICATION, Subject::Object(object)) => {
                (bucket.owner_of(object), Some((&object.acl, Permission::Read)))
            }
            (Action::GET_OBJECT_ACL, Subject::Object(object)) => {
                (bucket.owner_of(object), Some((&object.acl, Permission::ReadAcp)))
            }
            (Action::PUT_OBJECT_ACL, Subject::Object(object)) => {
                (bucket.owner_of(object), Some((&object.acl, Permission::WriteAcp)))
            }
            (_, Subject::Object(object)) if account == Some(bucket.owner_of(object)) => {
                (bucket.owner_of(object), None)
            }
            _ => (bucket.owner, None),
        };
    let Some((Some(grants), permission)) = needed.filter(|_| bucket.settings.uses_acls()) else {
        return (owner, [None; 2]);
    };
    let public_counts = !bucket.settings.block().ignore_public_acls;
    let applies = |grant: &&Grant| {
        [permission, Permission::FullControl].contains(&grant.permission)
            && match grant.grantee {
                Grantee::Account(id) => account == Some(id),
                Grantee::AllUsers => public_counts,
                Grantee::AuthenticatedUsers => public_counts && account.is_some(),
                Grantee::LogDelivery => who.service == Some(super::LOG_DELIVERY),
            }
    };
    (
        owner,
        [false, true].map(|public| {
            grants.iter().filter(applies).find(|grant| grant.grantee.is_public() == public).copied()
        }),
    )
}
