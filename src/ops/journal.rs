//! A bucket's metadata table: a row for each change, with the columns of Amazon's journal.

use std::sync::Arc;

use serde_json::{Map, Value, json};

use super::{Service, delivery, settings};
use crate::access::{Permit, Place};
use crate::catalog::Bucket;
use crate::model::action::Action;
use crate::model::encryption::Scheme;
use crate::model::object::ObjectInfo;
use crate::model::settings::filter::bucket_in;
use crate::model::settings::notification::Event;
use crate::model::settings::reports::Journal;
use crate::model::time::Timestamp;
use crate::model::{Code, Result};

/// Admits the writing of a file of the table.
pub async fn admit(
    service: &Arc<Service>,
    bucket: &Bucket,
    journal: &Journal,
    file: &str,
) -> Result<Permit<Place>> {
    let key = format!("{}/{}/data/{file}", Journal::NAMESPACE, journal.table_name);
    delivery::as_owner(
        service,
        bucket,
        Action::PUT_OBJECT,
        (&bucket_in(&journal.table_bucket_arn)?, None),
        &key,
    )
    .await
}

pub async fn configure(
    service: &Arc<Service>,
    permit: &Permit<Arc<Bucket>>,
    wanted: Option<Journal>,
) -> Result<()> {
    if let Some(journal) = &wanted {
        journal.check()?;
        let table = admit(service, permit, journal, "first.parquet").await?;
        service
            .created(&table.bucket)
            .await?
            .ok_or_else(|| Code::NoSuchBucket.error().detail("BucketName", &table.bucket.name))?;
    }
    settings::update(service, permit, |settings| match (&settings.journal, wanted) {
        (Some(_), Some(_)) => {
            Err(Code::InvalidBucketState.with("The bucket has a metadata table configuration already."))
        }
        (_, wanted) => {
            settings.journal = wanted;
            Ok(())
        }
    })
    .await
}

/// Times are in milliseconds. `None` for what the journal leaves out.
pub(super) fn row(
    permit: &Permit<Place>,
    event: Event,
    info: Option<&ObjectInfo>,
    version: Option<&str>,
) -> Option<Map<String, Value>> {
    let (record_type, is_marker) = match event {
        _ if permit.key.starts_with(Journal::NAMESPACE) && permit.provenance.delivered => return None,
        Event::Put | Event::Post | Event::Copy | Event::CompleteMultipartUpload => ("CREATE", Some(false)),
        Event::DeleteMarkerCreated | Event::ExpiredByMarker => ("DELETE", Some(true)),
        Event::Delete | Event::Expired => ("DELETE", None),
        Event::TagsPut | Event::TagsDeleted | Event::Transition => ("UPDATE_METADATA", Some(false)),
        _ => return None,
    };
    let pairs = |pairs: &mut dyn Iterator<Item = (&str, &str)>| pairs.collect::<Value>().to_string();
    let (now, attributes) = (Timestamp::now(), info.map(|info| &info.attributes));
    let row = json!({
        "bucket": permit.bucket.name,
        "key": permit.key,
        "sequence_number": format!("{:018X}", crate::events::sequence(now)),
        "record_type": record_type,
        "record_timestamp": now.as_millisecond(),
        "version_id": version.or(info.and_then(|info| info.version.as_deref())),
        "is_delete_marker": is_marker,
        "size": info.map(|info| info.size),
        "last_modified_date": info.map(|info| info.modified.as_millisecond()),
        "e_tag": info.map(|info| info.etag.bare()),
        "storage_class": attributes.map(|said| said.storage_class.name()),
        "is_multipart": info.map(|info| !info.parts.is_empty()),
        "encryption_status": attributes.map(|said| Scheme::status(said.encryption.as_deref())),
        "object_tags": attributes.map(|said| pairs(&mut said.tags.iter())),
        "user_metadata": attributes.map(|said| pairs(&mut said.metadata.iter().map(|(name, value)| (&**name, &**value)))),
        "requester": permit.caller().map(|caller| caller.account.id),
        "source_ip_address": permit.provenance.client,
        "request_id": permit.provenance.id.as_ref().map(|id| id.as_str()),
    });
    if let Value::Object(row) = row { Some(row) } else { None }
}
