//! When a bucket's objects, old versions and unfinished uploads expire or change class.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Status;
use crate::model::object::{ObjectInfo, StorageClass};
use crate::model::tags::Tag;
use crate::model::time::{self, Timestamp};
use crate::model::{Code, Result, xml};

const MAX_RULES: usize = 1000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Lifecycle {
    #[serde(rename = "Rule")]
    rules: Vec<Rule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Rule {
    #[serde(rename = "ID", default)]
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    expiration: Option<Expiration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    noncurrent_version_expiration: Option<NoncurrentExpiration>,
    #[serde(skip_serializing_if = "Option::is_none")]
    abort_incomplete_multipart_upload: Option<Abort>,
    #[serde(default)]
    transition: Vec<Transition>,
    #[serde(default)]
    noncurrent_version_transition: Vec<NoncurrentTransition>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Filter {
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(default)]
    tag: Vec<Tag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_greater_than: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    object_size_less_than: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    and: Option<Box<Filter>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Expiration {
    #[serde(skip_serializing_if = "Option::is_none")]
    date: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<i32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expired_object_delete_marker: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct NoncurrentExpiration {
    noncurrent_days: i32,
    #[serde(skip_serializing_if = "Option::is_none")]
    newer_noncurrent_versions: Option<i32>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Abort {
    days_after_initiation: i32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Transition {
    #[serde(skip_serializing_if = "Option::is_none")]
    date: Option<Timestamp>,
    #[serde(skip_serializing_if = "Option::is_none")]
    days: Option<u16>,
    storage_class: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct NoncurrentTransition {
    noncurrent_days: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    newer_noncurrent_versions: Option<u16>,
    storage_class: String,
}

impl Filter {
    fn predicates(&self) -> usize {
        let optional = [
            self.prefix.is_some(),
            self.object_size_greater_than.is_some(),
            self.object_size_less_than.is_some(),
            self.and.is_some(),
        ];
        self.tag.len() + optional.into_iter().filter(|set| *set).count()
    }
}

impl Rule {
    fn predicates(&self) -> Option<&Filter> {
        self.filter.as_ref().map(|filter| filter.and.as_deref().unwrap_or(filter))
    }

    /// The classes that it moves objects to.
    fn classes(&self) -> impl Iterator<Item = &str> {
        self.transition
            .iter()
            .map(|step| &*step.storage_class)
            .chain(self.noncurrent_version_transition.iter().map(|step| &*step.storage_class))
    }

    fn covers_key(&self, key: &str) -> bool {
        let prefix = self.prefix.as_ref().or_else(|| self.predicates()?.prefix.as_ref());
        self.status == Status::Enabled && prefix.is_none_or(|prefix| key.starts_with(prefix))
    }

    fn covers(&self, key: &str, info: &ObjectInfo) -> bool {
        self.covers_key(key)
            && self.predicates().is_none_or(|filter| {
                filter
                    .tag
                    .iter()
                    .all(|tag| info.attributes.tags.iter().any(|pair| pair == (&tag.key, &tag.value)))
                    && filter.object_size_greater_than.is_none_or(|least| info.size > least)
                    && filter.object_size_less_than.is_none_or(|most| info.size < most)
            })
    }

    fn check(&self) -> Result<()> {
        let expiration = self.expiration.as_ref();
        let kinds = expiration.map(|e| {
            [e.date.is_some(), e.days.is_some(), e.expired_object_delete_marker.is_some()]
                .into_iter()
                .filter(|set| *set)
                .count()
        });
        let nested = self.filter.as_ref().is_some_and(|filter| filter.predicates() > 1)
            || self.predicates().is_some_and(|filter| filter.and.is_some());
        if nested || kinds.is_some_and(|kinds| kinds != 1) || (self.prefix.is_some() && self.filter.is_some())
        {
            return Err(xml::malformed(
                "a Rule has a Prefix or a Filter, a Filter one element or an And, and an Expiration one element",
            ));
        }
        let noncurrent = self.noncurrent_version_expiration.as_ref();
        let abort = self.abort_incomplete_multipart_upload.as_ref().map(|abort| abort.days_after_initiation);
        let counts = [
            expiration.and_then(|e| e.days),
            noncurrent.map(|n| n.noncurrent_days),
            noncurrent.and_then(|n| n.newer_noncurrent_versions),
            abort,
        ];
        let mut dates = expiration
            .and_then(|e| e.date)
            .into_iter()
            .chain(self.transition.iter().filter_map(|transition| transition.date));
        let sizes = self
            .predicates()
            .map_or((None, None), |filter| (filter.object_size_greater_than, filter.object_size_less_than));
        let by_content =
            sizes != (None, None) || self.predicates().is_some_and(|filter| !filter.tag.is_empty());
        let contentless =
            abort.is_some() || expiration.is_some_and(|e| e.expired_object_delete_marker.is_some());
        let faults = [
            (
                self.transition.iter().any(|step| step.date.is_some() == step.days.is_some()),
                Code::MalformedXML,
                "A Transition has either Days or a Date.",
            ),
            (
                self.classes().any(|name| {
                    !StorageClass::parse(name).is_ok_and(|class| class > StorageClass::REDUCED_REDUNDANCY)
                }),
                Code::MalformedXML,
                "Objects cannot move to this StorageClass.",
            ),
            (self.id.len() > 255, Code::InvalidArgument, "ID length should not exceed allowed limit of 255"),
            (
                counts.iter().flatten().any(|count| *count < 1),
                Code::InvalidArgument,
                "A number of days or versions must be a positive integer.",
            ),
            (
                dates.any(|date| date.as_nanosecond() % 86_400_000_000_000 != 0),
                Code::InvalidArgument,
                "'Date' must be at midnight GMT",
            ),
            (
                matches!(sizes, (Some(least), Some(most)) if least >= most),
                Code::InvalidArgument,
                "The sizes leave no object between them.",
            ),
            (
                by_content && contentless,
                Code::InvalidRequest,
                "A rule on uploads or delete markers cannot filter by tag or size.",
            ),
            (
                counts[1..].iter().all(Option::is_none)
                    && expiration.is_none()
                    && self.classes().next().is_none(),
                Code::InvalidRequest,
                "A rule needs an action.",
            ),
        ];
        match faults.into_iter().find(|(wrong, ..)| *wrong) {
            Some((_, code, message)) => Err(code.with(message)),
            None => Ok(()),
        }
    }
}

/// When something expires, and by which rule.
pub type Due<'a> = (Timestamp, &'a str);

/// `days` after `start`, rounded up to the next midnight.
fn after(start: Timestamp, days: i32, day: Duration) -> Timestamp {
    let day = day.as_secs().max(1) as i64;
    time::clamped((start.as_second() / day + 1 + i64::from(days)).saturating_mul(day), 0)
}

/// `day` is the length of a day, which only a test makes shorter.
impl Lifecycle {
    /// Checks the rules, and names those that have no ID.
    pub fn check(&mut self) -> Result<()> {
        let mut ids = std::collections::HashSet::new();
        for rule in &mut self.rules {
            if rule.id.is_empty() {
                rule.id = format!("{:032x}", fastrand::u128(..));
            }
            if !ids.insert(rule.id.clone()) || ids.len() > MAX_RULES {
                return Err(
                    Code::InvalidArgument.with("There may be 1000 rules, and each ID must be unique.")
                );
            }
            rule.check()?;
        }
        Ok(())
    }

    pub fn reads_tags(&self) -> bool {
        self.rules.iter().filter_map(Rule::predicates).any(|filter| !filter.tag.is_empty())
    }

    /// The longest prefix that every rule's keys share, which is all that a walk need look at.
    pub fn common_prefix(&self) -> &str {
        let enabled = self.rules.iter().filter(|rule| rule.status == Status::Enabled);
        let prefixes = enabled.map(|rule| {
            rule.prefix.as_deref().or_else(|| rule.predicates()?.prefix.as_deref()).unwrap_or("")
        });
        let shared = |a: &str, b: &str| {
            a.chars().zip(b.chars()).take_while(|(x, y)| x == y).map(|(x, _)| x.len_utf8()).sum::<usize>()
        };
        prefixes.reduce(|a, b| &a[..shared(a, b)]).unwrap_or("")
    }

    fn earliest<'a>(&'a self, due: impl Fn(&'a Rule) -> Option<Timestamp>) -> Option<Due<'a>> {
        self.rules.iter().filter_map(|rule| Some((due(rule)?, rule.id.as_str()))).min()
    }

    /// For a current version. A delete marker is asked about only when no version is left under it.
    pub fn current(&self, key: &str, info: &ObjectInfo, day: Duration) -> Option<Due<'_>> {
        self.earliest(|rule| {
            let expiration = rule.expiration.as_ref().filter(|_| rule.covers(key, info))?;
            let by_age = expiration.days.map(|days| after(info.modified, days, day));
            let expired_marker = (info.is_marker && expiration.expired_object_delete_marker == Some(true))
                .then_some(info.modified);
            by_age.or(expiration.date).or(expired_marker)
        })
    }

    /// For a version that was superseded at `since`, with `newer` noncurrent versions above it.
    pub fn noncurrent(
        &self,
        key: &str,
        info: &ObjectInfo,
        since: Timestamp,
        newer: usize,
        day: Duration,
    ) -> Option<Due<'_>> {
        self.earliest(|rule| {
            let expiration =
                rule.noncurrent_version_expiration.as_ref().filter(|_| rule.covers(key, info))?;
            (newer >= expiration.newer_noncurrent_versions.unwrap_or(0) as usize)
                .then(|| after(since, expiration.noncurrent_days, day))
        })
    }

    pub fn has_transitions(&self) -> bool {
        self.rules.iter().any(|rule| rule.classes().next().is_some())
    }

    /// The coldest class that a version is due in at `now`. One that is not current has its `since` and `newer`.
    pub fn transition(
        &self,
        key: &str,
        info: &ObjectInfo,
        noncurrent: Option<(Timestamp, usize)>,
        now: Timestamp,
        day: Duration,
    ) -> Option<(StorageClass, &str)> {
        let due = self.rules.iter().filter(|rule| rule.covers(key, info)).flat_map(|rule| {
            let current = rule.transition.iter().filter(move |step| {
                noncurrent.is_none()
                    && step
                        .days
                        .map(|days| after(info.modified, days.into(), day))
                        .or(step.date)
                        .is_some_and(|time| time <= now)
            });
            let old = rule.noncurrent_version_transition.iter().filter(move |step| {
                noncurrent.is_some_and(|(since, newer)| {
                    newer >= step.newer_noncurrent_versions.unwrap_or(0).into()
                        && after(since, step.noncurrent_days.into(), day) <= now
                })
            });
            let names = current.map(|step| &step.storage_class).chain(old.map(|step| &step.storage_class));
            names.filter_map(|name| Some((StorageClass::parse(name).ok()?, rule.id.as_str())))
        });
        due.max().filter(|(class, _)| *class > info.attributes.storage_class)
    }

    pub fn upload(&self, key: &str, initiated: Timestamp, day: Duration) -> Option<Due<'_>> {
        self.earliest(|rule| {
            let abort = rule.abort_incomplete_multipart_upload.as_ref().filter(|_| rule.covers_key(key))?;
            Some(after(initiated, abort.days_after_initiation, day))
        })
    }
}
