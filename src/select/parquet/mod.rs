//! Records of Parquet. Only the columns that the query names are read, a page of each at a time.

mod claims;
mod copies;
mod pages;

use std::io::{BufRead, Read};
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parquet::basic::{LogicalType, TimeUnit};
use parquet::errors::ParquetError;
use parquet::file::metadata::{ColumnChunkMetaData, ParquetMetaDataReader};
use parquet::file::reader::{ChunkReader, Length, RowGroupReader};
use parquet::record::{Field, Row};
use parquet::schema::types::Type;

#[cfg(any(test, feature = "fuzzing"))]
pub use self::claims::fuzz;
use self::pages::{Group, MAX_ROW_GROUP};
use super::eval::Tree;
use super::sql::Projection;
use super::value::Value;
use super::{Run, Source};
use crate::model::time::Timestamp;
use crate::model::{Code, Result, S3Error};

/// Items of lists, beyond the first of each, in the columns that are read of one row group.
const MAX_REPEATS: i64 = 4 << 20;
/// The most that is read in one piece: the footer, or a page.
const MAX_PIECE: usize = 64 << 20;
/// Room for a page's header.
const HEADER: u64 = 256 << 10;

struct Chunks(Arc<dyn Source>);

impl Chunks {
    fn open(&self, start: u64, length: u64) -> Result<Box<dyn BufRead + Send>, ParquetError> {
        let size = self.0.size();
        self.0
            .read(start.min(size)..start.saturating_add(length).min(size))
            .map_err(|error| ParquetError::External(error.into()))
    }
}

impl Length for Chunks {
    fn len(&self) -> u64 {
        self.0.size()
    }
}

impl ChunkReader for Chunks {
    type T = Box<dyn BufRead + Send>;

    fn get_read(&self, start: u64) -> Result<Self::T, ParquetError> {
        self.open(start, HEADER)
    }

    fn get_bytes(&self, start: u64, length: usize) -> Result<Bytes, ParquetError> {
        if length > MAX_PIECE {
            return Err(ParquetError::General("a page or the footer is larger than 64 MiB".into()));
        }
        let mut bytes = vec![0; length];
        self.open(start, length as u64)?.read_exact(&mut bytes)?;
        Ok(bytes.into())
    }
}

impl From<ParquetError> for S3Error {
    fn from(error: ParquetError) -> Self {
        match &error {
            ParquetError::External(cause) if let Some(ours) = cause.downcast_ref::<Self>() => ours.clone(),
            _ => Code::ParquetParsingError
                .with(format!("The object cannot be read as Parquet: {:.200}", error.to_string())),
        }
    }
}

/// The reader gives a time in nanoseconds as a bare number.
fn is_in_nanoseconds(field: &Type) -> bool {
    let kind = field.get_basic_info().logical_type_ref();
    matches!(kind, Some(LogicalType::Timestamp(time)) if time.unit == TimeUnit::NANOS)
}

fn record_of(row: &Row, in_nanoseconds: &[bool]) -> Value<'static> {
    let column = |((name, field), is_time): ((&String, &Field), &bool)| match field {
        Field::Long(count) if *is_time => {
            (name.clone(), Timestamp::from_nanosecond((*count).into()).map_or(Value::Null, Value::Time))
        }
        _ => (name.clone(), value_of(field)),
    };
    Value::Object(row.get_column_iter().zip(in_nanoseconds).map(column).collect())
}

fn object_of(row: &Row) -> Value<'static> {
    Value::Object(row.get_column_iter().map(|(name, field)| (name.clone(), value_of(field))).collect())
}

fn value_of(field: &Field) -> Value<'static> {
    let time = |microseconds: Option<i64>| {
        microseconds
            .and_then(|count| Timestamp::from_microsecond(count).ok())
            .map_or(Value::Null, Value::Time)
    };
    match field {
        Field::Null => Value::Null,
        Field::Bool(value) => Value::Bool(*value),
        Field::Int(value) => Value::Int((*value).into()),
        Field::Long(value) => Value::Int(*value),
        Field::Double(value) => Value::Float(*value),
        Field::Str(text) => Value::Text(text.clone().into()),
        Field::Bytes(bytes) => Value::Text(String::from_utf8_lossy(bytes.data()).into_owned().into()),
        Field::Date(days) => time(i64::from(*days).checked_mul(86_400_000_000)),
        Field::TimestampMillis(count) => time(count.checked_mul(1000)),
        Field::TimestampMicros(count) => time(Some(*count)),
        Field::Group(row) => object_of(row),
        Field::ListInternal(list) => Value::List(list.elements().iter().map(value_of).collect()),
        Field::MapInternal(map) => Value::Object(
            map.entries().iter().map(|(key, value)| (value_of(key).to_string(), value_of(value))).collect(),
        ),
        other => {
            let text = Value::Text(other.to_string().into());
            text.number().unwrap_or(text)
        }
    }
}

/// Reads the row groups that start within `scan`.
pub fn read(source: Arc<dyn Source>, scan: Range<u64>, run: &mut Run<'_>) -> Result<()> {
    // The reader panics at some of what a damaged file can hold.
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| read_groups(source, scan, run)))
        .unwrap_or_else(|_| Err(Code::ParquetParsingError.into()))
}

fn read_groups(source: Arc<dyn Source>, scan: Range<u64>, run: &mut Run<'_>) -> Result<()> {
    let (file, query) = (Arc::new(Chunks(source)), run.query);
    let footer = ParquetMetaDataReader::new().parse_and_finish(&*file)?;
    if query.root.iter().any(|step| !matches!(step, super::eval::Step::Each)) {
        return Err(Code::UnsupportedSqlOperation.with("A path in FROM needs JSON."));
    }
    let schema = footer.file_metadata().schema();
    let is_named = |field: &&Arc<Type>| {
        matches!(query.projection, Projection::All)
            || query.columns.iter().any(|name| name.matches(field.name()) || name.position().is_some())
    };
    let mut fields: Vec<_> = schema.get_fields().iter().filter(is_named).cloned().collect();
    fields.extend(schema.get_fields().first().filter(|_| fields.is_empty()).cloned());
    let projection = Type::group_type_builder(schema.name()).with_fields(fields).build()?;
    // A row is held whole, and nothing tells how a column's repeated values are spread over the rows.
    let is_read = |column: &ColumnChunkMetaData| {
        projection
            .get_fields()
            .iter()
            .any(|field| column.column_path().parts().first().is_some_and(|name| name == field.name()))
    };
    let in_nanoseconds: Vec<bool> =
        projection.get_fields().iter().map(|field| is_in_nanoseconds(field)).collect();
    let mut processed = 0u64;
    for group in footer.row_groups() {
        let repeats = group.columns().iter().filter(|column| is_read(column)).fold(0i64, |sum, column| {
            sum.saturating_add(column.num_values().saturating_sub(group.num_rows()).max(0))
        });
        if !scan.contains(&group.columns().first().map_or(0, |column| column.byte_range().0)) {
            continue;
        } else if group.total_byte_size() > MAX_ROW_GROUP as i64
            || group.num_rows() > i32::MAX.into()
            || repeats > MAX_REPEATS
        {
            return Err(Code::OverMaxParquetBlockSize.into());
        }
        processed += group.total_byte_size().max(0) as u64;
        let reader = Group::new(file.clone(), group);
        for row in reader.get_row_iter(Some(projection.clone()))? {
            if run.take(&Tree(&record_of(&row?, &in_nanoseconds), &query.columns), processed)?.is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}
