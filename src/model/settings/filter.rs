//! Which of a bucket's objects a configuration is about.

use serde::{Deserialize, Serialize};

use crate::model::tags::{Tag, Tags};
use crate::model::{BucketName, Code, Result, xml};

#[derive(Default, Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "PascalCase", deny_unknown_fields)]
pub struct Filter {
    #[serde(skip_serializing_if = "Option::is_none")]
    prefix: Option<String>,
    #[serde(default)]
    tag: Vec<Tag>,
    #[serde(skip_serializing_if = "Option::is_none")]
    and: Option<Box<Filter>>,
}

impl Filter {
    fn predicates(&self) -> &Self {
        self.and.as_deref().unwrap_or(self)
    }

    pub fn check(&self) -> Result<()> {
        let count = usize::from(self.prefix.is_some()) + self.tag.len() + usize::from(self.and.is_some());
        if count > 1 || self.predicates().and.is_some() {
            Err(xml::malformed("a Filter has one element, or an And"))
        } else {
            Ok(())
        }
    }

    pub fn prefix(&self) -> &str {
        self.predicates().prefix.as_deref().unwrap_or("")
    }

    pub fn has_tags(&self) -> bool {
        !self.predicates().tag.is_empty()
    }

    pub fn covers(&self, key: &str, tags: &Tags) -> bool {
        key.starts_with(self.prefix())
            && self.predicates().tag.iter().all(|tag| tags.iter().any(|pair| pair == (&tag.key, &tag.value)))
    }
}

/// The bucket that an ARN of S3 or of S3 Tables names.
pub fn bucket_in(arn: &str) -> Result<BucketName> {
    let name = arn
        .strip_prefix("arn:aws:s3:::")
        .or_else(|| Some(arn.strip_prefix("arn:aws:s3tables:")?.split_once(":bucket/")?.1));
    name.and_then(|name| BucketName::new(name).ok())
        .ok_or_else(|| Code::InvalidArgument.with("Invalid bucket ARN").detail("ArgumentValue", arn))
}
