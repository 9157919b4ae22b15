//! Which of a bucket's new versions are copied to which other buckets.

use serde::{Deserialize, Serialize};

use super::Status;
use super::filter::{Filter, bucket_in};
use crate::model::encryption::Scheme;
use crate::model::object::{Attributes, ReplicationStatus, StorageClass};
use crate::model::{BucketName, Code, Result, S3Error, xml};

const MAX_RULES: usize = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Replication {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    #[serde(default)]
    role: String,
    rule: Vec<Rule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Rule {
    #[serde(rename = "ID", default)]
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    priority: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
    status: Status,
    #[serde(skip_serializing_if = "Option::is_none")]
    source_selection_criteria: Option<Criteria>,
    #[serde(skip_serializing_if = "Option::is_none")]
    existing_object_replication: Option<Switch>,
    pub destination: Destination,
    #[serde(skip_serializing_if = "Option::is_none")]
    delete_marker_replication: Option<Switch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Switch {
    status: Status,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Criteria {
    #[serde(skip_serializing_if = "Option::is_none")]
    sse_kms_encrypted_objects: Option<Switch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    replica_modifications: Option<Switch>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Destination {
    bucket: String,
    /// Who must own that bucket.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub account: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub storage_class: Option<StorageClass>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub access_control_translation: Option<Translation>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub encryption_configuration: Option<ReplicaKey>,
    #[serde(skip_serializing)]
    replication_time: Option<serde::de::IgnoredAny>,
    #[serde(skip_serializing)]
    metrics: Option<serde::de::IgnoredAny>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Translation {
    owner: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ReplicaKey {
    #[serde(rename = "ReplicaKmsKeyID")]
    pub id: String,
}

fn is_on(switch: Option<&Switch>) -> bool {
    switch.is_some_and(|switch| switch.status == Status::Enabled)
}

impl Rule {
    pub fn bucket(&self) -> Result<BucketName> {
        bucket_in(&self.destination.bucket)
    }

    fn takes(&self, attributes: &Attributes) -> bool {
        match attributes.encryption.as_ref().map(|encryption| &encryption.scheme) {
            None | Some(Scheme::Managed) => true,
            Some(Scheme::Kms(_)) => is_on(
                self.source_selection_criteria
                    .as_ref()
                    .and_then(|criteria| criteria.sse_kms_encrypted_objects.as_ref()),
            ),
            Some(Scheme::Customer) => false,
        }
    }

    fn check(&self) -> Result<()> {
        self.bucket()?;
        self.filter.iter().try_for_each(Filter::check)?;
        let unbuilt = [
            (is_on(self.existing_object_replication.as_ref()), "ExistingObjectReplication"),
            (
                is_on(
                    self.source_selection_criteria
                        .as_ref()
                        .and_then(|criteria| criteria.replica_modifications.as_ref()),
                ),
                "ReplicaModifications",
            ),
            (
                self.destination.replication_time.or(self.destination.metrics).is_some(),
                "Replication time control",
            ),
        ];
        if let Some((_, what)) = unbuilt.into_iter().find(|(asked, _)| *asked) {
            Err(S3Error::not_implemented(what))
        } else if self.prefix.is_some() && self.filter.is_some() {
            Err(xml::malformed("a Rule has a Prefix or a Filter"))
        } else if self.filter.as_ref().is_some_and(Filter::has_tags)
            && is_on(self.delete_marker_replication.as_ref())
        {
            Err(Code::InvalidRequest
                .with("Delete marker replication is not supported if any Tag filter is specified."))
        } else {
            Ok(())
        }
    }
}

impl Replication {
    /// Checks the rules, and names those that have no ID.
    pub fn check(&mut self) -> Result<()> {
        let mut ids = std::collections::HashSet::new();
        for rule in &mut self.rule {
            if rule.id.is_empty() {
                rule.id = format!("{:032x}", fastrand::u128(..));
            }
            if !ids.insert(rule.id.clone()) || ids.len() > MAX_RULES || rule.id.len() > 255 {
                return Err(Code::InvalidArgument
                    .with("There may be 1000 rules, each with an ID of its own of up to 255 characters."));
            }
            rule.check()?;
        }
        Ok(())
    }

    pub fn rules(&self) -> &[Rule] {
        &self.rule
    }

    /// For each destination of a version, or of a delete marker if there are no `attributes`, the rule that wins.
    pub fn matching(&self, key: &str, attributes: Option<&Attributes>) -> Vec<&Rule> {
        let untagged = Default::default();
        let tags = attributes.map_or(&untagged, |attributes| &attributes.tags);
        let covers = |rule: &&Rule| {
            rule.status == Status::Enabled
                && key.starts_with(rule.prefix.as_deref().unwrap_or(""))
                && rule.filter.as_ref().is_none_or(|filter| filter.covers(key, tags))
        };
        let mut rules: Vec<&Rule> = self.rule.iter().filter(covers).collect();
        rules.sort_by_key(|rule| (&rule.destination.bucket, std::cmp::Reverse(rule.priority)));
        rules.dedup_by_key(|rule| &rule.destination.bucket);
        rules.retain(|rule| match attributes {
            Some(attributes) => {
                attributes.replication != Some(ReplicationStatus::Replica) && rule.takes(attributes)
            }
            // The first form of rule, which has no Filter, always took markers.
            None => rule
                .delete_marker_replication
                .as_ref()
                .map_or(rule.filter.is_none(), |switch| is_on(Some(switch))),
        });
        rules
    }
}
