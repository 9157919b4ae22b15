//! An inventory: files of rows, then Amazon's manifest of them, and last that manifest's checksum.

use std::io::Write;

use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::{Outlet, table};
use crate::catalog::blocking;
use crate::model::encryption::Scheme;
use crate::model::object::{ObjectInfo, StorageClass};
use crate::model::settings::reports::{FIELDS, Inventory};
use crate::model::settings::tiering::tier_name;
use crate::model::time::Timestamp;
use crate::model::version::Switch;
use crate::model::{Result, uri};
use crate::ops::list::Walk;

/// A file's rows are held in memory.
const ROWS_IN_FILE: usize = 50_000;
const VERSION_FIELDS: [(&str, &str); 3] =
    [("VersionId", "version_id"), ("IsLatest", "is_latest"), ("IsDeleteMarker", "is_delete_marker")];

fn cell(field: &str, info: &ObjectInfo, owner: &str) -> Value {
    let said = &info.attributes;
    match field {
        "VersionId" => json!(info.version),
        "IsLatest" => json!(info.noncurrent_since.is_none()),
        "IsDeleteMarker" => json!(info.is_marker),
        "LastModifiedDate" => json!(info.modified.as_millisecond()),
        "ObjectOwner" => json!(owner),
        _ if info.is_marker => Value::Null,
        "Size" => json!(info.size),
        "ETag" => json!(info.etag.bare()),
        "StorageClass" => json!(said.storage_class.name()),
        "ChecksumAlgorithm" => json!(info.checksum.map(|checksum| checksum.algorithm.name())),
        // An upstream's listing says no more than that.
        _ if info.unread_tags.is_some() => Value::Null,
        "IsMultipartUploaded" => json!(!info.parts.is_empty()),
        "ReplicationStatus" => json!(said.replication.map(|status| status.name())),
        "EncryptionStatus" => json!(Scheme::status(said.encryption.as_deref())),
        "ObjectLockRetainUntilDate" => {
            json!(said.retention.map(|retention| retention.retain_until_date.as_millisecond()))
        }
        "ObjectLockMode" => json!(said.retention.map(|retention| retention.mode.name())),
        "ObjectLockLegalHoldStatus" => json!(said.legal_hold.map(Switch::name)),
        _ => {
            json!((said.storage_class == StorageClass::INTELLIGENT_TIERING).then(|| {
                said.sunk_to.map_or("FREQUENT", |class| tier_name(class).trim_end_matches("_ACCESS"))
            }))
        }
    }
}

fn gzip(text: &str) -> Result<Vec<u8>> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    Ok(encoder.write_all(text.as_bytes()).and_then(|()| encoder.finish())?)
}

pub async fn write(outlet: &Outlet<'_>, wanted: &Inventory, period: Timestamp, afresh: bool) -> Result<()> {
    let (service, bucket, is_csv) = (outlet.service, outlet.bucket, outlet.destination.format == "CSV");
    let manifest_key = |extension: &str| {
        outlet.key(&wanted.id, &format!("{}/manifest.{extension}", period.strftime("%Y-%m-%dT%H-%MZ")))
    };
    if !afresh && outlet.has(&manifest_key("checksum")).await? {
        return Ok(());
    }
    let optional = VERSION_FIELDS
        .into_iter()
        .filter(|_| wanted.all_versions())
        .chain(FIELDS.into_iter().filter(|(name, _)| wanted.has_field(name)));
    let (fields, columns): (Vec<_>, Vec<_>) =
        [("Bucket", "bucket"), ("Key", "key")].into_iter().chain(optional).unzip();
    let schema = if is_csv { fields.join(", ") } else { table::parquet_schema("s3.inventory", &columns) };
    let (catalog, began) = (service.catalog.snapshot(), Timestamp::now());
    let (mut walk, mut rows, mut files) = (
        Walk::new(wanted.filter.as_ref().map_or("", |filter| filter.prefix()), wanted.all_versions()),
        Vec::new(),
        Vec::new(),
    );
    let mut ended = false;
    while !ended {
        let page = walk.next(service, bucket).await?;
        ended = page.is_none();
        rows.extend(page.into_iter().flatten().map(|(key, info)| {
            let names = [json!(bucket.name), if is_csv { json!(uri::encode_path(&key)) } else { json!(key) }];
            let owner = catalog.directory.canonical_id(bucket.owner_of(&info.attributes));
            names
                .into_iter()
                .chain(fields[2..].iter().map(|field| cell(field, &info, owner)))
                .collect::<table::Row>()
        }));
        if rows.len() >= ROWS_IN_FILE || (ended && !rows.is_empty()) {
            let (rows, columns, schema) = (std::mem::take(&mut rows), columns.clone(), schema.clone());
            let file = blocking(move || {
                if is_csv { gzip(&table::csv(&columns, &rows)) } else { table::parquet(&schema, &rows) }
            })
            .await?;
            let (md5, (extension, content_type)) = (
                hex::encode(Md5::digest(&file)),
                if is_csv { ("csv.gz", "application/gzip") } else { ("parquet", table::PARQUET) },
            );
            let key = outlet.key(&wanted.id, &format!("data/{}-{md5}.{extension}", period.as_second()));
            files.push(json!({"key": key, "size": file.len(), "MD5checksum": md5}));
            outlet.put(&key, content_type, file).await?;
        }
    }
    let manifest = json!({
        "sourceBucket": bucket.name,
        "destinationBucket": outlet.destination.arn,
        "version": "2016-11-30",
        "creationTimestamp": began.as_millisecond().to_string(),
        "fileFormat": outlet.destination.format,
        "fileSchema": schema,
        "files": files,
    });
    let manifest = format!("{manifest:#}\n");
    let checksum = hex::encode(Md5::digest(&manifest));
    outlet.put(&manifest_key("json"), "application/json", manifest.into()).await?;
    outlet.put(&manifest_key("checksum"), "text/plain", checksum.into()).await
}
