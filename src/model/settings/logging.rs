//! Where a bucket's access logs go.

use serde::{Deserialize, Serialize};

use crate::model::acl::Grant;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Logging {
    pub target: String,
    pub prefix: String,
    pub grants: Vec<Grant>,
    /// Present where keys are partitioned by account, region, bucket and date.
    pub partition: Option<DateSource>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub enum DateSource {
    #[default]
    DeliveryTime,
    EventTime,
}
