//! Gathers what the access decision needs, and asks it. Every front end gets its permits here.

use std::sync::Arc;

use super::Service;
use crate::access::{self, Permit, Place};
use crate::backend::Object;
use crate::catalog::{Bucket, Identity, Snapshot};
use crate::model::operation::Op;
use crate::model::{BucketName, Code, ObjectKey, Result, S3Error};

/// A caller, for the length of one request.
pub struct Requester<'a> {
    pub service: &'a Arc<Service>,
    pub catalog: &'a Snapshot,
    pub identity: Option<Arc<Identity>>,
}

impl Service {
    /// The bucket that this name would be. With one backend its existence is left for the operation to
    /// discover, which spares every request a look-up.
    async fn resolve(&self, catalog: &Snapshot, name: &BucketName) -> Result<Arc<Bucket>> {
        if let Some(known) = catalog.bucket(name) {
            return Ok(known.clone());
        }
        for (backend_name, backend) in &self.backends {
            if let Some(bucket) = catalog.found(&self.config, name, backend_name)
                && (self.backends.len() == 1 || backend.find_bucket(&bucket.source).await?.is_some())
            {
                return Ok(Arc::new(bucket));
            }
        }
        Err(Code::NoSuchBucket.into())
    }

    /// The bucket of this name, if it exists right now.
    pub async fn existing(&self, catalog: &Snapshot, name: &BucketName) -> Result<Option<Arc<Bucket>>> {
        let bucket = match self.resolve(catalog, name).await {
            Err(error) if error.code() == Code::NoSuchBucket => return Ok(None),
            resolved => resolved?,
        };
        Ok(self.backend(&bucket)?.find_bucket(&bucket.source).await?.map(|_| bucket))
    }
}

impl Requester<'_> {
    /// Admits an operation on the caller's account.
    pub fn account(&self, op: Op) -> Result<Permit<()>> {
        access::authorize(self.identity.as_ref(), op, ())
    }

    /// Admits an operation on a bucket.
    pub async fn bucket(&self, op: Op, name: &BucketName) -> Result<Permit<Arc<Bucket>>> {
        let bucket = self.service.existing(self.catalog, name).await?.ok_or(Code::NoSuchBucket)?;
        access::authorize(self.identity.as_ref(), op, bucket)
    }

    /// Admits an operation on a key that need not exist.
    pub async fn place(&self, op: Op, bucket: &BucketName, key: &ObjectKey) -> Result<Permit<Place>> {
        let place = Place { bucket: self.service.resolve(self.catalog, bucket).await?, key: key.clone() };
        match access::authorize(self.identity.as_ref(), op, place) {
            Ok(permit) => Ok(permit),
            Err(denial) => Err(self.unless_missing(bucket, denial).await),
        }
    }

    /// Admits an operation on an object, and opens it.
    pub async fn object(
        &self,
        op: Op,
        bucket: &BucketName,
        key: &ObjectKey,
    ) -> Result<(Permit<Place>, Object)> {
        let permit = self.place(op, bucket, key).await?;
        let (backend, id) = self.service.locate(&permit)?;
        let object = backend.open(&id).await?.ok_or_else(|| Code::NoSuchKey.error().detail("Key", key))?;
        Ok((permit, object))
    }

    /// Anyone may learn that a bucket does not exist.
    async fn unless_missing(&self, bucket: &BucketName, denial: S3Error) -> S3Error {
        match self.service.existing(self.catalog, bucket).await {
            Ok(None) => Code::NoSuchBucket.into(),
            _ => denial,
        }
    }
}
