//! Select's functions of text and time. Times are in UTC.

use std::cmp::Ordering;
use std::str::FromStr;

use jiff::civil::DateTime;
use jiff::tz::Offset;
use jiff::{Span, Unit};

use super::eval::truth;
use super::value::{Type, Value, mismatch};
use crate::model::{Code, Result, S3Error};

/// The steps that one LIKE may take.
const MAX_STEPS: usize = 50_000_000;

/// A part of a date. `None` is one of its time zone.
#[derive(Clone, Copy)]
pub struct Part(Option<Unit>);

impl FromStr for Part {
    type Err = S3Error;

    fn from_str(name: &str) -> Result<Self> {
        Ok(Self(Some(match name.to_ascii_uppercase().as_str() {
            "YEAR" => Unit::Year,
            "MONTH" => Unit::Month,
            "DAY" => Unit::Day,
            "HOUR" => Unit::Hour,
            "MINUTE" => Unit::Minute,
            "SECOND" => Unit::Second,
            "TIMEZONE_HOUR" | "TIMEZONE_MINUTE" => return Ok(Self(None)),
            _ => return Err(Code::ParseUnexpectedToken.with(format!("{name:.40} is not a part of a date."))),
        })))
    }
}

#[derive(Clone, Copy)]
pub enum Function {
    Not,
    IsNull,
    IsMissing,
    Between,
    Like,
    Coalesce,
    NullIf,
    Length,
    Lower,
    Upper,
    Substring,
    /// Whether at the start, and whether at the end.
    Trim([bool; 2]),
    Extract(Part),
    DateAdd(Part),
    DateDiff(Part),
    FormatTime,
}

fn integer(value: &Value<'_>) -> Result<i64> {
    if let Value::Int(whole) = value.cast(Type::Int)? { Ok(whole) } else { Err(mismatch("a whole number")) }
}

fn civil(value: &Value<'_>) -> Result<DateTime> {
    if let Value::Time(time) = value.cast(Type::Time)? {
        Ok(Offset::UTC.to_datetime(time))
    } else {
        Err(mismatch("a time"))
    }
}

fn out_of_range(_: jiff::Error) -> S3Error {
    Code::EvaluatorInvalidArguments.with("A time is out of range.")
}

impl Function {
    pub fn apply(self, values: &[Value<'_>]) -> Result<Value<'static>> {
        let text = |text: String| Value::Text(text.into());
        Ok(match (self, values) {
            (Self::IsNull, [value]) => Value::Bool(value.is_absent()),
            (Self::IsMissing, [value]) => Value::Bool(matches!(value, Value::Missing)),
            (Self::NullIf, [a, b]) if a.compare(b) != Some(Ordering::Equal) => a.clone().into_owned(),
            (Self::Between, [value, low, high]) => {
                match [value.compare(low).map(Ordering::is_ge), value.compare(high).map(Ordering::is_le)] {
                    [Some(false), _] | [_, Some(false)] => Value::Bool(false),
                    [a, b] => a.and(b).map_or(Value::Null, Value::Bool),
                }
            }
            _ if values.iter().any(Value::is_absent) => Value::Null,
            (Self::Not, [value]) => truth(value)?.map_or(Value::Null, |value| Value::Bool(!value)),
            (Self::Like, [value, pattern, escape @ ..]) => {
                let escape = escape
                    .first()
                    .map(|escape| escape.text().parse().map_err(|_| mismatch("an escape character")))
                    .transpose()?;
                Value::Bool(like(&value.text(), &pattern.text(), escape)?)
            }
            (Self::Length, [value]) => Value::Int(value.text().chars().count() as i64),
            (Self::Lower, [value]) => text(value.text().to_lowercase()),
            (Self::Upper, [value]) => text(value.text().to_uppercase()),
            (Self::Substring, [value, from, length @ ..]) => {
                let from = integer(from)?;
                let end = length.first().map_or(Ok(i64::MAX), |length| {
                    integer(length).map(|length| from.saturating_add(length))
                })?;
                text(
                    value
                        .text()
                        .chars()
                        .take(end.max(1) as usize - 1)
                        .skip(from.max(1) as usize - 1)
                        .collect(),
                )
            }
            (Self::Trim([start, end]), [value, set @ ..]) => {
                let (value, set): (_, std::collections::BTreeSet<char>) =
                    (value.text(), set.first().map_or(" ".into(), Value::text).chars().collect());
                text(
                    value
                        .trim_start_matches(|c| start && set.contains(&c))
                        .trim_end_matches(|c| end && set.contains(&c))
                        .to_owned(),
                )
            }
            (Self::Extract(Part(unit)), [time]) => {
                let time = civil(time)?;
                let all = [
                    (Unit::Month, time.month()),
                    (Unit::Day, time.day()),
                    (Unit::Hour, time.hour()),
                    (Unit::Minute, time.minute()),
                    (Unit::Second, time.second()),
                ];
                Value::Int(unit.map_or(0, |unit| {
                    all.iter()
                        .find(|(other, _)| *other == unit)
                        .map_or(time.year().into(), |(_, part)| (*part).into())
                }))
            }
            (Self::DateAdd(Part(Some(unit))), [count, time]) => {
                let (span, count) = (Span::new(), integer(count)?);
                let span = match unit {
                    Unit::Year => span.try_years(count),
                    Unit::Month => span.try_months(count),
                    Unit::Day => span.try_days(count),
                    Unit::Hour => span.try_hours(count),
                    Unit::Minute => span.try_minutes(count),
                    _ => span.try_seconds(count),
                };
                let time = civil(time)?;
                Value::Time(
                    span.and_then(|span| Offset::UTC.to_timestamp(time.checked_add(span)?))
                        .map_err(out_of_range)?,
                )
            }
            (Self::DateDiff(Part(Some(unit))), [from, to]) => {
                let span = civil(from)?.until((unit, civil(to)?)).map_err(out_of_range)?;
                Value::Int(match unit {
                    Unit::Year => span.get_years().into(),
                    Unit::Month => span.get_months().into(),
                    Unit::Day => span.get_days().into(),
                    Unit::Hour => span.get_hours().into(),
                    Unit::Minute => span.get_minutes(),
                    _ => span.get_seconds(),
                })
            }
            (Self::FormatTime, [time, pattern]) => text(format_time(civil(time)?, &pattern.text())?),
            (Self::NullIf, _) => Value::Null,
            _ => return Err(mismatch("an argument of this function")),
        })
    }
}

/// Only the last `%` is ever gone back to.
fn like(text: &str, pattern: &str, escape: Option<char>) -> Result<bool> {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    let mut resume = None;
    for _ in 0..MAX_STEPS {
        let matched = match pattern.next() {
            Some(c) if Some(c) == escape => {
                text.next()
                    == Some(pattern.next().ok_or_else(|| mismatch("a pattern, since it ends in its escape"))?)
            }
            Some('%') if pattern.as_str().is_empty() => return Ok(true),
            Some('%') => {
                resume = Some((text.clone(), pattern.clone()));
                true
            }
            Some(c) => text.next().is_some_and(|other| c == other || c == '_'),
            None if text.as_str().is_empty() => return Ok(true),
            None => false,
        };
        if !matched {
            let Some((from, after)) = &mut resume else { return Ok(false) };
            if from.next().is_none() {
                return Ok(false);
            }
            (text, pattern) = (from.clone(), after.clone());
        }
    }
    Err(Code::EvaluatorInvalidArguments.with("A LIKE takes too many steps."))
}

/// Amazon's pattern letters, which are Java's.
fn format_time(time: DateTime, pattern: &str) -> Result<String> {
    let (mut text, mut quoted, letters) = (String::new(), false, pattern.chars().collect::<Vec<_>>());
    for run in letters.chunk_by(|a, b| a == b) {
        let number = |value: i32| format!("{value:0width$}", width = run.len().min(9));
        let piece = match (run[0], run.len()) {
            ('\'', count) => {
                quoted ^= count % 2 == 1;
                "'".repeat(count / 2)
            }
            (c, _) if quoted || !c.is_ascii_alphabetic() || c == 'T' => run.iter().collect(),
            ('y', 2) => number((time.year() % 100).into()),
            ('y', _) => number(time.year().into()),
            ('M', 3) => time.strftime("%b").to_string(),
            ('M', 4) => time.strftime("%B").to_string(),
            ('M', 5) => format!("{:.1}", time.strftime("%B").to_string()),
            ('M', _) => number(time.month().into()),
            ('d', _) => number(time.day().into()),
            ('a', _) => time.strftime("%p").to_string(),
            ('h', _) => number(((time.hour() + 11) % 12 + 1).into()),
            ('H', _) => number(time.hour().into()),
            ('m', _) => number(time.minute().into()),
            ('s', _) => number(time.second().into()),
            ('S', digits) => format!("{:09}", time.subsec_nanosecond())[..digits.min(9)].to_owned(),
            ('n', _) => time.subsec_nanosecond().to_string(),
            ('X', _) => "Z".to_owned(),
            ('x', count) => ["+00", "+0000", "+00:00", "+0000", "+00:00"][count.min(5) - 1].to_owned(),
            _ => return Err(mismatch("a pattern of a time")),
        };
        text += &piece;
    }
    Ok(text)
}
