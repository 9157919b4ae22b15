//! Answers "may this caller do that, and by which rule?" without doing it.

use super::Requester;
use crate::access::{self, Question, Reason, Source, Subject};
use crate::backend::Want;
use crate::model::action::Action;
use crate::model::operation::Op;
use crate::model::time::Timestamp;
use crate::model::{BucketName, Code, ObjectKey, Result};
use crate::policy::{Key, Policy};

#[derive(serde::Serialize)]
pub struct Explanation {
    pub allowed: bool,
    pub rule: String,
    /// The number of the statement that decided, if it is in the bucket's policy.
    pub statement: Option<usize>,
}

impl Explanation {
    fn of(question: &Question<'_>) -> Self {
        let decision = access::decide(question);
        let statement = match decision.reason {
            Reason::Statement(Source::Bucket, statement) => Some(statement.number),
            _ => None,
        };
        Self { allowed: decision.is_allowed(), rule: decision.reason.to_string(), statement }
    }
}

pub fn parse_action(name: &str) -> Result<Action, &'static str> {
    Action::parse(name).filter(|action| action.name().starts_with("s3:")).ok_or("S3 has no such action")
}

pub fn parse_fact(text: &str) -> Result<(Key, String), &'static str> {
    let (key, value) = text.split_once('=').ok_or("give KEY=VALUE")?;
    Ok((Key::parse(key).ok_or("this condition key has no meaning here")?, value.to_owned()))
}

/// Every real request has these, so a policy that tests them is not explained as if they were missing.
pub fn with_usual_facts(given: &[(Key, String)], region: &str) -> Vec<(Key, String)> {
    let now = Timestamp::now();
    let usual = [
        (Key::CurrentTime, format!("{now:.0}")),
        (Key::EpochTime, now.as_second().to_string()),
        (Key::SecureTransport, "false".to_owned()),
        (Key::RequestedRegion, region.to_owned()),
    ];
    let missing = usual.into_iter().filter(|(key, _)| given.iter().all(|(other, _)| other != key));
    given.iter().cloned().chain(missing).collect()
}

impl Requester<'_> {
    /// An object that exists lends its ACL and tags. A `draft` stands in for the bucket's policy, or for its lack.
    pub async fn explain(
        &self,
        action: Action,
        bucket: Option<BucketName>,
        key: Option<ObjectKey>,
        draft: Option<Option<&Policy>>,
    ) -> Result<Explanation> {
        let tell = |question: Question<'_>| {
            Ok(Explanation::of(&Question { policy: draft.unwrap_or(question.policy), ..question }))
        };
        let on_account = [Op::ListBuckets, Op::CreateBucket].iter().any(|op| op.row().action == action);
        let Some(name) = bucket.as_ref().filter(|_| !on_account) else {
            return Ok(Explanation::of(&self.question(action, &bucket, Subject::Nothing)));
        };
        let Some(key) = key else {
            return tell(self.question(
                action,
                &self.service.resolve(self.catalog, name).await?,
                Subject::Nothing,
            ));
        };
        let place = self.locate(name, &key, None).await?;
        let (backend, id) = self.service.locate(&place)?;
        let object = match backend.open(&id, Want { tags: true, ..Want::default() }).await {
            Err(error) if error.code() == Code::NoSuchBucket => None,
            opened => opened?.filter(|_| ![Action::PUT_OBJECT, Action::DELETE_OBJECT].contains(&action)),
        };
        let subject =
            object.as_ref().map_or(Subject::Nothing, |object| Subject::Object(&object.info.attributes));
        tell(self.question(action, &place, subject))
    }
}
