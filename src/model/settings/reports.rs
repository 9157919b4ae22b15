//! What a bucket reports of itself: inventories, storage analysis, request metrics and its journal.

use serde::{Deserialize, Serialize};

use super::Named;
use super::filter::{Filter, bucket_in};
use crate::model::encryption::Scheme;
use crate::model::{Code, Result, S3Error, xml};

/// The optional columns of an inventory in their order: each one's name in CSV and in Parquet.
pub const FIELDS: [(&str, &str); 13] = [
    ("Size", "size"),
    ("LastModifiedDate", "last_modified_date"),
    ("ETag", "e_tag"),
    ("StorageClass", "storage_class"),
    ("IsMultipartUploaded", "is_multipart_uploaded"),
    ("ReplicationStatus", "replication_status"),
    ("EncryptionStatus", "encryption_status"),
    ("ObjectLockRetainUntilDate", "object_lock_retain_until_date"),
    ("ObjectLockMode", "object_lock_mode"),
    ("ObjectLockLegalHoldStatus", "object_lock_legal_hold_status"),
    ("IntelligentTieringAccessTier", "intelligent_tiering_access_tier"),
    ("ChecksumAlgorithm", "checksum_algorithm"),
    ("ObjectOwner", "object_owner"),
];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Destination {
    #[serde(rename = "S3BucketDestination")]
    pub bucket: BucketDestination,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct BucketDestination {
    #[serde(skip_serializing_if = "Option::is_none")]
    account_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bucket_account_id: Option<String>,
    #[serde(rename = "Bucket")]
    pub arn: String,
    pub format: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    encryption: Option<ReportEncryption>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ReportEncryption {
    #[serde(rename = "SSE-S3", skip_serializing_if = "Option::is_none")]
    managed: Option<Empty>,
    #[serde(rename = "SSE-KMS", skip_serializing_if = "Option::is_none")]
    kms: Option<NamedKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Empty {}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct NamedKey {
    key_id: String,
}

impl BucketDestination {
    fn check(&self, formats: &[&str]) -> Result<()> {
        bucket_in(&self.arn)?;
        match self.format.as_str() {
            _ if self.prefix().len() > 512 => {
                Err(Code::InvalidArgument.with("The Prefix may be at most 512 bytes."))
            }
            "Parquet" if !cfg!(feature = "parquet") => {
                Err(S3Error::not_implemented("Parquet, in this build,"))
            }
            format if formats.contains(&format) => Ok(()),
            "ORC" => Err(S3Error::not_implemented("ORC")),
            _ => Err(xml::malformed("the Format is not valid")),
        }
    }

    /// Empty, or ending in a slash.
    pub fn prefix(&self) -> String {
        self.prefix
            .as_deref()
            .map(|text| text.trim_end_matches('/'))
            .filter(|text| !text.is_empty())
            .map_or(String::new(), |text| format!("{text}/"))
    }

    /// Who must own the bucket.
    pub fn owner(&self) -> Option<&str> {
        self.account_id.as_deref().or(self.bucket_account_id.as_deref())
    }

    pub fn scheme(&self) -> Option<Scheme> {
        let asked = self.encryption.as_ref()?;
        asked
            .kms
            .as_ref()
            .map(|key| Scheme::Kms(key.key_id.clone()))
            .or(asked.managed.as_ref().map(|_| Scheme::Managed))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Inventory {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    pub destination: Destination,
    pub is_enabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<Filter>,
    pub id: String,
    included_object_versions: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    optional_fields: Option<Fields>,
    schedule: Schedule,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Fields {
    #[serde(default)]
    field: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Schedule {
    frequency: String,
}

impl Inventory {
    pub fn has_field(&self, name: &str) -> bool {
        self.optional_fields.iter().flat_map(|fields| &fields.field).any(|field| field == name)
    }

    pub fn all_versions(&self) -> bool {
        self.included_object_versions == "All"
    }

    pub fn days(&self) -> i64 {
        if self.schedule.frequency == "Weekly" { 7 } else { 1 }
    }
}

impl Named for Inventory {
    const ROOTS: [&str; 2] = ["InventoryConfiguration", "ListInventoryConfigurationsResult"];

    fn id(&self) -> &str {
        &self.id
    }

    fn check(&self) -> Result<()> {
        let mut fields = self.optional_fields.iter().flat_map(|fields| &fields.field);
        if let Some(other) = fields.find(|field| FIELDS.iter().all(|(name, _)| name != field)) {
            return Err(S3Error::not_implemented(format_args!("The field \"{other}\"")));
        }
        if !["All", "Current"].contains(&&*self.included_object_versions)
            || !["Daily", "Weekly"].contains(&&*self.schedule.frequency)
            || self.filter.as_ref().is_some_and(Filter::has_tags)
        {
            return Err(xml::malformed(
                "versions are All or Current, the Frequency is Daily or Weekly, and the Filter is a Prefix",
            ));
        }
        self.destination.bucket.check(&["CSV", "Parquet"])
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Analytics {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<Filter>,
    storage_class_analysis: Analysis,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Analysis {
    #[serde(skip_serializing_if = "Option::is_none")]
    data_export: Option<Export>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Export {
    output_schema_version: String,
    destination: Destination,
}

impl Analytics {
    pub fn destination(&self) -> Option<&BucketDestination> {
        self.storage_class_analysis.data_export.as_ref().map(|export| &export.destination.bucket)
    }
}

impl Named for Analytics {
    const ROOTS: [&str; 2] = ["AnalyticsConfiguration", "ListBucketAnalyticsConfigurationResult"];

    fn id(&self) -> &str {
        &self.id
    }

    fn check(&self) -> Result<()> {
        self.filter.iter().try_for_each(Filter::check)?;
        self.destination().iter().try_for_each(|destination| destination.check(&["CSV"]))
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct RequestMetrics {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub filter: Option<Filter>,
}

impl Named for RequestMetrics {
    const ROOTS: [&str; 2] = ["MetricsConfiguration", "ListMetricsConfigurationsResult"];

    fn id(&self) -> &str {
        &self.id
    }

    fn check(&self) -> Result<()> {
        self.filter.iter().try_for_each(Filter::check)
    }
}

/// Where a bucket's journal of changes is kept.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Journal {
    pub table_bucket_arn: String,
    pub table_name: String,
}

impl Journal {
    /// The first name of every key in a table. Keys under it are in no journal, so that two cannot feed each other.
    pub const NAMESPACE: &str = "aws_s3_metadata";

    pub fn check(&self) -> Result<()> {
        let legal = (1..=255).contains(&self.table_name.len())
            && self.table_name.bytes().all(|b| b.is_ascii_alphanumeric() || b"_-".contains(&b));
        match bucket_in(&self.table_bucket_arn)? {
            _ if !cfg!(feature = "parquet") => Err(S3Error::not_implemented("Parquet, in this build,")),
            _ if !legal => {
                Err(Code::InvalidArgument.with("A TableName is up to 255 letters, digits, `_` and `-`."))
            }
            _ => Ok(()),
        }
    }
}
