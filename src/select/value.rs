//! The values of Select's SQL, and how one type passes for another.

use std::borrow::Cow;
use std::cmp::Ordering;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess};
use serde::ser::{Serialize, Serializer};

use crate::model::time::{Timestamp, parse_w3c_date};
use crate::model::{Code, Result, S3Error};

#[derive(Clone, Debug)]
pub enum Value<'a> {
    /// What a path leads to when nothing is there.
    Missing,
    Null,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(Cow<'a, str>),
    Time(Timestamp),
    List(Vec<Value<'static>>),
    Object(Vec<(String, Value<'static>)>),
}

#[derive(Clone, Copy, Debug)]
pub enum Type {
    Bool,
    Int,
    Float,
    Text,
    Time,
}

pub fn mismatch(what: &str) -> S3Error {
    Code::EvaluatorInvalidArguments.with(format!("A value cannot be used as {what}."))
}

/// Also reads the forms that end in a `T`, as in `2007-02T`.
fn parse_time(text: &str) -> Option<Timestamp> {
    let text = text.trim().trim_end_matches('T');
    parse_w3c_date(text).or_else(|| parse_w3c_date(&format!("{text}-01"))).or_else(|| text.parse().ok())
}

impl Value<'_> {
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Missing | Self::Null)
    }

    pub fn borrowed(&self) -> Value<'_> {
        if let Self::Text(text) = self { Value::Text(Cow::Borrowed(text)) } else { self.clone() }
    }

    pub fn into_owned(self) -> Value<'static> {
        match self {
            Self::Missing => Value::Missing,
            Self::Null => Value::Null,
            Self::Bool(value) => Value::Bool(value),
            Self::Int(value) => Value::Int(value),
            Self::Float(value) => Value::Float(value),
            Self::Text(text) => Value::Text(text.into_owned().into()),
            Self::Time(time) => Value::Time(time),
            Self::List(items) => Value::List(items),
            Self::Object(members) => Value::Object(members),
        }
    }

    pub fn text(&self) -> Cow<'_, str> {
        if let Self::Text(text) = self { Cow::Borrowed(text) } else { self.to_string().into() }
    }

    /// An `Int`, a `Float`, or `Null` for an empty field. Every field of CSV is text, so text may be a number.
    pub fn number(&self) -> Option<Value<'static>> {
        match self {
            Self::Int(value) => Some(Value::Int(*value)),
            Self::Float(value) => Some(Value::Float(*value)),
            Self::Text(text) => {
                match text.trim_ascii() {
                    "" => Some(Value::Null),
                    text => text.parse().map(Value::Int).ok().or_else(|| {
                        text.parse().ok().filter(|float: &f64| float.is_finite()).map(Value::Float)
                    }),
                }
            }
            other => other.is_absent().then_some(Value::Null),
        }
    }

    pub fn float(&self) -> Option<f64> {
        match self.number()? {
            Value::Int(value) => Some(value as f64),
            Value::Float(value) => Some(value),
            _ => None,
        }
    }

    pub fn cast(&self, wanted: Type) -> Result<Value<'static>> {
        let cast = match (wanted, self) {
            (_, Self::Missing | Self::Null) => Some(Value::Null),
            (Type::Text, _) => Some(Value::Text(self.to_string().into())),
            (_, Self::Text(text)) if text.is_empty() => Some(Value::Null),
            (Type::Bool, Self::Bool(value)) => Some(Value::Bool(*value)),
            (Type::Bool, Self::Text(text)) if let Ok(value) = text.trim().to_ascii_lowercase().parse() => {
                Some(Value::Bool(value))
            }
            (Type::Bool, _) => self.float().map(|value| Value::Bool(value != 0.0)),
            (Type::Int | Type::Float, Self::Bool(value)) => return Value::Int((*value).into()).cast(wanted),
            (Type::Int, _) => self.number().and_then(|number| match number {
                Value::Float(value) => (value.abs() < i64::MAX as f64).then_some(Value::Int(value as i64)),
                whole => Some(whole),
            }),
            (Type::Float, _) => self.float().map(Value::Float),
            (Type::Time, Self::Time(time)) => Some(Value::Time(*time)),
            (Type::Time, _) => parse_time(&self.text()).map(Value::Time),
        };
        cast.ok_or_else(|| {
            Code::CastFailed
                .with(format!("\"{:.40}\" cannot be converted to the type {wanted:?}.", self.text()))
        })
    }

    /// `None` for values that have no order: an absent one, or two that cannot be made one type.
    pub fn compare(&self, other: &Value<'_>) -> Option<Ordering> {
        match (self, other) {
            (Self::Int(a), Value::Int(b)) => Some(a.cmp(b)),
            (Self::Text(a), Value::Text(b)) => Some(a.cmp(b)),
            (Self::Bool(a), Value::Bool(b)) => Some(a.cmp(b)),
            (Self::Time(a), Value::Time(b)) => Some(a.cmp(b)),
            (Self::Text(_), Value::Time(_)) => self.cast(Type::Time).ok()?.compare(other),
            (Self::Text(_), Value::Bool(_)) => self.cast(Type::Bool).ok()?.compare(other),
            (Self::Time(_) | Self::Bool(_), Value::Text(_)) => other.compare(self).map(Ordering::reverse),
            _ => match (self.number()?, other.number()?) {
                (Value::Int(a), Value::Int(b)) => Some(a.cmp(&b)),
                (a, b) => a.float()?.partial_cmp(&b.float()?),
            },
        }
    }
}

/// As a field of CSV.
impl fmt::Display for Value<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing | Self::Null => Ok(()),
            Self::Bool(value) => value.fmt(f),
            Self::Int(value) => value.fmt(f),
            Self::Float(value) => value.fmt(f),
            Self::Text(text) => f.write_str(text),
            Self::Time(time) => time.fmt(f),
            Self::List(_) | Self::Object(_) => {
                f.write_str(&serde_json::to_string(self).map_err(|_| fmt::Error)?)
            }
        }
    }
}

impl Serialize for Value<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self {
            Self::Missing | Self::Null => serializer.serialize_unit(),
            Self::Bool(value) => serializer.serialize_bool(*value),
            Self::Int(value) => serializer.serialize_i64(*value),
            Self::Float(value) => serializer.serialize_f64(*value),
            Self::Text(_) | Self::Time(_) => serializer.serialize_str(&self.text()),
            Self::List(items) => serializer.collect_seq(items),
            Self::Object(members) => {
                serializer.collect_map(members.iter().map(|(name, value)| (name, value)))
            }
        }
    }
}

/// Unlike serde_json's own value, it keeps an object's members in their order.
impl<'de> Deserialize<'de> for Value<'static> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(AnyValue)
    }
}

struct AnyValue;

macro_rules! scalars {
    ($($method:ident($($name:ident: $kind:ty)?) => $value:expr,)*) => {$(
        fn $method<E: de::Error>(self $(, $name: $kind)?) -> Result<Self::Value, E> { Ok($value) }
    )*};
}

impl<'de> de::Visitor<'de> for AnyValue {
    type Value = Value<'static>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    scalars! {
        visit_unit() => Value::Null,
        visit_bool(value: bool) => Value::Bool(value),
        visit_i64(value: i64) => Value::Int(value),
        visit_u64(value: u64) => value.try_into().map_or(Value::Float(value as f64), Value::Int),
        visit_f64(value: f64) => Value::Float(value),
        visit_str(text: &str) => Value::Text(text.to_owned().into()),
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose()).collect::<Result<_, _>>().map(Value::List)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| members.next_entry().transpose()).collect::<Result<_, _>>().map(Value::Object)
    }
}
