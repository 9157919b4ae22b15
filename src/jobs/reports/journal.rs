//! Adds rows to a bucket's metadata table, as one more Parquet file.

use std::sync::Arc;

use serde_json::{Map, Value};

use super::table;
use crate::catalog::{Bucket, blocking};
use crate::model::Result;
use crate::ops::{Service, journal};

const COLUMNS: [&str; 18] = [
    "bucket",
    "key",
    "sequence_number",
    "record_type",
    "record_timestamp",
    "version_id",
    "is_delete_marker",
    "size",
    "last_modified_date",
    "e_tag",
    "storage_class",
    "is_multipart",
    "encryption_status",
    "object_tags",
    "user_metadata",
    "requester",
    "source_ip_address",
    "request_id",
];

pub async fn append(service: &Arc<Service>, bucket: &Bucket, rows: &[Map<String, Value>]) -> Result<()> {
    let (Some(settings), Some(first)) = (&bucket.settings.journal, rows.first()) else { return Ok(()) };
    // Named after its first row, so that writing it again after a crash repeats no row.
    let name = format!(
        "{}-{}.parquet",
        first.get("sequence_number").and_then(Value::as_str).unwrap_or(""),
        bucket.name
    );
    let permit = journal::admit(service, bucket, settings, &name).await?;
    let rows: Vec<table::Row> = rows
        .iter()
        .map(|row| COLUMNS.iter().map(|column| row.get(*column).cloned().unwrap_or_default()).collect())
        .collect();
    let file = blocking(move || table::parquet(&table::parquet_schema("journal", &COLUMNS), &rows)).await?;
    super::store(service, &permit, table::PARQUET, None, file).await
}
