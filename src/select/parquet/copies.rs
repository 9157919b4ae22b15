//! The memory that the Parquet crate takes to repeat what a file stores once: an entry of a dictionary, a shared
//! prefix, or a field's name. Each bound only grows, and is known from the pages before the crate decodes them.

use std::sync::Arc;

use parking_lot::Mutex;
use parquet::file::metadata::ColumnChunkMetaData;

use super::claims::Strings;

/// The records that the crate decodes at once.
const BATCH: u64 = 1024;

/// The repeated columns under one top-level field. The crate follows the levels of one of them and takes the
/// others' values to match, whatever their own levels say.
#[derive(Default)]
pub struct Nest {
    longest_row: u64,
    depth: u32,
    most_values: u64,
    /// What one item of each column can copy.
    item_size: u64,
    counted: u64,
}

impl Nest {
    /// How much more one row can take than when this was last asked.
    fn growth(&mut self) -> u64 {
        let items = self.longest_row.saturating_pow(self.depth).min(self.most_values);
        let bound = items.saturating_mul(self.item_size);
        bound - std::mem::replace(&mut self.counted, bound)
    }
}

pub struct Copies {
    nest: Option<Arc<Mutex<Nest>>>,
    longest_value: u64,
    longest_prefix: u64,
    all_prefixes: u64,
    counted: u64,
}

impl Copies {
    pub fn new(column: &ColumnChunkMetaData, nest: &Arc<Mutex<Nest>>) -> Self {
        let depth = u32::from(column.column_descr().max_rep_level().unsigned_abs());
        let nest = (depth > 0).then(|| nest.clone());
        if let Some(mut nest) = nest.as_ref().map(|nest| nest.lock()) {
            nest.depth = nest.depth.max(depth);
            nest.most_values = nest.most_values.max(column.num_values().unsigned_abs());
            nest.item_size += column.column_path().parts().iter().map(|name| name.len() as u64).sum::<u64>();
        }
        Self { nest, longest_value: 0, longest_prefix: 0, all_prefixes: 0, counted: 0 }
    }

    pub fn note_value(&mut self, length: u64) {
        let more = length.saturating_sub(self.longest_value);
        self.longest_value += more;
        self.nest.iter().for_each(|nest| nest.lock().item_size += more);
    }

    pub fn note_strings(&mut self, strings: &Strings) {
        self.note_value(strings.longest_prefix);
        self.longest_prefix = self.longest_prefix.max(strings.longest_prefix);
        self.all_prefixes = self.all_prefixes.saturating_add(strings.repeated);
    }

    /// How much more a batch and a row can take than when this was last asked.
    pub fn growth(&mut self, longest_row: u64) -> u64 {
        let batch = (self.longest_prefix * BATCH).saturating_mul(longest_row.max(1)).min(self.all_prefixes);
        let row = self.nest.as_ref().map_or(0, |nest| {
            let mut nest = nest.lock();
            nest.longest_row = nest.longest_row.max(longest_row);
            nest.growth()
        });
        row.saturating_add(batch - std::mem::replace(&mut self.counted, batch))
    }
}
