//! Rows as CSV and as Parquet. A column's name settles its type.

use serde_json::Value;

use crate::model::time::{Timestamp, iso_date};
use crate::model::{Result, S3Error};

/// Its cells are in the order of the columns. A time is a number of milliseconds.
pub type Row = Vec<Value>;

pub const PARQUET: &str = "application/vnd.apache.parquet";

fn is_time(column: &str) -> bool {
    column.ends_with("_date") || column.ends_with("_timestamp")
}

/// Every cell is quoted, and one that a spreadsheet would take for a formula starts with an escape, as in a URL.
pub fn csv(columns: &[&str], rows: &[Row]) -> String {
    let cell = |(column, cell): (&&str, &Value)| {
        let text = match (cell, cell.as_i64().filter(|_| is_time(column))) {
            (_, Some(time)) => iso_date(Timestamp::from_millisecond(time).unwrap_or_default()),
            (Value::Null, _) => String::new(),
            (Value::String(text), _) if text.starts_with(['=', '+', '-', '@']) => {
                format!("%{:02X}{}", text.as_bytes()[0], &text[1..])
            }
            (Value::String(text), _) => text.clone(),
            (other, _) => other.to_string(),
        };
        format!("\"{}\"", text.replace('"', "\"\""))
    };
    rows.iter().map(|row| columns.iter().zip(row).map(cell).collect::<Vec<_>>().join(",") + "\n").collect()
}

pub fn parquet_schema(name: &str, columns: &[&str]) -> String {
    let declare = |column: &&str| match *column {
        "size" => "optional int64 size; ".to_owned(),
        _ if is_time(column) => format!("optional int64 {column} (TIMESTAMP_MILLIS); "),
        _ if column.starts_with("is_") => format!("optional boolean {column}; "),
        _ => format!("optional binary {column} (UTF8); "),
    };
    format!("message {name} {{ {}}}", columns.iter().map(declare).collect::<String>())
}

#[cfg(feature = "parquet")]
pub fn parquet(schema: &str, rows: &[Row]) -> Result<Vec<u8>> {
    use parquet::column::writer::ColumnWriter;
    use parquet::data_type::ByteArray;
    use parquet::file::{properties::WriterProperties, writer::SerializedFileWriter};

    let write = || {
        let properties =
            WriterProperties::builder().set_compression(parquet::basic::Compression::SNAPPY).build();
        let mut file = SerializedFileWriter::new(
            Vec::new(),
            parquet::schema::parser::parse_message_type(schema)?.into(),
            properties.into(),
        )?;
        let (mut group, mut position) = (file.next_row_group()?, 0);
        while let Some(mut column) = group.next_column()? {
            let cells = || rows.iter().map(|row| &row[position]);
            let present: Vec<i16> = cells().map(|cell| (!cell.is_null()).into()).collect();
            match column.untyped() {
                ColumnWriter::BoolColumnWriter(writer) => writer.write_batch(
                    &cells().filter_map(Value::as_bool).collect::<Vec<_>>(),
                    Some(&present),
                    None,
                ),
                ColumnWriter::Int64ColumnWriter(writer) => writer.write_batch(
                    &cells().filter_map(Value::as_i64).collect::<Vec<_>>(),
                    Some(&present),
                    None,
                ),
                ColumnWriter::ByteArrayColumnWriter(writer) => writer.write_batch(
                    &cells().filter_map(Value::as_str).map(ByteArray::from).collect::<Vec<_>>(),
                    Some(&present),
                    None,
                ),
                _ => Ok(0),
            }?;
            column.close()?;
            position += 1;
        }
        group.close()?;
        file.into_inner()
    };
    write().map_err(S3Error::internal)
}

#[cfg(not(feature = "parquet"))]
pub fn parquet(_: &str, _: &[Row]) -> Result<Vec<u8>> {
    Err(S3Error::not_implemented("Parquet, in this build,"))
}
