//! Expressions and aggregates, worked out for one record at a time.

use std::cmp::Ordering;

use super::MAX_RECORD;
use super::functions::Function;
use super::value::{Type, Value, mismatch};
use crate::model::{Code, Result};

/// A name matches in any case, unless it was written in quotes.
#[derive(Clone, Debug, PartialEq)]
pub struct Name {
    pub text: String,
    pub exact: bool,
}

impl Name {
    pub fn matches(&self, other: &str) -> bool {
        if self.exact { self.text == other } else { self.text.eq_ignore_ascii_case(other) }
    }

    /// `_1` is the first column.
    pub fn position(&self) -> Option<usize> {
        self.text.strip_prefix('_')?.parse::<usize>().ok()?.checked_sub(1)
    }
}

#[derive(Clone, Debug)]
pub enum Step {
    Member(Name),
    Item(usize),
    /// Only in a FROM.
    Each,
}

impl Step {
    pub fn take<'v>(&self, from: &'v Value<'static>) -> Option<&'v Value<'static>> {
        match (self, from) {
            (Self::Member(name), _) => from.member(name),
            (Self::Item(at), Value::List(items)) => items.get(*at),
            _ => None,
        }
    }
}

impl Value<'static> {
    fn member(&self, name: &Name) -> Option<&Self> {
        let Self::Object(members) = self else { return None };
        members
            .iter()
            .find(|(other, _)| *other == name.text)
            .or_else(|| members.iter().find(|(other, _)| name.matches(other)))
            .map(|(_, value)| value)
    }
}

pub struct Path {
    /// A position among the query's columns. `None` is the record itself.
    pub column: Option<usize>,
    pub steps: Vec<Step>,
}

pub trait Record {
    fn get(&self, path: &Path) -> Result<Value<'_>>;

    /// Calls `visit` with each column's name and value.
    fn each(&self, visit: &mut dyn FnMut(&str, Value<'_>) -> Result<()>) -> Result<()>;
}

/// A record of JSON or Parquet, with the names of the query's columns.
pub struct Tree<'a>(pub &'a Value<'static>, pub &'a [Name]);

impl Record for Tree<'_> {
    fn get(&self, path: &Path) -> Result<Value<'_>> {
        let name = path.column.map(|column| &self.1[column]);
        // A record that has no alias goes by `_1`.
        let start = name.map_or(Some(self.0), |name| {
            self.0.member(name).or((name.position() == Some(0)).then_some(self.0))
        });
        Ok(start
            .and_then(|start| path.steps.iter().try_fold(start, |value, step| step.take(value)))
            .map_or(Value::Missing, Value::borrowed))
    }

    fn each(&self, visit: &mut dyn FnMut(&str, Value<'_>) -> Result<()>) -> Result<()> {
        match self.0 {
            Value::Object(members) => {
                members.iter().try_for_each(|(name, value)| visit(name, value.borrowed()))
            }
            other => visit("_1", other.borrowed()),
        }
    }
}

#[derive(Clone, Copy)]
pub enum Operator {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Join,
    /// With the value of one side that settles it: `false` for AND, `true` for OR.
    Logic(bool),
    Compare(fn(Ordering) -> bool),
}

pub enum Expression {
    Constant(Value<'static>),
    Path(Path),
    /// The result of one of the query's aggregates.
    Total(usize),
    Cast(Type, Box<Self>),
    Binary(Operator, Box<[Self; 2]>),
    In(Box<Self>, Vec<Self>),
    Case {
        subject: Option<Box<Self>>,
        branches: Vec<[Self; 2]>,
        otherwise: Box<Self>,
    },
    Call(Function, Vec<Self>),
}

/// `None` is unknown.
pub fn truth(value: &Value<'_>) -> Result<Option<bool>> {
    match value {
        Value::Bool(value) => Ok(Some(*value)),
        other => other.is_absent().then_some(None).ok_or_else(|| mismatch("true or false")),
    }
}

fn arithmetic(operator: Operator, left: &Value<'_>, right: &Value<'_>) -> Result<Value<'static>> {
    let (left, right) = left.number().zip(right.number()).ok_or_else(|| mismatch("a number"))?;
    let result = match (&left, &right, left.float().zip(right.float())) {
        (Value::Int(a), Value::Int(b), _) => match operator {
            Operator::Add => a.checked_add(*b),
            Operator::Subtract => a.checked_sub(*b),
            Operator::Multiply => a.checked_mul(*b),
            Operator::Divide => a.checked_div(*b),
            _ => a.checked_rem(*b),
        }
        .map(Value::Int),
        (.., None) => Some(Value::Null),
        (.., Some((a, b))) => {
            let result = match operator {
                Operator::Add => a + b,
                Operator::Subtract => a - b,
                Operator::Multiply => a * b,
                Operator::Divide => a / b,
                _ => a % b,
            };
            result.is_finite().then_some(Value::Float(result))
        }
    };
    result
        .ok_or_else(|| Code::EvaluatorInvalidArguments.with("A number is too large, or is divided by zero."))
}

impl Expression {
    pub fn eval<'a>(&'a self, record: &'a dyn Record, totals: &'a [Value<'static>]) -> Result<Value<'a>> {
        let eval = |inner: &'a Self| inner.eval(record, totals);
        match self {
            Self::Constant(value) => Ok(value.borrowed()),
            Self::Path(path) => record.get(path),
            Self::Total(at) => Ok(totals[*at].borrowed()),
            Self::Cast(wanted, inner) => eval(inner)?.cast(*wanted),
            Self::Binary(Operator::Logic(decisive), sides) => {
                let mut known = true;
                for side in &**sides {
                    match truth(&eval(side)?)? {
                        Some(value) if value == *decisive => return Ok(Value::Bool(value)),
                        other => known &= other.is_some(),
                    }
                }
                Ok(if known { Value::Bool(!decisive) } else { Value::Null })
            }
            Self::Binary(operator, sides) => match (operator, eval(&sides[0])?, eval(&sides[1])?) {
                (Operator::Compare(holds), left, right) => {
                    Ok(left.compare(&right).map_or(Value::Null, |order| Value::Bool(holds(order))))
                }
                (_, left, right) if left.is_absent() || right.is_absent() => Ok(Value::Null),
                (Operator::Join, left, right) => match [left.text(), right.text()].concat() {
                    joined if joined.len() > MAX_RECORD => Err(Code::OverMaxRecordSize.into()),
                    joined => Ok(Value::Text(joined.into())),
                },
                (_, left, right) => arithmetic(*operator, &left, &right),
            },
            Self::In(subject, list) => {
                let (subject, mut known) = (eval(subject)?, true);
                for item in list {
                    match subject.compare(&eval(item)?) {
                        Some(Ordering::Equal) => return Ok(Value::Bool(true)),
                        order => known &= order.is_some(),
                    }
                }
                Ok(if known { Value::Bool(false) } else { Value::Null })
            }
            Self::Case { subject, branches, otherwise } => {
                let subject = subject.as_deref().map_or(Ok(Value::Bool(true)), eval)?;
                for [when, then] in branches {
                    if subject.compare(&eval(when)?) == Some(Ordering::Equal) {
                        return eval(then);
                    }
                }
                eval(otherwise)
            }
            Self::Call(Function::Coalesce, all) => all
                .iter()
                .map(eval)
                .find(|value| !value.as_ref().is_ok_and(Value::is_absent))
                .unwrap_or(Ok(Value::Null)),
            Self::Call(function, arguments) => {
                let mut values = [Value::Missing, Value::Missing, Value::Missing];
                for (value, argument) in values.iter_mut().zip(arguments) {
                    *value = eval(argument)?;
                }
                function.apply(&values[..arguments.len().min(3)])
            }
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Count,
    Sum,
    Average,
    /// With the order in which a new value must stand to the best so far.
    Extreme(Ordering),
}

pub struct Aggregate {
    pub kind: Kind,
    pub of: Expression,
}

impl Aggregate {
    pub fn kind(name: &str) -> Option<Kind> {
        let all = [
            ("COUNT", Kind::Count),
            ("SUM", Kind::Sum),
            ("AVG", Kind::Average),
            ("MIN", Kind::Extreme(Ordering::Less)),
            ("MAX", Kind::Extreme(Ordering::Greater)),
        ];
        all.into_iter().find(|(other, _)| *other == name).map(|(_, kind)| kind)
    }
}

/// What an aggregate has made of the records so far.
#[derive(Default)]
pub struct Total {
    count: i64,
    value: Option<Value<'static>>,
}

impl Total {
    pub fn add(&mut self, aggregate: &Aggregate, record: &dyn Record) -> Result<()> {
        let mut value = aggregate.of.eval(record, &[])?;
        if matches!(aggregate.kind, Kind::Sum | Kind::Average) {
            value = value.number().ok_or_else(|| mismatch("a number"))?;
        }
        if value.is_absent() {
            return Ok(());
        }
        self.count += 1;
        match (aggregate.kind, &mut self.value) {
            (Kind::Count, _) => {}
            _ if matches!(value, Value::List(_) | Value::Object(_)) => {
                return Err(mismatch("something with an order"));
            }
            (_, first @ None) => *first = Some(value.into_owned()),
            (Kind::Extreme(better), Some(best)) if value.compare(best) == Some(better) => {
                *best = value.into_owned()
            }
            (Kind::Extreme(_), _) => {}
            (_, Some(sum)) => *sum = arithmetic(Operator::Add, sum, &value)?,
        }
        Ok(())
    }

    pub fn result(&self, aggregate: &Aggregate) -> Value<'static> {
        match (aggregate.kind, &self.value) {
            (Kind::Count, _) => Value::Int(self.count),
            (Kind::Average, Some(sum)) => {
                sum.float().map_or(Value::Null, |sum| Value::Float(sum / self.count as f64))
            }
            (_, value) => value.clone().unwrap_or(Value::Null),
        }
    }
}
