//! Storage class analysis: how much is stored at each age, once a day, as metrics and as a CSV file.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::json;

use super::{Outlet, table};
use crate::access::{self, Place};
use crate::catalog::{Bucket, Snapshot};
use crate::model::settings::reports::Analytics;
use crate::model::time::Timestamp;
use crate::model::{BucketName, ObjectKey, Result};
use crate::ops::list::Walk;
use crate::ops::{Service, object};
use crate::record::metrics;

/// Amazon's groups, each with its least age in days.
const AGES: [(u64, &str); 12] = [
    (0, "000-014"),
    (15, "015-029"),
    (30, "030-044"),
    (45, "045-059"),
    (60, "060-074"),
    (75, "075-089"),
    (90, "090-119"),
    (120, "120-149"),
    (150, "150-179"),
    (180, "180-364"),
    (365, "365-729"),
    (730, "730+"),
];
const COLUMNS: [&str; 7] =
    ["Date", "ConfigId", "Filter", "StorageClass", "ObjectAge", "ObjectCount", "Storage_MB"];

/// The day of each configuration's last analysis by this process.
static ANALYSED: Mutex<BTreeMap<(BucketName, String), Timestamp>> = Mutex::new(BTreeMap::new());

pub fn forget_removed(catalog: &Snapshot) {
    ANALYSED.lock().retain(|(bucket, id), _| {
        let kept = catalog.bucket(bucket).is_some_and(|bucket| bucket.settings.analytics.contains_key(id));
        AGES.iter()
            .filter(|_| !kept)
            .for_each(|(_, age)| drop(metrics().analysed_bytes.remove_label_values(&[&**bucket, id, age])));
        kept
    });
}

pub async fn write(
    service: &Arc<Service>,
    bucket: &Arc<Bucket>,
    wanted: &Analytics,
    day: Timestamp,
    afresh: bool,
) -> Result<()> {
    let (name, filter) =
        ((bucket.name.clone(), wanted.id.clone()), wanted.filter.clone().unwrap_or_default());
    if !afresh && ANALYSED.lock().get(&name) == Some(&day) {
        return Ok(());
    }
    let (mut walk, mut sums, now) =
        (Walk::new(filter.prefix(), false), BTreeMap::<_, (u64, u64)>::new(), Timestamp::now());
    while let Some(page) = walk.next(service, bucket).await? {
        for (key, mut info) in page {
            if info.unread_tags.is_some() && filter.has_tags() {
                let place = Place { bucket: bucket.clone(), key: ObjectKey::new(&key)?, version: None };
                info.attributes.tags = object::tags(service, &access::for_own_work(place)).await?;
            }
            let days = (now.as_second() - info.modified.as_second()).max(0) as u64
                / service.config.lifecycle.day.as_secs();
            let group = AGES.iter().rfind(|(least, _)| days >= *least).map_or("", |(_, name)| *name);
            for age in [group, "ALL"].into_iter().filter(|_| filter.covers(&key, &info.attributes.tags)) {
                let (count, bytes) = sums.entry((info.attributes.storage_class, age)).or_default();
                (*count, *bytes) = (*count + 1, bytes.saturating_add(info.size));
            }
        }
    }
    for (_, group) in AGES {
        let bytes: u64 = sums.iter().filter(|((_, age), _)| *age == group).map(|(_, (_, bytes))| bytes).sum();
        metrics().analysed_bytes.with_label_values(&[&*bucket.name, &wanted.id, group]).set(bytes as i64);
    }
    if let Some(destination) = wanted.destination() {
        let (outlet, date) = (Outlet { service, bucket, destination }, day.strftime("%Y-%m-%d").to_string());
        let rows = sums.iter().map(|((class, age), (count, bytes))| {
            vec![
                json!(date),
                json!(wanted.id),
                json!(filter.prefix()),
                json!(class.name()),
                json!(age),
                json!(count),
                json!(*bytes as f64 / f64::from(1 << 20)),
            ]
        });
        let rows: Vec<table::Row> =
            [COLUMNS.map(|name| json!(name)).into()].into_iter().chain(rows).collect();
        outlet
            .put(
                &outlet.key(&wanted.id, &format!("{date}.csv")),
                "text/csv",
                table::csv(&COLUMNS, &rows).into(),
            )
            .await?;
    }
    ANALYSED.lock().insert(name, day);
    Ok(())
}
