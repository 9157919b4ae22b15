//! One page of a listing: the plain and the escaped keys of a bucket, merged and rolled up.

use std::time::Instant;

use super::confine::BucketDir;
use super::snapshot::Spelling;
use super::volume::Volume;
use super::walk::{BEYOND, Item, Walker};
use crate::model::Result;
use crate::model::listing::{ListQuery, Page};
use crate::model::object::ObjectInfo;

/// A walker and the item that it has reached.
struct Lane<'a> {
    walker: Walker<'a>,
    head: Option<Item>,
}

pub fn page(
    volume: &Volume,
    bucket: &BucketDir,
    query: &ListQuery,
    due: Instant,
) -> Result<Page<ObjectInfo>> {
    let mut page = Page::default();
    // The least key that is still wanted.
    let mut floor = match query.after.starts_with(&query.prefix).then(|| query.rollup(query.after.as_bytes()))
    {
        Some(Some(length)) => [&query.after.as_bytes()[..length], &[BEYOND]].concat(),
        _ => [query.after.as_bytes(), &[0]].concat().max(query.prefix.as_bytes().to_vec()),
    };
    if query.after.is_empty() {
        floor = query.prefix.as_bytes().to_vec();
    }
    let lane = |spelling| {
        Walker::new(volume, bucket, query, spelling, due).map(|walker| Lane { walker, head: None })
    };
    let mut lanes = [lane(Spelling::Plain)?, lane(Spelling::Escaped)?];
    loop {
        for lane in &mut lanes {
            if lane.head.as_ref().is_none_or(|(key, _)| key.as_bytes() < &floor[..]) {
                lane.head = lane.walker.next(&floor)?;
            }
        }
        // Of two equal keys the plain one is first, and the other then falls below the floor.
        let least = lanes.iter_mut().map(|lane| &mut lane.head).filter(|head| head.is_some());
        let least = least.min_by(|a, b| a.as_ref().map(|item| &item.0).cmp(&b.as_ref().map(|item| &item.0)));
        let Some((mut key, info)) = least.and_then(Option::take) else { return Ok(page) };
        if page.count() == query.limit {
            return Ok(Page { truncated: true, ..page });
        }
        floor.clear();
        if let Some(length) = query.rollup(key.as_bytes()) {
            key.truncate(length);
            floor.extend(key.bytes().chain([BEYOND]));
            page.prefixes.push(key);
        } else {
            floor.extend(key.bytes().chain([0]));
            page.entries.extend(info.map(|info| (key, info)));
        }
    }
}
