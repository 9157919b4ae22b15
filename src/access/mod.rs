//! The one access decision. It is pure: all that it needs is passed in.

mod decide;
mod facts;
#[cfg(test)]
mod tests;

use std::ops::Deref;
use std::sync::Arc;

pub use self::decide::{Decision, Reason, Source, decide, may_assume};
pub use self::facts::RequestFacts;
use crate::catalog::{Bucket, Identity};
use crate::model::action::Action;
use crate::model::identity::AccountId;
use crate::model::object::Attributes;
use crate::model::provenance::Provenance;
use crate::model::version::VersionId;
use crate::model::{BucketName, ObjectKey};
use crate::policy::Policy;

/// The service that writes access logs, as a policy names it.
pub const LOG_DELIVERY: &str = "logging.s3.amazonaws.com";

/// What is asked: may `caller` do `action` to this resource?
#[derive(Clone, Copy)]
pub struct Question<'a> {
    /// `None` is anonymous.
    pub caller: Option<&'a Arc<Identity>>,
    pub action: Action,
    /// The resource's ARN, less `arn:aws:s3:::`, in two pieces.
    pub path: (&'a str, Option<&'a str>),
    /// `None` where the resource is the caller's own account, as for making a bucket.
    pub bucket: Option<&'a Bucket>,
    /// The bucket's policy, or a candidate for it.
    pub policy: Option<&'a Policy>,
    pub subject: Subject<'a>,
    pub request: &'a dyn RequestFacts,
    /// Whether the caller agreed to be charged.
    pub offers_to_pay: bool,
    /// Whether to decide as if the object had no tags.
    pub ignores_tags: bool,
}

/// What is known of the thing at a key.
#[derive(Clone, Copy)]
pub enum Subject<'a> {
    Nothing,
    Object(&'a Attributes),
    /// The object that the request is making, as when it sets an ACL or tags on the way.
    NewObject,
    /// An upload, and the account that began it.
    Upload(Option<AccountId>),
}

/// What a permit can be for.
pub trait Resource {
    fn bucket(&self) -> Option<&Bucket>;
    fn path(&self) -> (&str, Option<&str>);
}

/// The caller's own account, with the name of the bucket that it is to get, if any.
impl Resource for Option<BucketName> {
    fn bucket(&self) -> Option<&Bucket> {
        None
    }

    fn path(&self) -> (&str, Option<&str>) {
        (self.as_deref().unwrap_or("*"), None)
    }
}

impl Resource for Arc<Bucket> {
    fn bucket(&self) -> Option<&Bucket> {
        Some(self)
    }

    fn path(&self) -> (&str, Option<&str>) {
        (&self.name, None)
    }
}

/// A key in a bucket, whether or not an object has it.
#[derive(Clone)]
pub struct Place {
    pub bucket: Arc<Bucket>,
    pub key: ObjectKey,
    /// `None` for whichever is current.
    pub version: Option<VersionId>,
}

impl Resource for Place {
    fn bucket(&self) -> Option<&Bucket> {
        Some(&self.bucket)
    }

    fn path(&self) -> (&str, Option<&str>) {
        (&self.bucket.name, Some(&self.key))
    }
}

/// Proof that a request on `R` was allowed. Only a [`Decision`] or [`for_own_work`] makes one, and every
/// operation takes one.
#[derive(Clone)]
pub struct Permit<R> {
    resource: R,
    pub provenance: Provenance,
    caller: Option<Arc<Identity>>,
}

/// As at Amazon, no policy stops a bucket's own rules from acting on it: setting them was what was decided.
pub fn for_own_work<R>(resource: R) -> Permit<R> {
    Permit { resource, provenance: Provenance::default(), caller: None }
}

impl<R> Permit<R> {
    pub fn caller(&self) -> Option<&Identity> {
        self.caller.as_deref()
    }
}

impl<R> Deref for Permit<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.resource
    }
}
