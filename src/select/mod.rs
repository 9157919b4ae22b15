//! S3 Select: one SQL query over the records of one object. It blocks, and holds one record at a time.

mod csv;
mod eval;
mod functions;
mod json;
mod output;
#[cfg(feature = "parquet")]
mod parquet;
mod sql;
mod value;

use std::io::{self, BufRead, BufReader, Read};
use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use serde::Deserialize;

use self::eval::{Record, Total, Tree};
use self::output::{OutputSerialization, Writer};
use self::sql::{Projection, Query};
use self::value::Value;
use crate::model::{Code, Result, S3Error};

/// The limit on a record, in the object and in the result.
const MAX_RECORD: usize = 1 << 20;
/// Results are handed over in pieces of about this size.
const BATCH: usize = 128 << 10;
/// How much is read between two signs of life when few records match.
const QUIET: u64 = 64 << 20;

/// The object, which can be read from any offset.
pub trait Source: Send + Sync {
    fn size(&self) -> u64;

    /// Whether anyone still waits for the result.
    fn is_wanted(&self) -> bool;

    /// An error is an [`S3Error`] inside.
    fn read(&self, range: Range<u64>) -> Result<Box<dyn BufRead + Send>>;
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub struct Request {
    expression: String,
    expression_type: String,
    #[serde(default)]
    pub request_progress: Progress,
    input_serialization: InputSerialization,
    output_serialization: OutputSerialization,
    scan_range: Option<ScanRange>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "PascalCase", default)]
pub struct Progress {
    pub enabled: bool,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct InputSerialization {
    compression_type: Option<String>,
    #[serde(rename = "CSV")]
    csv: Option<csv::Settings>,
    #[serde(rename = "JSON")]
    json: Option<JsonInput>,
    parquet: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct JsonInput {
    r#type: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct ScanRange {
    start: Option<u64>,
    end: Option<u64>,
}

fn invalid(message: &'static str) -> S3Error {
    Code::InvalidRequestParameter.with(message)
}

/// The error of a read: the object's own, or else the decompressor's.
fn read_error(error: io::Error) -> S3Error {
    error.downcast().unwrap_or_else(|_| Code::InvalidCompressionFormat.into())
}

/// Is told of each piece of the result, which may be empty, and of the bytes processed so far.
pub type Sink<'a> = &'a mut dyn FnMut(Vec<u8>, u64) -> Result<()>;

/// Takes the records that a reader finds, and passes on what the query makes of them.
struct Run<'a> {
    query: &'a Query,
    writer: Writer,
    totals: Vec<Total>,
    left: u64,
    /// The bytes processed when the sink last heard, and now.
    told: u64,
    processed: u64,
    /// The offset from which they count.
    start: u64,
    sink: Sink<'a>,
    is_wanted: &'a dyn Fn() -> bool,
}

impl Run<'_> {
    fn take(&mut self, record: &dyn Record, processed: u64) -> Result<ControlFlow<()>> {
        let query = self.query;
        if !(self.is_wanted)() {
            return Err(Code::RequestTimeout.into());
        }
        self.processed = processed;
        let passes = match &query.filter {
            Some(filter) => matches!(filter.eval(record, &[])?, Value::Bool(true)),
            None => true,
        };
        if passes && self.left > 0 {
            for (total, aggregate) in self.totals.iter_mut().zip(&query.aggregates) {
                total.add(aggregate, record)?;
            }
            if self.totals.is_empty() {
                self.write(record, &[])?;
            }
        }
        if self.writer.buffer.len() >= BATCH || processed - self.told >= QUIET {
            self.told = processed;
            (self.sink)(std::mem::take(&mut self.writer.buffer), processed.saturating_sub(self.start))?;
        }
        Ok(if self.left == 0 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    }

    fn write(&mut self, record: &dyn Record, totals: &[Value<'static>]) -> Result<()> {
        self.left -= 1;
        match &self.query.projection {
            Projection::All => record.each(&mut |name, value| self.writer.field(name, &value))?,
            Projection::Columns(columns) => {
                columns.iter().try_for_each(|(name, expression)| {
                    self.writer.field(name, &expression.eval(record, totals)?)
                })?;
            }
        }
        self.writer.end_record();
        Ok(())
    }
}

/// Runs a request. Gives the rest of the result, and the bytes processed.
pub fn run(request: &Request, source: Arc<dyn Source>, sink: Sink<'_>) -> Result<(Vec<u8>, u64)> {
    if !request.expression_type.eq_ignore_ascii_case("SQL") {
        return Err(invalid("The ExpressionType must be SQL."));
    }
    let (query, input) = (Query::parse(&request.expression)?, &request.input_serialization);
    let totals = query.aggregates.iter().map(|_| Total::default()).collect();
    let mut run = Run {
        query: &query,
        writer: Writer::new(&request.output_serialization)?,
        totals,
        left: query.limit,
        told: 0,
        start: 0,
        processed: 0,
        sink,
        is_wanted: &|| source.is_wanted(),
    };
    let compression = input.compression_type.as_deref().unwrap_or("NONE").to_ascii_uppercase();
    // A record belongs to the range in which it starts.
    let scan = match request.scan_range.map(|range| (range.start, range.end)) {
        None | Some((None, None)) => 0..u64::MAX,
        Some(_) if compression != "NONE" => {
            return Err(invalid("A ScanRange needs an object that is not compressed."));
        }
        Some((None, Some(count))) => source.size().saturating_sub(count)..u64::MAX,
        Some((Some(start), end)) if end.is_none_or(|end| end >= start) => {
            start..end.map_or(u64::MAX, |end| end.saturating_add(1))
        }
        Some(_) => return Err(invalid("The ScanRange ends before it starts.")),
    };
    run.start = if input.parquet.is_some() { 0 } else { scan.start };
    let open = |from: u64| {
        let raw = source.read(from.min(source.size())..source.size())?;
        let mut text: Box<dyn BufRead> = match compression.as_str() {
            "NONE" => raw,
            "GZIP" => Box::new(BufReader::with_capacity(
                BATCH,
                Watched(flate2::bufread::MultiGzDecoder::new(raw), source.clone()),
            )),
            "BZIP2" => Box::new(BufReader::with_capacity(
                BATCH,
                Watched(bzip2::bufread::MultiBzDecoder::new(raw), source.clone()),
            )),
            _ => {
                return Err(
                    Code::InvalidCompressionFormat.with("The CompressionType is NONE, GZIP or BZIP2.")
                );
            }
        };
        let mut start = Vec::new();
        text.by_ref().take(3).read_to_end(&mut start).map_err(read_error)?;
        if from == 0 && matches!(start[..], [0xFF, 0xFE, ..] | [0xFE, 0xFF, ..]) {
            return Err(Code::InvalidTextEncoding.with("The object is in UTF-16, and must be in UTF-8."));
        }
        let marked = from == 0 && start == "\u{feff}".as_bytes();
        let mut text = io::Cursor::new(start).chain(text);
        text.consume(if marked { 3 } else { 0 });
        Ok(Text { bytes: Box::new(text), offset: if marked { 3 } else { from } })
    };
    match (&input.csv, &input.json, input.parquet) {
        (Some(settings), None, None) => csv::read(settings, &open, scan, &mut run)?,
        (None, Some(settings), None) => {
            match settings.r#type.as_deref().map(str::to_ascii_uppercase).as_deref() {
                Some("LINES") => json::read(Text::at_record(&open, scan.start, b'\n')?, scan.end, &mut run)?,
                None | Some("DOCUMENT") if scan == (0..u64::MAX) => json::read(open(0)?, u64::MAX, &mut run)?,
                _ => return Err(invalid("The Type of JSON is LINES, or without a ScanRange DOCUMENT.")),
            }
        }
        (None, None, Some(_)) if compression != "NONE" => {
            return Err(invalid("A Parquet object is not compressed as a whole."));
        }
        #[cfg(feature = "parquet")]
        (None, None, Some(_)) => parquet::read(source.clone(), scan, &mut run)?,
        #[cfg(not(feature = "parquet"))]
        (None, None, Some(_)) => return Err(S3Error::not_implemented("Parquet, in this build,")),
        _ => return Err(invalid("The InputSerialization has one of CSV, JSON and Parquet.")),
    }
    if !run.totals.is_empty() && run.left > 0 {
        let totals: Vec<_> = run
            .totals
            .iter()
            .zip(&query.aggregates)
            .map(|(total, aggregate)| total.result(aggregate))
            .collect();
        run.write(&Tree(&Value::Missing, &query.columns), &totals)?;
    }
    Ok((run.writer.buffer, run.processed.saturating_sub(run.start)))
}

/// A few bytes can unpack to hours of white space.
struct Watched<R>(R, Arc<dyn Source>);

impl<R: Read> Read for Watched<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.1.is_wanted() { self.0.read(buffer) } else { Err(io::ErrorKind::BrokenPipe.into()) }
    }
}

/// An object's text from some offset on, decompressed and without a byte-order mark.
struct Text {
    bytes: Box<dyn BufRead>,
    offset: u64,
}

type Open<'a> = &'a dyn Fn(u64) -> Result<Text>;

impl Text {
    /// From the first record that starts at or after `offset`.
    fn at_record(open: Open<'_>, offset: u64, delimiter: u8) -> Result<Self> {
        let mut text = open(offset.saturating_sub(1))?;
        if offset > 0 {
            text.offset += text.bytes.skip_until(delimiter).map_err(read_error)? as u64;
        }
        Ok(text)
    }

    fn peek(&mut self) -> Result<&[u8]> {
        self.bytes.fill_buf().map_err(read_error)
    }

    fn advance(&mut self, count: usize) {
        self.bytes.consume(count);
        self.offset += count as u64;
    }
}

#[cfg(all(feature = "parquet", any(test, feature = "fuzzing")))]
pub use self::parquet::fuzz as fuzz_pages;

/// A query, a line break, and an object that is tried as CSV and as JSON.
#[cfg(any(test, feature = "fuzzing"))]
pub fn fuzz(input: &[u8]) {
    let (sql, object) = input.split_at(memchr::memchr(b'\n', input).unwrap_or(0));
    let Ok(query) = Query::parse(&String::from_utf8_lossy(sql)) else { return };
    let open = |offset| Ok(Text { bytes: Box::new(io::Cursor::new(object.to_vec())), offset });
    let totals = query.aggregates.iter().map(|_| Total::default()).collect();
    let mut run = Run {
        query: &query,
        writer: Writer::default(),
        totals,
        left: query.limit,
        told: 0,
        start: 0,
        processed: 0,
        sink: &mut |_, _| Ok(()),
        is_wanted: &|| true,
    };
    let _ = csv::read(&Default::default(), &open, 0..u64::MAX, &mut run);
    let _ = open(0).and_then(|text| json::read(text, u64::MAX, &mut run));
}
