//! From text to a [`Policy`]: first against the published schema, then by meaning. What cannot be evaluated is
//! refused, never ignored.

use std::fmt;
use std::sync::LazyLock;

use serde_json::Value;

use super::condition::Condition;
use super::pattern::{Pattern, Syntax};
use super::principal::{Principal, Principals};
use super::{Policy, Statement, json};
use crate::model::action::{Action, ActionSet};

const MAX_SIZE: usize = 20 << 10;
const GLOB: Syntax = Syntax { wildcards: true, variables: false };

static SCHEMA: LazyLock<jsonschema::Validator> = LazyLock::new(|| {
    let schema =
        serde_json::from_str(include_str!("../../policies/schema.json")).expect("the schema is JSON");
    jsonschema::validator_for(&schema).expect("the schema is valid")
});

/// What a policy is attached to.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind<'a> {
    /// With its name, where that is known.
    Bucket(Option<&'a str>),
    /// A user, a role or a session.
    Identity,
    /// Who may assume a role.
    Trust,
}

#[derive(Debug)]
pub struct PolicyError {
    pub line: usize,
    message: String,
}

impl fmt::Display for PolicyError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

/// An element of the document, and the way to it.
#[derive(Clone)]
struct Node<'a> {
    text: &'a str,
    path: Vec<String>,
    value: &'a Value,
}

impl<'a> Node<'a> {
    fn child(&self, name: String, value: &'a Value) -> Self {
        Self { text: self.text, path: [&self.path[..], &[name]].concat(), value }
    }

    fn get(&self, name: &str) -> Option<Self> {
        self.value.get(name).map(|value| self.child(name.to_owned(), value))
    }

    fn entries(&self) -> impl Iterator<Item = (&'a str, Self)> {
        let entries = self.value.as_object().into_iter().flatten();
        entries.map(|(name, value)| (name.as_str(), self.child(name.clone(), value)))
    }

    /// The items of a list, or the element itself.
    fn items(&self) -> Vec<Self> {
        match self.value.as_array() {
            Some(items) => {
                items.iter().enumerate().map(|(index, item)| self.child(index.to_string(), item)).collect()
            }
            None => vec![self.clone()],
        }
    }

    fn string(&self) -> String {
        self.value.as_str().map_or_else(|| self.value.to_string(), str::to_owned)
    }

    /// The element `name`, or else its Not form, with `true`.
    fn either(&self, name: &str) -> Result<Option<(Self, bool)>, PolicyError> {
        match (self.get(name), self.get(&format!("Not{name}"))) {
            (Some(_), Some(second)) => {
                Err(second.error(format_args!("a statement cannot have both {name} and Not{name}")))
            }
            (plain, negated) => Ok(plain.map(|node| (node, false)).or(negated.map(|node| (node, true)))),
        }
    }

    fn error(&self, cause: impl fmt::Display) -> PolicyError {
        let step = |name: &String| {
            if name.parse::<usize>().is_ok() { format!("[{name}]") } else { format!(".{name}") }
        };
        let place: String = self.path.iter().map(step).collect();
        let message =
            if place.is_empty() { cause.to_string() } else { format!("{cause} (at {})", &place[1..]) };
        PolicyError { line: json::line_of(self.text, &self.path), message }
    }
}

impl Kind<'_> {
    /// Which kind a document is, going by its elements.
    pub fn guess(text: &str) -> Self {
        let document: Value = serde_json::from_str(text).unwrap_or_default();
        let statements = Node { text, path: Vec::new(), value: &document["Statement"] }.items();
        let has = |name| statements.iter().any(|statement| !matches!(statement.either(name), Ok(None)));
        match (has("Principal"), has("Resource") || !text.contains("sts:")) {
            (true, true) => Self::Bucket(None),
            (true, false) => Self::Trust,
            (false, _) => Self::Identity,
        }
    }
}

impl Policy {
    pub fn compile(text: &str, kind: Kind<'_>) -> Result<Self, PolicyError> {
        if text.len() > MAX_SIZE {
            return Err(PolicyError { line: 1, message: "A policy may be at most 20 KiB.".into() });
        }
        let text = text.trim_start_matches('\u{feff}');
        let not_json = |error: serde_json::Error| PolicyError {
            line: error.line(),
            message: format!("Policies must be valid JSON: {error}"),
        };
        let document: Value = serde_json::from_str(text).map_err(not_json)?;
        json::check_unique_keys(text).map_err(not_json)?;
        let root = Node { text, path: Vec::new(), value: &document };
        if let Err(error) = SCHEMA.validate(&document) {
            let pointer = error.instance_path().to_string();
            let path =
                pointer.split('/').skip(1).map(|name| name.replace("~1", "/").replace("~0", "~")).collect();
            return Err(Node { path, ..root }.error(error));
        }
        // Before this version, `${...}` was plain text.
        let variables = document["Version"] == "2012-10-17";
        let mut statements: Vec<Statement> = Vec::new();
        for node in root.get("Statement").map_or(Vec::new(), |list| list.items()) {
            let statement = statement(&node, statements.len() + 1, kind, variables)?;
            if statement.sid.is_some() && statements.iter().any(|other| other.sid == statement.sid) {
                return Err(node.error("Statement IDs (Sid) in a single policy must be unique"));
            }
            statements.push(statement);
        }
        // Keys and variables alike spell it out, whatever escapes the text used.
        let reads_tags = document.to_string().to_ascii_lowercase().contains("s3:existingobjecttag/");
        let index = [false, true].map(|allows| {
            let side = statements.iter().enumerate().filter(|(_, statement)| statement.allows == allows);
            side.map(|(at, statement)| ([statement.actions, statement.directory_actions], at)).collect()
        });
        let policy = Self { text: text.to_owned(), statements, index, reads_tags, is_public: false };
        let is_public = policy.public_statements().next().is_some();
        Ok(Self { is_public, ..policy })
    }
}

fn statement(
    node: &Node<'_>,
    number: usize,
    kind: Kind<'_>,
    variables: bool,
) -> Result<Statement, PolicyError> {
    let missing = |name| node.error(format_args!("Missing required field {name}"));
    let allows = node.value["Effect"] == "Allow";
    let principals = match (node.either("Principal")?, kind) {
        (None, Kind::Identity) => None,
        (None, _) => return Err(missing("Principal")),
        (Some((element, _)), Kind::Identity) => {
            return Err(element.error("an identity policy has no Principal"));
        }
        (Some((element, true)), _) if allows => {
            return Err(element.error("NotPrincipal can only be used with Deny"));
        }
        (Some((element, negated)), _) => Some(Principals { listed: principals(&element)?, negated }),
    };
    let (element, not_action) = node.either("Action")?.ok_or_else(|| missing("Action"))?;
    let named = element.items().iter().map(|item| actions(item, kind)).collect::<Result<Vec<_>, _>>()?;
    let chosen = |side: usize| {
        Action::all()
            .filter(|action| named.iter().any(|sets| sets[side].contains(*action)) != not_action)
            .collect()
    };
    let (actions, directory_actions) = (chosen(0), chosen(1));
    let (resources, not_resource) = match (node.either("Resource")?, kind) {
        (None, Kind::Trust) => (Vec::new(), true),
        (None, _) => return Err(missing("Resource")),
        (Some((element, _)), Kind::Trust) => return Err(element.error("a trust policy has no Resource")),
        (Some((element, negated)), _) => (
            element.items().iter().map(|item| resource(item, kind, variables)).collect::<Result<_, _>>()?,
            negated,
        ),
    };
    let mut conditions = Vec::new();
    for (operator, block) in node.get("Condition").iter().flat_map(Node::entries) {
        for (key, element) in block.entries() {
            let values = element.items().iter().map(Node::string).collect();
            conditions.push(
                Condition::parse(operator, key, values, variables).map_err(|cause| element.error(cause))?,
            );
        }
    }
    let sid = node.get("Sid").map(|sid| sid.string()).filter(|sid| !sid.is_empty());
    Ok(Statement {
        number,
        sid,
        allows,
        principals,
        actions,
        directory_actions,
        resources,
        not_resource,
        conditions,
    })
}

fn principals(element: &Node<'_>) -> Result<Vec<Principal>, PolicyError> {
    if element.value.is_string() {
        return Ok(vec![Principal::Anyone]);
    }
    let items =
        element.entries().flat_map(|(kind, list)| list.items().into_iter().map(move |item| (kind, item)));
    items
        .map(|(kind, item)| Principal::parse(kind, &item.string()).map_err(|cause| item.error(cause)))
        .collect()
}

fn glob(pattern: &str, text: &str) -> bool {
    Pattern::parse(pattern, GLOB).is_ok_and(|pattern| pattern.matches(text, &Vec::new()))
}

/// The actions that an item names: in general, and on a directory bucket.
fn actions(item: &Node<'_>, kind: Kind<'_>) -> Result<[ActionSet; 2], PolicyError> {
    let name = item.string().to_ascii_lowercase();
    let pattern = Pattern::parse(&name, GLOB).map_err(|cause| item.error(cause))?;
    let is_named = |name: &str| pattern.matches(&name.to_ascii_lowercase(), &Vec::new());
    let matched: ActionSet = Action::all().filter(|action| is_named(action.name())).collect();
    let on_directories: ActionSet = Action::all()
        .filter(|action| {
            matched.contains(*action) || action.express_name().is_some_and(|name| is_named(&name))
        })
        .collect();
    let known = on_directories != ActionSet::default();
    let valid = match (name.split_once(':').map(|(service, _)| service), kind) {
        (None, _) => name == "*",
        (Some("s3"), Kind::Bucket(_) | Kind::Identity) => known,
        (Some("s3express"), Kind::Bucket(_)) => known,
        // Another service's action is never asked for here, so it is evaluated by matching nothing.
        (Some(_), Kind::Identity) | (Some("sts"), Kind::Trust) => true,
        (Some(_), _) => false,
    };
    if valid {
        Ok([matched, on_directories])
    } else {
        Err(item.error(format_args!("Policy has invalid action {}", item.string())))
    }
}

fn resource(item: &Node<'_>, kind: Kind<'_>, variables: bool) -> Result<Pattern, PolicyError> {
    let mut text = item.string();
    // A directory bucket's name is as unique here as any other.
    if let Some((_, path)) =
        text.strip_prefix("arn:aws:s3express:").and_then(|rest| rest.split_once(":bucket/"))
    {
        text = format!("arn:aws:s3:::{path}");
    }
    let bucket = text.strip_prefix("arn:aws:s3:::").and_then(|path| path.split('/').next());
    let valid = match (kind, bucket) {
        _ if text == "*" => true,
        (Kind::Bucket(Some(name)), Some(bucket)) => glob(bucket, name),
        (_, Some(bucket)) => !bucket.is_empty(),
        (Kind::Bucket(_), None) => false,
        // An ARN of another partition would never match, and a Deny on it would be lost in silence.
        (_, None) => {
            ["arn:aws:", "arn:*:"].iter().any(|start| text.starts_with(start))
                && text.matches(':').count() >= 5
        }
    };
    if !valid {
        return Err(item.error(format_args!("Policy has invalid resource {text}")));
    }
    Pattern::parse(&text, Syntax { wildcards: true, variables }).map_err(|cause| item.error(cause))
}
