//! The keys of a bucket in order: its plain and escaped ones, merged and rolled up.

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

pub enum Row {
    Prefix(String),
    /// A key with its object, or without if it has a history, which then needs looking into.
    Key(String, Option<Box<ObjectInfo>>),
}

pub struct Keys<'a> {
    query: &'a ListQuery,
    lanes: Vec<Lane<'a>>,
    /// The least key that is still wanted.
    floor: Vec<u8>,
}

impl<'a> Keys<'a> {
    pub fn new(
        volume: &'a Volume,
        bucket: &'a BucketDir,
        query: &'a ListQuery,
        with_history: bool,
        due: Instant,
    ) -> Result<Self> {
        let (after, prefix) = (query.after.as_bytes(), query.prefix.as_bytes());
        let floor = match after.starts_with(prefix).then(|| query.rollup(after)).flatten() {
            Some(length) => [&after[..length], &[BEYOND]].concat(),
            None if after.is_empty() => prefix.to_vec(),
            None => [after, &[0]].concat().max(prefix.to_vec()),
        };
        // Of equal keys the first lane's is taken, and the others then fall below the floor.
        let spellings =
            [Spelling::Versions, Spelling::Plain, Spelling::Escaped].into_iter().skip((!with_history).into());
        let lanes = spellings.map(|spelling| {
            Walker::new(volume, bucket, query, spelling, due).map(|walker| Lane { walker, head: None })
        });
        Ok(Self { query, lanes: lanes.collect::<Result<_>>()?, floor })
    }

    pub fn next(&mut self) -> Result<Option<Row>> {
        for lane in &mut self.lanes {
            if lane.head.as_ref().is_none_or(|(key, _)| key.as_bytes() < &self.floor[..]) {
                lane.head = lane.walker.next(&self.floor)?;
            }
        }
        let heads = self.lanes.iter_mut().map(|lane| &mut lane.head).filter(|head| head.is_some());
        let least = heads.min_by(|a, b| a.as_ref().map(|item| &item.0).cmp(&b.as_ref().map(|item| &item.0)));
        let Some((mut key, info)) = least.and_then(Option::take) else { return Ok(None) };
        self.floor.clear();
        if let Some(length) = self.query.rollup(key.as_bytes()) {
            key.truncate(length);
            self.floor.extend(key.bytes().chain([BEYOND]));
            return Ok(Some(Row::Prefix(key)));
        }
        self.floor.extend(key.bytes().chain([0]));
        Ok(Some(Row::Key(key, info.map(Box::new))))
    }
}

pub fn page(
    volume: &Volume,
    bucket: &BucketDir,
    query: &ListQuery,
    due: Instant,
) -> Result<Page<ObjectInfo>> {
    let (mut page, mut keys) = (Page::default(), Keys::new(volume, bucket, query, false, due)?);
    while let Some(row) = keys.next()? {
        match row {
            _ if page.count() == query.limit => return Ok(Page { truncated: true, ..page }),
            Row::Prefix(prefix) => page.prefixes.push(prefix),
            Row::Key(key, info) => page.entries.extend(info.map(|info| (key, *info))),
        }
    }
    Ok(page)
}
