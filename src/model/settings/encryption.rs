//! How a bucket's new objects are encrypted when their writers do not say.

use serde::{Deserialize, Serialize};

use crate::model::encryption::Scheme;
use crate::model::{Code, Result, S3Error, xml};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct DefaultEncryption {
    #[serde(rename = "@xmlns", default, skip_serializing)]
    _namespace: serde::de::IgnoredAny,
    rule: Rule,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Rule {
    #[serde(skip_serializing_if = "Option::is_none")]
    apply_server_side_encryption_by_default: Option<ByDefault>,
    /// It saves calls to a key service, and here there are none to save.
    #[serde(default)]
    bucket_key_enabled: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    blocked_encryption_types: Option<Blocked>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct ByDefault {
    #[serde(rename = "SSEAlgorithm")]
    algorithm: String,
    #[serde(rename = "KMSMasterKeyID", skip_serializing_if = "Option::is_none")]
    key: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
struct Blocked {
    #[serde(default)]
    encryption_type: Vec<String>,
}

impl DefaultEncryption {
    pub fn check(&self) -> Result<()> {
        if self
            .rule
            .blocked_encryption_types
            .iter()
            .flat_map(|blocked| &blocked.encryption_type)
            .any(|name| name != "SSE-C" && name != "NONE")
        {
            return Err(xml::malformed("an EncryptionType is SSE-C or NONE"));
        }
        match self
            .rule
            .apply_server_side_encryption_by_default
            .as_ref()
            .map(|default| (&*default.algorithm, &default.key))
        {
            None | Some(("AES256", None) | ("aws:kms", _)) => Ok(()),
            Some(("AES256", Some(_))) => {
                Err(Code::InvalidArgument.with("A KMSMasterKeyID needs the algorithm aws:kms."))
            }
            Some(("aws:kms:dsse", _)) => Err(S3Error::not_implemented("Dual-layer encryption")),
            Some(_) => Err(xml::malformed("the SSEAlgorithm is AES256 or aws:kms")),
        }
    }

    pub fn scheme(&self) -> Option<Scheme> {
        let default = self.rule.apply_server_side_encryption_by_default.as_ref()?;
        Some(if default.algorithm == "AES256" {
            Scheme::Managed
        } else {
            Scheme::Kms(default.key.clone().unwrap_or_default())
        })
    }

    pub fn blocks_customer_keys(&self) -> bool {
        self.rule
            .blocked_encryption_types
            .iter()
            .flat_map(|blocked| &blocked.encryption_type)
            .any(|name| name == "SSE-C")
    }
}
