//! Records of CSV. Any line ending will do, a quoted field may hold one, and an empty line is no record.

use std::ops::Range;

use csv_core::{ReadRecordResult, Reader, ReaderBuilder, Terminator};
use serde::Deserialize;

use super::eval::{Path, Record};
use super::value::Value;
use super::{MAX_RECORD, Open, Run, Text, invalid};
use crate::model::{Code, Result};

const MAX_FIELDS: usize = 100_000;

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct Settings {
    file_header_info: String,
    comments: Option<String>,
    quote_escape_character: String,
    record_delimiter: String,
    field_delimiter: String,
    quote_character: String,
}

fn single(text: &str, default: u8) -> Result<u8> {
    match text.as_bytes() {
        [] => Ok(default),
        [byte] => Ok(*byte),
        b"\\t" => Ok(b'\t'),
        _ => Err(invalid("A delimiter, a quote, an escape or a comment mark is one ASCII character.")),
    }
}

struct Fields {
    parser: Reader,
    /// The delimiter, if lines end as usual, with the quote and the comment mark.
    plain: Option<[u8; 3]>,
    bytes: Vec<u8>,
    ends: Vec<usize>,
    count: usize,
    /// The bytes between two fields in `bytes`.
    gap: usize,
    /// The byte after which a record starts.
    terminator: u8,
    comment: Option<u8>,
}

impl Fields {
    fn new(settings: &Settings) -> Result<Self> {
        let (delimiter, quote) =
            (single(&settings.field_delimiter, b',')?, single(&settings.quote_character, b'"')?);
        let escape = Some(single(&settings.quote_escape_character, quote)?).filter(|escape| *escape != quote);
        let comment = settings
            .comments
            .as_deref()
            .map_or(Ok(Some(b'#')), |mark| (!mark.is_empty()).then(|| single(mark, 0)).transpose())?;
        let custom = Some(&*settings.record_delimiter)
            .filter(|text| !["", "\n", "\r\n", "\\n", "\\r\\n"].contains(text))
            .map(|text| single(text, 0))
            .transpose()?;
        let mut builder = ReaderBuilder::new();
        builder
            .delimiter(delimiter)
            .quote(quote)
            .escape(escape)
            .terminator(custom.map_or(Terminator::CRLF, Terminator::Any));
        let plain = custom.is_none().then_some([delimiter, quote, comment.unwrap_or(quote)]);
        Ok(Self {
            parser: builder.build(),
            plain,
            bytes: vec![0; MAX_RECORD + 1],
            ends: vec![0; MAX_FIELDS],
            count: 0,
            gap: 0,
            terminator: custom.unwrap_or(b'\n'),
            comment,
        })
    }

    /// Splits a whole line that has no quotes, as most have none, several times quicker than the parser
    /// would. Gives its length.
    fn split_plain(&mut self, input: &[u8]) -> Option<usize> {
        let [delimiter, quote, comment] = self.plain?;
        let end = memchr::memchr3(b'\n', b'\r', quote, input)
            .filter(|end| (1..MAX_FIELDS).contains(end) && input[0] != comment)?;
        let length =
            end + [&b"\n"[..], b"\r\n"].into_iter().find(|ending| input[end..].starts_with(ending))?.len();
        self.bytes[..end].copy_from_slice(&input[..end]);
        let mut count = 0;
        for (at, byte) in input[..end].iter().enumerate() {
            self.ends[count] = at;
            count += usize::from(*byte == delimiter);
        }
        (self.ends[count], self.count, self.gap) = (end, count + 1, 1);
        Some(length)
    }

    /// Passes over empty lines and comments, and gives the offset of the next record.
    fn seek(&self, text: &mut Text) -> Result<u64> {
        while let Some(first) = text.peek()?.first().copied() {
            if first == self.terminator || (first == b'\r' && self.plain.is_some()) {
                text.advance(1);
            } else if Some(first) == self.comment {
                self.skip_comment(text)?;
            } else {
                break;
            }
        }
        Ok(text.offset)
    }

    fn skip_comment(&self, text: &mut Text) -> Result<()> {
        let other = if self.plain.is_some() { b'\r' } else { self.terminator };
        loop {
            let bytes = text.peek()?;
            match memchr::memchr2(self.terminator, other, bytes).unwrap_or(bytes.len()) {
                0 => return Ok(()),
                length => text.advance(length),
            }
        }
    }

    /// `false` at the end.
    fn next(&mut self, text: &mut Text) -> Result<bool> {
        if let Some(length) = self.split_plain(text.peek()?) {
            text.advance(length);
            return Ok(true);
        }
        self.seek(text)?;
        let mut filled = 0;
        (self.count, self.gap) = (0, 0);
        loop {
            // At the end the parser would close an open quote in silence. A last terminator shows whether there is one.
            let (input, last) = (text.peek()?, [self.terminator]);
            let is_over = input.is_empty();
            let (result, read, written, ended) = self.parser.read_record(
                if is_over { &last } else { input },
                &mut self.bytes[filled..],
                &mut self.ends[self.count..],
            );
            text.advance(if is_over { 0 } else { read });
            (filled, self.count) = (filled + written, self.count + ended);
            match result {
                ReadRecordResult::InputEmpty if is_over && written > 0 => {
                    return Err(Code::CSVParsingError.with("The object ends within a quoted field."));
                }
                ReadRecordResult::InputEmpty if is_over => return Ok(false),
                ReadRecordResult::InputEmpty => {}
                ReadRecordResult::Record => {
                    // The parser stops between a CR and its LF.
                    if self.plain.is_some() && text.peek()?.starts_with(b"\n") {
                        text.advance(1);
                    }
                    return Ok(true);
                }
                ReadRecordResult::End => return Ok(false),
                ReadRecordResult::OutputFull | ReadRecordResult::OutputEndsFull => {
                    return Err(Code::OverMaxRecordSize.into());
                }
            }
        }
    }

    fn get(&self, at: usize) -> Result<Value<'_>> {
        let Some(end) = self.ends[..self.count].get(at) else { return Ok(Value::Missing) };
        let start = at.checked_sub(1).map_or(0, |before| self.ends[before] + self.gap);
        Ok(Value::Text(
            std::str::from_utf8(&self.bytes[start..*end]).map_err(|_| Code::InvalidTextEncoding)?.into(),
        ))
    }
}

struct Row<'a> {
    fields: Fields,
    header: &'a [String],
    /// The position of each of the query's columns.
    positions: Vec<usize>,
}

impl Record for Row<'_> {
    fn get(&self, path: &Path) -> Result<Value<'_>> {
        path.column
            .filter(|_| path.steps.is_empty())
            .map_or(Ok(Value::Missing), |column| self.fields.get(self.positions[column]))
    }

    fn each(&self, visit: &mut dyn FnMut(&str, Value<'_>) -> Result<()>) -> Result<()> {
        (0..self.fields.count).try_for_each(|at| match self.header.get(at) {
            Some(name) => visit(name, self.fields.get(at)?),
            None => visit(&["_", itoa::Buffer::new().format(at + 1)].concat(), self.fields.get(at)?),
        })
    }
}

pub fn read(settings: &Settings, open: Open<'_>, scan: Range<u64>, run: &mut Run<'_>) -> Result<()> {
    let (mut fields, mut text, mut header) = (Fields::new(settings)?, open(0)?, Vec::new());
    match settings.file_header_info.to_ascii_uppercase().as_str() {
        "" | "NONE" => {}
        "IGNORE" => drop(fields.next(&mut text)?),
        "USE" if !fields.next(&mut text)? => return Ok(()),
        "USE" => {
            header = (0..fields.count)
                .map(|at| fields.get(at).map(|name| name.to_string()))
                .collect::<Result<_>>()?
        }
        _ => return Err(invalid("The FileHeaderInfo is NONE, IGNORE or USE.")),
    }
    if run.query.root.iter().any(|step| !matches!(step, super::eval::Step::Each)) {
        return Err(Code::UnsupportedSqlOperation.with("CSV has no paths."));
    }
    if scan.start > text.offset {
        text = Text::at_record(open, scan.start, fields.terminator)?;
    }
    let positions = run.query.columns.iter().map(|name| {
        let named = header
            .iter()
            .position(|other| *other == name.text)
            .or_else(|| header.iter().position(|other| name.matches(other)));
        named
            .or(name.position())
            .ok_or_else(|| Code::MissingHeaders.with(format!("The object has no column {:.100}.", name.text)))
    });
    let mut row = Row { fields, header: &header, positions: positions.collect::<Result<_>>()? };
    while (scan.end == u64::MAX || row.fields.seek(&mut text)? < scan.end)
        && row.fields.next(&mut text)?
        && run.take(&row, text.offset)?.is_continue()
    {}
    run.processed = text.offset;
    Ok(())
}
