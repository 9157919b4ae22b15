//! When objects of the class INTELLIGENT_TIERING that nobody reads are archived.

use serde::{Deserialize, Serialize};

use super::filter::Filter;
use super::{Named, Status};
use crate::model::object::StorageClass;
use crate::model::tags::Tags;
use crate::model::{Code, Result};

/// Each tier's name, the class whose backend holds it, and the fewest days.
const TIERS: [(&str, StorageClass, u32); 2] =
    [("ARCHIVE_ACCESS", StorageClass::GLACIER, 90), ("DEEP_ARCHIVE_ACCESS", StorageClass::DEEP_ARCHIVE, 180)];

pub fn tier_name(class: StorageClass) -> &'static str {
    TIERS[usize::from(class == StorageClass::DEEP_ARCHIVE)].0
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct IntelligentTiering {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    filter: Option<Filter>,
    status: Status,
    tiering: Vec<Tiering>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Tiering {
    days: u32,
    access_tier: String,
}

impl Tiering {
    fn class(&self) -> Option<StorageClass> {
        TIERS
            .iter()
            .find(|(name, _, least)| *name == self.access_tier && (*least..=730).contains(&self.days))
            .map(|(_, class, _)| *class)
    }
}

impl IntelligentTiering {
    /// Where an object belongs that has not been read for this many days.
    pub fn due(&self, key: &str, tags: &Tags, idle: u64) -> Option<StorageClass> {
        let covered = self.status == Status::Enabled
            && self.filter.as_ref().is_none_or(|filter| filter.covers(key, tags));
        self.tiering
            .iter()
            .filter(|tiering| covered && idle >= tiering.days.into())
            .filter_map(Tiering::class)
            .max()
    }
}

impl Named for IntelligentTiering {
    const ROOTS: [&str; 2] =
        ["IntelligentTieringConfiguration", "ListBucketIntelligentTieringConfigurationsOutput"];

    fn id(&self) -> &str {
        &self.id
    }

    fn check(&self) -> Result<()> {
        if self.tiering.iter().any(|tiering| tiering.class().is_none()) {
            return Err(Code::InvalidArgument.with(
                "A tier is ARCHIVE_ACCESS after 90 to 730 days, or DEEP_ARCHIVE_ACCESS after 180 to 730.",
            ));
        }
        self.filter.iter().try_for_each(Filter::check)
    }
}
