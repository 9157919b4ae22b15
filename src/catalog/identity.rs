//! Authenticated callers and their keys.

use std::sync::Arc;

use arc_swap::ArcSwapOption;

use crate::model::identity::{Account, Secret};
use crate::model::sigv4::SigningKey;

#[derive(Debug)]
pub struct Identity {
    pub account: Arc<Account>,
}

impl Identity {
    pub fn name(&self) -> &str {
        &self.account.name
    }
}

/// What an access key stands for.
pub struct Credential {
    pub identity: Arc<Identity>,
    pub secret: Secret,
    /// The scope that last verified, and its key, which takes four HMACs to derive.
    pub derived: ArcSwapOption<(String, SigningKey)>,
}

impl Credential {
    pub fn new(identity: Arc<Identity>, secret: Secret) -> Self {
        Self { identity, secret, derived: ArcSwapOption::empty() }
    }
}
