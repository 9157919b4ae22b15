//! IAM's policy language: checked and compiled once, then matched against requests without parsing anything.

mod compile;
mod condition;
mod json;
mod key;
mod pattern;
mod principal;
#[cfg(test)]
mod tests;

use std::fmt;

pub use self::compile::Kind;
use self::condition::Condition;
pub use self::key::{Facts, Key, Value};
use self::pattern::Pattern;
use self::principal::Principals;
pub use self::principal::{Naming, Who};
use crate::model::action::{Action, ActionSet};

#[derive(Debug)]
pub struct Policy {
    /// As it was written.
    pub text: String,
    statements: Vec<Statement>,
    /// The actions and the position of each statement that denies, and of each that allows. It spares a request the
    /// reading of the statements that are not about it.
    index: [Vec<([ActionSet; 2], usize)>; 2],

    /// Whether any condition or variable looks at an object's tags.
    pub reads_tags: bool,
    pub is_public: bool,
}

/// A policy, and what to call it when it decides.
#[derive(Clone, Debug)]
pub struct NamedPolicy {
    pub name: String,
    pub policy: std::sync::Arc<Policy>,
}

#[derive(Debug)]
pub struct Statement {
    /// Counted from 1.
    pub number: usize,
    sid: Option<String>,
    allows: bool,
    /// `None` in an identity policy, which is about its holder.
    principals: Option<Principals>,
    pub actions: ActionSet,
    directory_actions: ActionSet,
    resources: Vec<Pattern>,
    not_resource: bool,
    conditions: Vec<Condition>,
}

/// What a policy is asked.
pub struct Request<'a> {
    pub who: &'a Who<'a>,
    pub action: Action,
    pub resource: &'a str,
    pub facts: &'a dyn Facts,
}

impl Policy {
    /// A statement that denies the request.
    pub fn denial(&self, request: &Request<'_>) -> Option<&Statement> {
        self.first(false, request, Naming::Account)
    }

    /// A statement that allows the request and names its caller at least as closely as `naming`.
    pub fn grant(&self, request: &Request<'_>, naming: Naming) -> Option<&Statement> {
        self.first(true, request, naming)
    }

    fn first(&self, allows: bool, request: &Request<'_>, naming: Naming) -> Option<&Statement> {
        let is_directory = request.resource.ends_with("--x-s3");
        let candidates = self.index[usize::from(allows)]
            .iter()
            .filter(|(actions, _)| actions[usize::from(is_directory)].contains(request.action));
        candidates.map(|(_, at)| &self.statements[*at]).find(|statement| statement.applies(request, naming))
    }

    /// The statements that allow something to anyone at all.
    pub fn public_statements(&self) -> impl Iterator<Item = &Statement> {
        self.statements.iter().filter(|statement| {
            statement.allows
                && statement.principals.as_ref().is_some_and(Principals::includes_anyone)
                && !statement.conditions.iter().any(Condition::pins_caller)
        })
    }
}

impl Statement {
    fn applies(&self, request: &Request<'_>, naming: Naming) -> bool {
        self.principals.as_ref().is_none_or(|principals| principals.name(request.who) >= Some(naming))
            && self.resources.iter().any(|pattern| pattern.matches(request.resource, request.facts))
                != self.not_resource
            && self.conditions.iter().all(|condition| condition.holds(request.facts))
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "statement {}", self.number)?;
        self.sid.iter().try_for_each(|sid| write!(f, " ({sid})"))
    }
}
