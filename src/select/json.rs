//! Records of JSON. The way from FROM is followed as the text streams by, so only a record need fit in memory.

use std::ops::ControlFlow;

use super::eval::{Step, Tree};
use super::value::Value;
use super::{MAX_RECORD, Run, Text};
use crate::model::{Code, Result, S3Error};

const MAX_PATH: usize = 100;

fn malformed(cause: impl std::fmt::Display) -> S3Error {
    Code::JSONParsingError.with(format!("The object is not valid JSON: {cause}."))
}

/// The next byte that is not white space.
fn next_byte(text: &mut Text) -> Result<Option<u8>> {
    loop {
        let bytes = text.peek()?;
        let blank = bytes.len() - bytes.trim_ascii_start().len();
        if blank == 0 {
            return Ok(bytes.first().copied());
        }
        text.advance(blank);
    }
}

fn eat(text: &mut Text, wanted: u8) -> Result<bool> {
    let found = next_byte(text)? == Some(wanted);
    text.advance(found.into());
    Ok(found)
}

/// Passes over one value, and gives its text if that is to be kept.
fn cut(text: &mut Text, keep: bool) -> Result<Vec<u8>> {
    let (mut kept, mut depth, mut quoted, mut escaped) = (Vec::new(), 0u64, false, false);
    let is_scalar = !matches!(next_byte(text)?, Some(b'{' | b'[' | b'"'));
    loop {
        let bytes = text.peek()?;
        let end = bytes.iter().position(|byte| {
            match (byte, quoted) {
                _ if is_scalar => return byte.is_ascii_whitespace() || b",]}".contains(byte),
                _ if std::mem::take(&mut escaped) => {}
                (b'\\', true) => escaped = true,
                (b'"', _) => quoted = !quoted,
                (b'{' | b'[', false) => depth += 1,
                (b'}' | b']', false) => depth -= 1,
                _ => {}
            }
            depth == 0 && !quoted
        });
        let (length, exhausted) =
            (end.map_or(bytes.len(), |at| at + usize::from(!is_scalar)), bytes.is_empty());
        kept.extend_from_slice(&bytes[..if keep { length } else { 0 }]);
        text.advance(length);
        match end {
            _ if kept.len() > MAX_RECORD => return Err(Code::OverMaxRecordSize.into()),
            None if exhausted && !is_scalar => return Err(malformed("it ends within a value")),
            None if !exhausted => {}
            _ => return Ok(kept),
        }
    }
}

fn parse(text: &mut Text) -> Result<Value<'static>> {
    serde_json::from_slice(&cut(text, true)?).map_err(malformed)
}

/// Reads one value, and runs the query on what `path` leads to in it.
fn follow(text: &mut Text, path: &[Step], run: &mut Run<'_>) -> Result<ControlFlow<()>> {
    let query = run.query;
    let Some((step, rest)) = path.split_first() else {
        return run.take(&Tree(&parse(text)?, &query.columns), text.offset);
    };
    let closing = match next_byte(text)? {
        Some(b'{') => b'}',
        Some(b'[') => b']',
        _ => return parse(text).map(|_| ControlFlow::Continue(())),
    };
    text.advance(1);
    for position in 0.. {
        if eat(text, closing)? {
            break;
        } else if position > 0 && !eat(text, b',')? {
            return Err(malformed("a comma is missing"));
        }
        let name = match (closing == b'}').then(|| parse(text)).transpose()? {
            Some(Value::Text(name)) if eat(text, b':')? => Some(name),
            Some(_) => return Err(malformed("a member has no name")),
            None => None,
        };
        let wanted = match (step, name) {
            (Step::Each, _) => true,
            (Step::Member(wanted), Some(name)) => wanted.matches(&name),
            (Step::Item(at), None) => *at == position,
            _ => false,
        };
        if !wanted {
            cut(text, false)?;
        } else if follow(text, rest, run)?.is_break() {
            return Ok(ControlFlow::Break(()));
        }
    }
    Ok(ControlFlow::Continue(()))
}

/// Reads the values that start before `end`.
pub fn read(mut text: Text, end: u64, run: &mut Run<'_>) -> Result<()> {
    let root = &run.query.root[..];
    if root.len() > MAX_PATH {
        return Err(Code::ExpressionTooLong.into());
    }
    while let Some(first) = next_byte(&mut text)?.filter(|_| text.offset < end) {
        // The object is taken for a list of its values, which the first `[*]` goes through. Where a value is itself a
        // list, and no further step says what to do with that, it goes through its items.
        let path = match root {
            [Step::Each, rest @ ..] if first != b'[' || matches!(rest, [Step::Each | Step::Item(_), ..]) => {
                rest
            }
            whole => whole,
        };
        if follow(&mut text, path, run)?.is_break() {
            break;
        }
    }
    run.processed = text.offset;
    Ok(())
}
