//! Which of a bucket's events go to which target.

use serde::{Deserialize, Serialize};

use crate::model::{Code, Result, S3Error, uri};

const MAX_RULES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    Put,
    Post,
    Copy,
    CompleteMultipartUpload,
    Delete,
    DeleteMarkerCreated,
    Expired,
    ExpiredByMarker,
    TagsPut,
    TagsDeleted,
    AclPut,
    Lost,
    Transition,
    RestoreBegun,
    Restored,
    Sunk,
    ReplicationFailed,
}

const EVENTS: [(Event, &str); 17] = [
    (Event::Put, "ObjectCreated:Put"),
    (Event::Post, "ObjectCreated:Post"),
    (Event::Copy, "ObjectCreated:Copy"),
    (Event::CompleteMultipartUpload, "ObjectCreated:CompleteMultipartUpload"),
    (Event::Delete, "ObjectRemoved:Delete"),
    (Event::DeleteMarkerCreated, "ObjectRemoved:DeleteMarkerCreated"),
    (Event::Expired, "LifecycleExpiration:Delete"),
    (Event::ExpiredByMarker, "LifecycleExpiration:DeleteMarkerCreated"),
    (Event::TagsPut, "ObjectTagging:Put"),
    (Event::TagsDeleted, "ObjectTagging:Delete"),
    (Event::AclPut, "ObjectAcl:Put"),
    (Event::Lost, "ReducedRedundancyLostObject"),
    (Event::Transition, "LifecycleTransition"),
    (Event::RestoreBegun, "ObjectRestore:Post"),
    (Event::Restored, "ObjectRestore:Completed"),
    (Event::Sunk, "IntelligentTiering"),
    (Event::ReplicationFailed, "Replication:OperationFailedReplication"),
];

impl Event {
    pub fn name(self) -> &'static str {
        EVENTS[self as usize].1
    }

    /// `pattern` is `s3:` and a name, or a family and `:*`.
    fn is(self, pattern: &str) -> bool {
        let Some(pattern) = pattern.strip_prefix("s3:") else { return false };
        match pattern.strip_suffix('*') {
            Some(family) => family.ends_with(':') && self.name().starts_with(family),
            None => pattern == self.name(),
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", default, deny_unknown_fields)]
pub struct Notifications {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    topic_configuration: Vec<Rule>,
    queue_configuration: Vec<Rule>,
    cloud_function_configuration: Vec<Rule>,
    #[serde(skip_serializing)]
    event_bridge_configuration: Option<serde::de::IgnoredAny>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Rule {
    #[serde(default)]
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    topic: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    queue: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cloud_function: Option<String>,
    event: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Filter {
    #[serde(rename = "S3Key", default)]
    key: KeyFilter,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct KeyFilter {
    #[serde(default)]
    filter_rule: Vec<FilterRule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct FilterRule {
    name: String,
    value: String,
}

impl Rule {
    pub fn arn(&self) -> &str {
        self.topic
            .as_ref()
            .or(self.queue.as_ref())
            .or(self.cloud_function.as_ref())
            .map_or("", String::as_str)
    }

    fn filters(&self) -> &[FilterRule] {
        self.filter.as_ref().map_or(&[], |filter| &filter.key.filter_rule)
    }

    /// The prefix or the suffix, which is written URL-encoded.
    fn affix(&self, name: &str) -> std::borrow::Cow<'_, str> {
        let written = self
            .filters()
            .iter()
            .find(|rule| rule.name.eq_ignore_ascii_case(name))
            .map_or("", |rule| &rule.value);
        uri::decode_form(written).unwrap_or(written.into())
    }

    fn wants(&self, event: Event) -> bool {
        self.event.iter().any(|pattern| event.is(pattern))
    }

    fn covers(&self, key: &str) -> bool {
        self.filters().is_empty()
            || (key.starts_with(&*self.affix("prefix")) && key.ends_with(&*self.affix("suffix")))
    }

    fn overlaps(&self, other: &Self) -> bool {
        let ([a, b], [y, z]) =
            ([self, other].map(|rule| rule.affix("prefix")), [self, other].map(|rule| rule.affix("suffix")));
        EVENTS.iter().any(|(event, _)| self.wants(*event) && other.wants(*event))
            && (a.starts_with(&*b) || b.starts_with(&*a))
            && (y.ends_with(&*z) || z.ends_with(&*y))
    }
}

impl Notifications {
    pub fn rules(&self) -> impl Iterator<Item = &Rule> {
        self.topic_configuration
            .iter()
            .chain(&self.queue_configuration)
            .chain(&self.cloud_function_configuration)
    }

    /// Checks the rules, and names those that have no Id.
    pub fn check(&mut self) -> Result<()> {
        if self.event_bridge_configuration.is_some() {
            return Err(S3Error::not_implemented("EventBridge"));
        }
        for rule in [
            &mut self.topic_configuration,
            &mut self.queue_configuration,
            &mut self.cloud_function_configuration,
        ]
        .into_iter()
        .flatten()
        {
            if rule.id.is_empty() {
                rule.id = format!("{:032x}", fastrand::u128(..));
            }
        }
        let invalid = |message: &'static str| Err(Code::InvalidArgument.with(message));
        for (index, rule) in self.rules().enumerate() {
            let count = |name: &str| {
                rule.filters().iter().filter(|filter| filter.name.eq_ignore_ascii_case(name)).count()
            };
            if let Some(pattern) =
                rule.event.iter().find(|pattern| !EVENTS.iter().any(|(event, _)| event.is(pattern)))
            {
                return Err(S3Error::invalid_argument(
                    "Event",
                    pattern,
                    "The event is not supported for notifications",
                ));
            } else if count("prefix") > 1
                || count("suffix") > 1
                || count("prefix") + count("suffix") < rule.filters().len()
            {
                return invalid("A filter has at most one prefix and one suffix, and nothing else.");
            } else if index == MAX_RULES
                || rule.id.len() > 255
                || self.rules().take(index).any(|other| other.id == rule.id)
            {
                return invalid(
                    "There may be 100 configurations, each with an Id of its own of up to 255 characters.",
                );
            } else if self.rules().take(index).any(|other| other.overlaps(rule)) {
                return invalid(
                    "Configuration is ambiguously defined: two rules for one event type have overlapping filters.",
                );
            }
        }
        Ok(())
    }

    /// No two rules overlap, so one at most applies.
    pub fn rule_for(&self, event: Event, key: &str) -> Option<&Rule> {
        self.rules().find(|rule| rule.wants(event) && rule.covers(key))
    }
}
