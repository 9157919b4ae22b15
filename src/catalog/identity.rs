//! Authenticated callers and their keys.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use sha2::{Digest, Sha256};

use crate::config::Role;
use crate::model::identity::{Account, Secret};
use crate::model::object::FileOwnership;
use crate::model::sigv4::SigningKey;
use crate::model::time::Timestamp;
use crate::policy::{NamedPolicy, Policy, Who};

#[derive(Clone, Debug, PartialEq)]
pub enum Persona {
    Root,
    User(String),
    /// A session of a role, by the session's ARN.
    Role(String),
}

#[derive(Clone, Debug)]
pub struct Identity {
    pub account: Arc<Account>,
    pub persona: Persona,
    /// `account`, `account/user` or `account/role/session`.
    pub name: String,
    /// Of the root, the user or the role.
    pub arn: String,
    /// The value of `aws:userid`.
    pub user_id: String,
    pub policies: Vec<NamedPolicy>,
    /// When a temporary identity was issued.
    pub issued: Option<Timestamp>,
    /// Narrows a temporary identity.
    pub session_policy: Option<Arc<Policy>>,
    pub bucket_session: Option<super::BucketSession>,
    pub files: FileOwnership,
    /// The seller, where that signed for a customer of its web product.
    pub seller: Option<Arc<Identity>>,
}

/// An ID in IAM's shape, which follows from an ARN so that every gateway agrees on it.
fn unique_id(prefix: &str, arn: &str) -> String {
    format!("{prefix}{}", &hex::encode_upper(Sha256::digest(arn))[..17])
}

impl Identity {
    pub fn root(account: Arc<Account>) -> Self {
        Self {
            persona: Persona::Root,
            name: account.name.clone(),
            arn: account.id.arn(None),
            user_id: account.id.to_string(),
            policies: Vec::new(),
            issued: None,
            session_policy: None,
            seller: None,
            bucket_session: None,
            files: account.files,
            account,
        }
    }

    pub fn user(account: Arc<Account>, name: &str, policies: Vec<NamedPolicy>, files: FileOwnership) -> Self {
        let (persona, arn) = (Persona::User(name.to_owned()), account.id.arn(Some(name)));
        Self {
            persona,
            name: format!("{}/{name}", account.name),
            user_id: unique_id("AIDA", &arn),
            arn,
            policies,
            files: files.or(account.files),
            ..Self::root(account)
        }
    }

    pub fn role_session(account: Arc<Account>, role: &Role, session: &str) -> Self {
        let arn = account.id.role_arn(&role.name);
        Self {
            persona: Persona::Role(format!(
                "arn:aws:sts::{}:assumed-role/{}/{session}",
                account.id, role.name
            )),
            name: format!("{}/{}/{session}", account.name, role.name),
            user_id: format!("{}:{session}", unique_id("AROA", &arn)),
            policies: role.policies.clone(),
            arn,
            ..Self::root(account)
        }
    }

    /// Its account's id as text, which its ARN has ready.
    pub fn account_number(&self) -> &str {
        self.arn.strip_prefix("arn:aws:iam::").and_then(|rest| rest.get(..12)).unwrap_or_default()
    }

    pub fn user_name(&self) -> Option<&str> {
        if let Persona::User(name) = &self.persona { Some(name) } else { None }
    }

    pub fn who(&self) -> Who<'_> {
        Who {
            account: Some(&self.account),
            is_root: self.persona == Persona::Root,
            arn: Some(&self.arn),
            session_arn: if let Persona::Role(arn) = &self.persona { Some(arn) } else { None },
            service: None,
        }
    }
}

/// What an access key stands for.
pub struct Credential {
    pub identity: Arc<Identity>,
    pub secret: Secret,
    /// The long-lived key: this one, or the one that a session was issued to.
    pub base_key: String,
    /// When a command made it. `None` for one from the configuration, or a session's.
    pub created: Option<Timestamp>,
    /// The scope that last verified, and its key, which takes four HMACs to derive.
    pub derived: ArcSwapOption<(String, SigningKey)>,
}

impl Credential {
    pub fn new(identity: Arc<Identity>, secret: Secret, base_key: &str) -> Self {
        Self {
            identity,
            secret,
            base_key: base_key.to_owned(),
            created: None,
            derived: ArcSwapOption::empty(),
        }
    }
}
