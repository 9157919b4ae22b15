//! Whom a statement is about.

use crate::model::identity::{Account, AccountId};

/// A caller, as principals see it.
#[derive(Default)]
pub struct Who<'a> {
    /// `None` for an anonymous caller or a service.
    pub account: Option<&'a Account>,
    pub is_root: bool,
    /// The user or the role.
    pub arn: Option<&'a str>,
    /// The session of a role.
    pub session_arn: Option<&'a str>,
    pub service: Option<&'a str>,
}

/// How closely a principal names a caller. Each level needs fewer other policies to agree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Naming {
    /// Only its account, which leaves the decision to that account's own policies.
    Account,
    /// Its role, which leaves its session policy a say.
    Role,
    Exact,
}

#[derive(Debug)]
pub enum Principal {
    Anyone,
    /// `None` for an ARN whose account could not be one of ours.
    Account(Option<AccountId>),
    Canonical(String),
    /// A user, a role or a session.
    Arn(String),
    Service(String),
}

impl Principal {
    pub fn parse(kind: &str, text: &str) -> Result<Self, String> {
        match (kind, text) {
            ("AWS", "*") => return Ok(Self::Anyone),
            _ if text.contains(['*', '?']) => return Err("a principal cannot hold a wildcard".into()),
            ("CanonicalUser", _) => return Ok(Self::Canonical(text.to_owned())),
            ("Service", _) if text.ends_with(".amazonaws.com") => return Ok(Self::Service(text.to_owned())),
            ("AWS", _) if AccountId::parse(text).is_some() => {
                return Ok(Self::Account(AccountId::parse(text)));
            }
            _ => {}
        }
        let invalid = || format!("Invalid principal in policy: {text}");
        let ("AWS", ["arn", "aws", service, "", account, resource]) =
            (kind, &text.splitn(6, ':').collect::<Vec<_>>()[..])
        else {
            return Err(invalid());
        };
        match (*service, &resource.split('/').collect::<Vec<_>>()[..]) {
            _ if account.is_empty() || resource.ends_with('/') => Err(invalid()),
            ("iam", ["root"]) => Ok(Self::Account(AccountId::parse(account))),
            // Names are unique within an account, so a path adds nothing.
            ("iam", [kind @ ("user" | "role"), .., name]) => {
                Ok(Self::Arn(format!("arn:aws:iam::{account}:{kind}/{name}")))
            }
            ("sts", ["assumed-role", _, _]) => Ok(Self::Arn(text.to_owned())),
            _ => Err(invalid()),
        }
    }

    fn name(&self, who: &Who<'_>) -> Option<Naming> {
        let of_account = if who.is_root { Naming::Exact } else { Naming::Account };
        match self {
            Self::Anyone => Some(Naming::Exact),
            Self::Account(id) => who.account.filter(|account| Some(account.id) == *id).map(|_| of_account),
            Self::Canonical(id) => {
                who.account.filter(|account| account.canonical_id == *id).map(|_| of_account)
            }
            Self::Arn(arn) if who.session_arn == Some(arn) => Some(Naming::Exact),
            Self::Arn(arn) if who.arn == Some(arn) => {
                Some(if who.session_arn.is_some() { Naming::Role } else { Naming::Exact })
            }
            Self::Arn(_) => None,
            Self::Service(name) => (who.service == Some(name)).then_some(Naming::Exact),
        }
    }
}

#[derive(Debug)]
pub struct Principals {
    pub listed: Vec<Principal>,
    /// `NotPrincipal`
    pub negated: bool,
}

impl Principals {
    pub fn name(&self, who: &Who<'_>) -> Option<Naming> {
        let closest = self.listed.iter().filter_map(|principal| principal.name(who)).max();
        // Listing an account under NotPrincipal spares its root, and not its users.
        if self.negated { (closest < Some(Naming::Role)).then_some(Naming::Exact) } else { closest }
    }

    pub fn includes_anyone(&self) -> bool {
        self.listed.iter().any(|principal| matches!(principal, Principal::Anyone))
    }
}
