//! A question about a bucket's keys, and its answer.

#[derive(Clone, Debug, Default)]
pub struct ListQuery {
    pub prefix: String,
    /// Empty for none.
    pub delimiter: String,
    /// Only keys and common prefixes that sort after this are listed.
    pub after: String,
    pub limit: usize,
}

impl ListQuery {
    pub const MAX_LIMIT: usize = 1000;

    /// The length of the common prefix into which `key`, which starts with the prefix, rolls up.
    pub fn rollup(&self, key: &[u8]) -> Option<usize> {
        if self.delimiter.is_empty() {
            return None;
        }
        let at = memchr::memmem::find(key.get(self.prefix.len()..)?, self.delimiter.as_bytes())?;
        Some(self.prefix.len() + at + self.delimiter.len())
    }
}

#[derive(Debug)]
pub struct Page<T> {
    pub entries: Vec<(String, T)>,
    pub prefixes: Vec<String>,
    pub truncated: bool,
}

impl<T> Default for Page<T> {
    fn default() -> Self {
        Self { entries: Vec::new(), prefixes: Vec::new(), truncated: false }
    }
}

impl<T> Page<T> {
    pub fn count(&self) -> usize {
        self.entries.len() + self.prefixes.len()
    }

    /// Where the next page starts, if there is one.
    pub fn next_marker(&self) -> Option<&str> {
        let last = self.entries.last().map(|(key, _)| key).max(self.prefixes.last());
        last.filter(|_| self.truncated).map(String::as_str)
    }

    /// The last entry, if the next page starts right after it rather than after a common prefix.
    pub fn resume_entry(&self) -> Option<&T> {
        self.entries
            .last()
            .filter(|(key, _)| Some(key.as_str()) == self.next_marker())
            .map(|(_, entry)| entry)
    }
}
