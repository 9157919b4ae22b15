//! Deleting upstream, under conditions of which S3 itself takes only `If-Match`.

use http::Method;

use super::{Remote, S3, bypassing, headers};
use crate::backend::{ObjectId, Versions};
use crate::model::condition::WriteConditions;
use crate::model::listing::ListQuery;
use crate::model::object::ObjectInfo;
use crate::model::version::Deleted;
use crate::model::{Code, ETag, Result};

/// What a delete is about to remove.
enum Doomed {
    Object(ETag),
    /// Nothing, or a delete marker.
    Absent,
    /// It takes a customer's key to look at its object, but not to list or delete it. A listing shows no lock.
    Unseen(Option<ETag>),
}

impl S3 {
    /// The key's newest version or marker as a listing has it, unless `id` names another.
    async fn listed_as_newest(&self, id: &ObjectId) -> Result<Option<ObjectInfo>> {
        let query = ListQuery { prefix: id.key.to_string(), limit: 1, ..ListQuery::default() };
        let first = Versions::list(self, &id.bucket, &query, None).await?.entries.pop();
        let is_named =
            |info: &ObjectInfo| id.version.as_ref().is_none_or(|id| id.as_str() == info.version_id());
        Ok(first.filter(|(key, info)| *key == *id.key && is_named(info)).map(|(_, info)| info))
    }

    /// Fails unless the conditions hold.
    async fn examine(&self, id: &ObjectId, remote: &Remote, conditions: &WriteConditions) -> Result<Doomed> {
        if (conditions.if_noncurrent || conditions.if_marker)
            && let Some(newest) = self.listed_as_newest(id).await?
        {
            conditions.check(Some(&newest))?;
        }
        let check = |info: &ObjectInfo| {
            if id.version.is_some() {
                info.attributes.check_unlocked(conditions.bypass_governance)?;
            }
            WriteConditions { if_noncurrent: false, ..conditions.clone() }.check(Some(info))?;
            Result::<_>::Ok(info.etag.clone())
        };
        Ok(match self.describe(remote, false).await {
            Ok(None) => Doomed::Absent,
            Ok(Some(info)) => Doomed::Object(check(&info)?),
            Err(error) if error.code().status() != 400 || conditions.if_marker => return Err(error),
            Err(_) if conditions.is_empty() || conditions.if_noncurrent => Doomed::Unseen(None),
            Err(error) => Doomed::Unseen(Some(check(&self.listed_as_newest(id).await?.ok_or(error)?)?)),
        })
    }

    pub(super) async fn remove(&self, id: &ObjectId, conditions: WriteConditions) -> Result<Deleted> {
        let Some(remote) = self.remote(id).await? else { return Ok(Deleted::default()) };
        let mut request = bypassing(remote.request(Method::DELETE), &conditions);
        let mut may_be_locked = false;
        if !conditions.is_empty() || id.version.is_some() {
            let doomed = self.examine(id, &remote, &conditions).await?;
            may_be_locked = matches!(doomed, Doomed::Unseen(_)) && id.version.is_some();
            match doomed {
                Doomed::Absent if id.version.is_none() => return Ok(Deleted::default()),
                Doomed::Object(etag) | Doomed::Unseen(Some(etag)) if !conditions.is_empty() => {
                    request.header("if-match", etag.quoted())
                }
                _ => {}
            }
        }
        let reply = self.client.exchange(&request).await?;
        // Otherwise a refusal is one of our credential.
        if may_be_locked && reply.status() == 403 {
            return Err(Code::AccessDenied.into());
        }
        match request.outcome(reply).await {
            Ok(reply) => Ok(Deleted {
                version: reply.header("x-amz-version-id").map(str::to_owned),
                is_marker: headers::is_marker(&reply),
            }),
            Err(error) if matches!(error.code(), Code::NoSuchKey | Code::NoSuchVersion) => {
                Ok(Deleted::default())
            }
            Err(error) => Err(error),
        }
    }
}
