//! The one access decision. It is pure: all that it needs is passed in.

use std::ops::Deref;
use std::sync::Arc;

use crate::catalog::{Bucket, Identity};
use crate::model::operation::{Effect, Op};
use crate::model::{Code, ObjectKey, Result};

/// What a request is about.
pub trait Resource {
    fn bucket(&self) -> Option<&Bucket>;
}

/// The caller's own account, as for listing its buckets or making one.
impl Resource for () {
    fn bucket(&self) -> Option<&Bucket> {
        None
    }
}

impl Resource for Arc<Bucket> {
    fn bucket(&self) -> Option<&Bucket> {
        Some(self)
    }
}

/// A key in a bucket, whether or not an object has it.
#[derive(Clone)]
pub struct Place {
    pub bucket: Arc<Bucket>,
    pub key: ObjectKey,
}

impl Resource for Place {
    fn bucket(&self) -> Option<&Bucket> {
        Some(&self.bucket)
    }
}

/// Proof that a request on `R` was allowed. Only [`authorize`] makes one, and every operation takes one.
pub struct Permit<R> {
    resource: R,
    caller: Option<Arc<Identity>>,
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

/// A bucket's owner may do anything with it, and nobody else anything.
pub fn authorize<R: Resource>(caller: Option<&Arc<Identity>>, op: Op, resource: R) -> Result<Permit<R>> {
    let row = op.row();
    let denied = |rule: &str| Code::AccessDenied.error().because(format_args!("{}: {rule}", row.action));
    let identity = caller.ok_or_else(|| denied("the caller is anonymous"))?;
    match resource.bucket() {
        Some(bucket) if bucket.owner != identity.account.id => {
            Err(denied("the caller does not own the bucket"))
        }
        Some(bucket) if bucket.read_only && row.effect == Effect::Write => {
            Err(Code::AccessDenied.with("The bucket is read-only."))
        }
        _ => Ok(Permit { resource, caller: caller.cloned() }),
    }
}
