//! The usage ledger: requests and bytes by hour, payer, bucket and operation.
//!
//! A request only adds to a table in memory. Each process keeps a sheet of its own for each hour, and replaces it
//! whole once a second, so gateways never contend and a crash loses about a second.

use std::collections::{BTreeMap, HashMap};

use std::sync::LazyLock;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::catalog::Store;
use crate::model::identity::AccountId;
use crate::model::operation::Op;
use crate::model::time::{self, Timestamp};
use crate::model::{BucketName, Result, S3Error};

pub const INTERVAL: Duration = Duration::from_secs(1);
const VERSION: u32 = 1;
const HOUR: i64 = 3600;
const HOUR_FORM: &str = "%Y-%m-%dT%H";

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Line {
    /// Hours since the epoch.
    hour: i64,
    payer: AccountId,
    bucket: Option<BucketName>,
    op: Op,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Totals {
    pub requests: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.bytes_in += other.bytes_in;
        self.bytes_out += other.bytes_out;
    }
}

#[derive(Default)]
struct Hour {
    lines: HashMap<Line, Totals>,
    unsaved: bool,
}

static HOURS: Mutex<BTreeMap<i64, Hour>> = Mutex::new(BTreeMap::new());
/// Tells this process's sheets from those of others, and of its own earlier runs.
static WRITER: LazyLock<u64> = LazyLock::new(|| fastrand::u64(..));

impl Line {
    pub fn new(payer: AccountId, bucket: Option<BucketName>, op: Op, time: Timestamp) -> Self {
        Self { hour: time.as_second() / HOUR, payer, bucket, op }
    }

    pub fn add(&self, totals: Totals) {
        let mut hours = HOURS.lock();
        let hour = hours.entry(self.hour).or_default();
        hour.unsaved = true;
        match hour.lines.get_mut(self) {
            Some(sum) => *sum += totals,
            None => drop(hour.lines.insert(self.clone(), totals)),
        }
    }

    /// Takes back bytes that the socket accepted and the client never got.
    pub fn refund(&self, bytes: u64) {
        if let Some(hour) = HOURS.lock().get_mut(&self.hour)
            && let Some(sum) = hour.lines.get_mut(self)
        {
            sum.bytes_out = sum.bytes_out.saturating_sub(bytes);
            hour.unsaved = true;
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub payer: AccountId,
    /// Empty for an operation on no bucket.
    pub bucket: String,
    pub operation: String,
    #[serde(flatten)]
    pub totals: Totals,
}

#[derive(Serialize, Deserialize)]
pub struct Sheet {
    version: u32,
    pub hour: Timestamp,
    pub entries: Vec<Entry>,
}

impl Sheet {
    pub fn parse(text: &str) -> Result<Self, String> {
        match serde_json::from_str(text).map_err(|error| error.to_string())? {
            sheet @ Self { version: VERSION, .. } => Ok(sheet),
            _ => Err("this is from a later release of bucketgate".into()),
        }
    }
}

/// Writes the hours that have changed. What cannot be written stays in memory for the next try. Blocks.
pub fn save(store: &dyn Store) -> Result<()> {
    static SAVING: Mutex<()> = Mutex::new(());
    let _one_at_a_time = SAVING.lock();
    let entry = |(line, totals): (&Line, &Totals)| Entry {
        payer: line.payer,
        bucket: line.bucket.as_deref().unwrap_or("").to_owned(),
        operation: line.op.row().name.to_owned(),
        totals: *totals,
    };
    let unsaved: Vec<i64> =
        HOURS.lock().iter().filter(|(_, hour)| hour.unsaved).map(|(number, _)| *number).collect();
    for number in unsaved {
        let entries = HOURS.lock().get_mut(&number).map_or(Vec::new(), |hour| {
            hour.unsaved = false;
            hour.lines.iter().map(entry).collect()
        });
        let sheet = Sheet { version: VERSION, hour: time::clamped(number * HOUR, 0), entries };
        let name = format!("{}.{:016x}", sheet.hour.strftime(HOUR_FORM), *WRITER);
        store
            .put_sheet(&(name, serde_json::to_string(&sheet).map_err(S3Error::internal)?))
            .inspect_err(|_| HOURS.lock().entry(number).or_default().unsaved = true)?;
    }
    // An hour that came back would overwrite its sheet, so each is kept for longer than any clock steps back.
    let oldest = Timestamp::now().as_second() / HOUR - 24;
    HOURS.lock().retain(|number, hour| hour.unsaved || *number >= oldest);
    Ok(())
}

/// Calls `visit` with each sheet of each gateway. Blocks.
pub fn read(store: &dyn Store, mut visit: impl FnMut(Sheet)) -> Result<()> {
    store.sheets(&mut |(_, text)| Sheet::parse(&text).map(&mut visit))
}

/// Like [`read`], from the hour of `start` on. A sheet's name begins with its hour.
pub fn read_since(store: &dyn Store, start: Timestamp, mut visit: impl FnMut(Sheet)) -> Result<()> {
    let first = start.strftime(HOUR_FORM).to_string();
    store.sheets(&mut |(name, text)| if name < first { Ok(()) } else { Sheet::parse(&text).map(&mut visit) })
}
