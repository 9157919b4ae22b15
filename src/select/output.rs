//! The records of a result, as CSV or as JSON.

use serde::Deserialize;

use super::value::Value;
use super::{MAX_RECORD, invalid};
use crate::model::{Code, Result, S3Error};

#[derive(Deserialize)]
pub struct OutputSerialization {
    #[serde(rename = "CSV")]
    csv: Option<Settings>,
    #[serde(rename = "JSON")]
    json: Option<Settings>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
struct Settings {
    quote_fields: String,
    quote_escape_character: String,
    record_delimiter: String,
    field_delimiter: String,
    quote_character: String,
}

#[derive(Default)]
pub struct Writer {
    pub buffer: Vec<u8>,
    settings: Settings,
    is_json: bool,
    always_quotes: bool,
    /// The fields and the bytes of the record so far.
    fields: usize,
    length: usize,
}

impl Writer {
    pub fn new(wanted: &OutputSerialization) -> Result<Self> {
        let ((Some(settings), None) | (None, Some(settings))) = (&wanted.csv, &wanted.json) else {
            return Err(invalid("The OutputSerialization has one of CSV and JSON."));
        };
        let or = |text: &str, default: &str| match text.chars().count() {
            0 => Ok(default.to_owned()),
            1..=2 => Ok(text.to_owned()),
            _ => Err(invalid("A delimiter, a quote or an escape is at most two characters.")),
        };
        let quote_character = or(&settings.quote_character, "\"")?;
        let always_quotes = match settings.quote_fields.to_ascii_uppercase().as_str() {
            "" | "ASNEEDED" => false,
            "ALWAYS" => true,
            _ => return Err(invalid("QuoteFields is ALWAYS or ASNEEDED.")),
        };
        let settings = Settings {
            quote_escape_character: or(&settings.quote_escape_character, &quote_character)?,
            record_delimiter: or(&settings.record_delimiter, "\n")?,
            field_delimiter: or(&settings.field_delimiter, ",")?,
            quote_character,
            ..settings.clone()
        };
        Ok(Self { settings, is_json: wanted.json.is_some(), always_quotes, ..Self::default() })
    }

    pub fn field(&mut self, name: &str, value: &Value<'_>) -> Result<()> {
        let (
            buffer,
            Settings {
                quote_escape_character: escape,
                record_delimiter,
                field_delimiter,
                quote_character: quote,
                ..
            },
        ) = (&mut self.buffer, &self.settings);
        let before = buffer.len();
        if self.is_json {
            if matches!(value, Value::Missing) {
                return Ok(());
            }
            buffer.push(if self.fields == 0 { b'{' } else { b',' });
            serde_json::to_writer(&mut *buffer, name).map_err(S3Error::internal)?;
            buffer.push(b':');
            serde_json::to_writer(&mut *buffer, value).map_err(S3Error::internal)?;
        } else {
            buffer.extend_from_slice(if self.fields == 0 { b"" } else { field_delimiter.as_bytes() });
            let text = value.text();
            let marks =
                [quote, field_delimiter, record_delimiter].map(|mark| mark.bytes().next().unwrap_or(b'\n'));
            if self.always_quotes
                || text.bytes().any(|byte| marks.contains(&byte) || byte == b'\n' || byte == b'\r')
            {
                buffer.extend(
                    [quote, &text.replace(quote, &[&**escape, quote].concat()), quote]
                        .into_iter()
                        .flat_map(|piece| piece.bytes()),
                );
            } else {
                buffer.extend_from_slice(text.as_bytes());
            }
        }
        (self.fields, self.length) = (self.fields + 1, self.length + buffer.len() - before);
        if self.length > MAX_RECORD { Err(Code::OverMaxRecordSize.into()) } else { Ok(()) }
    }

    pub fn end_record(&mut self) {
        if self.is_json {
            self.buffer.extend_from_slice(if self.fields == 0 { b"{}" } else { b"}" });
        }
        self.buffer.extend_from_slice(self.settings.record_delimiter.as_bytes());
        (self.fields, self.length) = (0, 0);
    }
}
