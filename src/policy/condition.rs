//! IAM's condition operators.

use std::cmp::Ordering;
use std::net::IpAddr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;

use super::key::{Facts, Key, Value};
use super::pattern::{Pattern, Syntax};
use crate::model::time::{Timestamp, parse_w3c_date};

/// One key of one operator, with the values that the policy lists for it. Any one of them may match.
#[derive(Debug)]
pub struct Condition {
    key: Key,
    test: Test,
    negated: bool,
    if_exists: bool,
    quantifier: Option<Quantifier>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quantifier {
    All,
    Any,
}

type Comparison = fn(Ordering) -> bool;

#[derive(Debug)]
enum Test {
    Text(Vec<Pattern>),
    TextIgnoringCase(Vec<Pattern>),
    Number(Comparison, Vec<f64>),
    Date(Comparison, Vec<Timestamp>),
    Bool(Vec<bool>),
    Binary(Vec<Vec<u8>>),
    Address(Vec<IpNet>),
    /// Each ARN in its six fields, which a wildcard does not cross.
    Arn(Vec<Vec<Pattern>>),
    Null(Vec<bool>),
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok().filter(|number: &f64| number.is_finite())
}

fn date(text: &str) -> Option<Timestamp> {
    parse_w3c_date(text).or_else(|| Timestamp::from_second(text.parse().ok()?).ok())
}

fn boolean(text: &str) -> Option<bool> {
    [true, false].into_iter().find(|value| text.eq_ignore_ascii_case(if *value { "true" } else { "false" }))
}

fn comparison(name: &str) -> Option<Comparison> {
    Some(match name {
        "Equals" => Ordering::is_eq,
        "LessThan" => Ordering::is_lt,
        "LessThanEquals" => Ordering::is_le,
        "GreaterThan" => Ordering::is_gt,
        "GreaterThanEquals" => Ordering::is_ge,
        _ => return None,
    })
}

impl Test {
    /// `operator` is without its `Not`.
    fn parse(operator: &str, values: &[String], variables: bool) -> Result<Option<Self>, String> {
        fn each<T>(
            values: &[String],
            what: &str,
            read: impl Fn(&str) -> Option<T>,
        ) -> Result<Vec<T>, String> {
            values
                .iter()
                .map(|value| read(value).ok_or_else(|| format!("\"{value}\" is not {what}")))
                .collect()
        }
        let patterns = |wildcards| -> Result<Vec<_>, _> {
            values.iter().map(|value| Pattern::parse(value, Syntax { wildcards, variables })).collect()
        };
        let compared = |family: &str| operator.strip_prefix(family).and_then(comparison);
        Ok(Some(match (operator, compared("Numeric"), compared("Date")) {
            (_, Some(comparison), _) => Self::Number(comparison, each(values, "a number", number)?),
            (_, _, Some(comparison)) => {
                Self::Date(comparison, each(values, "an ISO 8601 or epoch time", date)?)
            }
            ("StringEquals", ..) => Self::Text(patterns(false)?),
            ("StringLike", ..) => Self::Text(patterns(true)?),
            ("StringEqualsIgnoreCase", ..) => Self::TextIgnoringCase(patterns(false)?),
            ("Bool", ..) => Self::Bool(each(values, "true or false", boolean)?),
            ("Null", ..) => Self::Null(each(values, "true or false", boolean)?),
            ("BinaryEquals", ..) => {
                Self::Binary(each(values, "Base64", |value| BASE64_STANDARD.decode(value).ok())?)
            }
            ("IpAddress", ..) => Self::Address(each(values, "an IP address or CIDR block", |value| {
                value.parse().ok().or_else(|| value.parse::<IpAddr>().ok().map(IpNet::from))
            })?),
            ("ArnEquals" | "ArnLike", ..) => {
                let whole: Vec<String> =
                    values.iter().map(|arn| if arn == "*" { "*:*:*:*:*:*" } else { arn }.into()).collect();
                let fields = |arn: &String| {
                    let pattern = Pattern::parse(arn, Syntax { wildcards: true, variables })?;
                    pattern.arn_fields().ok_or_else(|| format!("\"{arn}\" is not an ARN"))
                };
                Self::Arn(whole.iter().map(fields).collect::<Result<_, _>>()?)
            }
            _ => return Ok(None),
        }))
    }

    /// Whether one of the request's values matches any of the policy's. A value of the wrong type matches none.
    fn matches(&self, value: &Value<'_>, facts: &dyn Facts) -> bool {
        let in_any = |networks: &[IpNet], address: IpAddr| {
            networks.iter().any(|net| net.contains(&address.to_canonical()))
        };
        let compare = |holds: &Comparison, times: &[Timestamp], time: Timestamp| {
            times.iter().any(|other| holds(time.as_second().cmp(&other.as_second())))
        };
        let text = match (self, value) {
            (Self::Address(networks), Value::Address(address)) => return in_any(networks, *address),
            (Self::Date(holds, times), Value::Time(time)) => return compare(holds, times, *time),
            _ => value.as_text().unwrap_or_default(),
        };
        match self {
            Self::Text(patterns) => patterns.iter().any(|pattern| pattern.matches(&text, facts)),
            Self::TextIgnoringCase(patterns) => {
                patterns.iter().any(|pattern| pattern.matches_ignoring_case(&text, facts))
            }
            Self::Number(holds, numbers) => {
                number(&text).is_some_and(|n| numbers.iter().any(|m| n.partial_cmp(m).is_some_and(holds)))
            }
            Self::Date(holds, times) => date(&text).is_some_and(|time| compare(holds, times, time)),
            Self::Bool(wanted) => boolean(&text).is_some_and(|value| wanted.contains(&value)),
            Self::Binary(wanted) => {
                wanted.iter().any(|bytes| bytes == text.as_bytes() || BASE64_STANDARD.encode(bytes) == text)
            }
            Self::Address(networks) => text.parse().is_ok_and(|address| in_any(networks, address)),
            Self::Arn(arns) => arns.iter().any(|fields| {
                let mut parts = text.splitn(6, ':');
                fields.iter().all(|field| parts.next().is_some_and(|part| field.matches(part, facts)))
            }),
            Self::Null(wanted) => wanted.contains(&false),
        }
    }

    fn patterns(&self) -> Vec<&Pattern> {
        match self {
            Self::Text(patterns) | Self::TextIgnoringCase(patterns) => patterns.iter().collect(),
            Self::Arn(arns) => arns.iter().flatten().collect(),
            _ => Vec::new(),
        }
    }
}

impl Condition {
    pub fn parse(
        operator: &str,
        key: &str,
        mut values: Vec<String>,
        variables: bool,
    ) -> Result<Self, String> {
        let unknown = || format!("Invalid Condition type: {operator}");
        let (quantifier, name) = match operator.split_once(':') {
            None => (None, operator),
            Some(("ForAllValues", name)) => (Some(Quantifier::All), name),
            Some(("ForAnyValue", name)) => (Some(Quantifier::Any), name),
            Some(_) => return Err(unknown()),
        };
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let (name, negated) = match name {
            "StringNotEquals"
            | "StringNotEqualsIgnoreCase"
            | "StringNotLike"
            | "NumericNotEquals"
            | "DateNotEquals"
            | "NotIpAddress"
            | "ArnNotEquals"
            | "ArnNotLike" => (name.replacen("Not", "", 1), true),
            "Null" if if_exists || quantifier.is_some() => return Err(unknown()),
            name => (name.to_owned(), false),
        };
        let key = Key::parse(key)
            .ok_or_else(|| format!("Policy has an invalid condition key: {key} cannot be evaluated here"))?;
        if key == Key::CopySource {
            // Clients send the source with and without its first slash, so neither side keeps it.
            values = values.into_iter().map(|value| value.trim_start_matches('/').to_owned()).collect();
        }
        let test = Test::parse(&name, &values, variables)?.ok_or_else(unknown)?;
        Ok(Self { key, test, negated, if_exists, quantifier })
    }

    pub fn holds(&self, facts: &dyn Facts) -> bool {
        // Without a set operator, a set matches if any of its values does, and a negation says that none does.
        let needs_all = self.quantifier.map_or(self.negated, |quantifier| quantifier == Quantifier::All);
        let passes = |value: &Value<'_>| self.test.matches(value, facts) != self.negated;
        match (facts.get(&self.key), &self.test) {
            (None, Test::Null(wanted)) => wanted.contains(&true),
            (None, _) => self.if_exists || needs_all,
            (Some(Value::Many(values)), _) => {
                let mut values = values.iter().map(Value::text);
                if needs_all {
                    values.all(|value| passes(&value))
                } else {
                    values.any(|value| passes(&value))
                }
            }
            (Some(value), _) => passes(&value),
        }
    }

    /// Whether this confines a statement to known callers, so that `"Principal": "*"` does not make it public.
    pub fn pins_caller(&self) -> bool {
        let pins = match (&self.key, &self.test) {
            (Key::SourceIp, Test::Address(networks)) => {
                networks.iter().all(|net| net.prefix_len() >= if net.addr().is_ipv4() { 8 } else { 32 })
            }
            (
                Key::PrincipalArn | Key::PrincipalAccount | Key::UserId | Key::SourceArn | Key::SourceAccount,
                Test::Text(_) | Test::TextIgnoringCase(_) | Test::Arn(_),
            ) => self.test.patterns().iter().all(|pattern| {
                pattern.is_fixed() && !pattern.matches_ignoring_case("anonymous", &Vec::new())
            }),
            _ => false,
        };
        pins && !self.negated && !self.if_exists && self.quantifier != Some(Quantifier::All)
    }
}
