//! What the catalog asks of the place where it is kept. Every call blocks.

use std::sync::Arc;
use std::time::Duration;

use super::document::Contents;
use crate::model::Result;

/// How long a lease lasts unless it is renewed.
pub const LEASE: Duration = Duration::from_secs(10);

/// A sheet of the usage ledger: its name and its JSON.
pub type Sheet = (String, String);

/// What only one gateway at a time may do.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Duty {
    Jobs,
    /// Making or removing a bucket, which takes a step in a backend and one in the catalog.
    Naming,
}

impl Duty {
    pub fn name(self) -> &'static str {
        match self {
            Self::Jobs => "jobs",
            Self::Naming => "naming",
        }
    }
}

/// What a change comes to.
pub struct Edit {
    pub contents: Contents,
    /// The documents to write or remove, in order.
    pub names: Vec<String>,
    /// If present, the whole of the ledger from now on.
    pub ledger: Option<Vec<Sheet>>,
}

pub trait Store: Send + Sync {
    /// All that is stored, unless that is still `known`. A damaged document is an error, since leaving it out could
    /// drop a Deny.
    fn load(&self, known: Option<&Contents>) -> Result<Option<Contents>>;

    /// Stores what `edit` makes of the latest contents, with all other writers held off.
    fn change(&self, known: &Contents, edit: &mut dyn FnMut(Option<Contents>) -> Result<Edit>) -> Result<()>;

    fn put_sheet(&self, sheet: &Sheet) -> Result<()>;

    /// Calls `visit` with each sheet. Its error is the cause, to which the store adds the place.
    fn sheets(&self, visit: &mut dyn FnMut(Sheet) -> Result<(), String>) -> Result<()>;

    /// Takes or renews a duty for [`LEASE`]. `false` if another gateway has it.
    fn claim(&self, duty: Duty) -> Result<bool>;

    fn release(&self, duty: Duty);
}

/// The text of a document that is known already is not compiled again.
pub fn document(
    name: &str,
    text: String,
    known: Option<&Contents>,
) -> Result<Arc<super::document::Document>, String> {
    match known.and_then(|known| known.documents.get(name)) {
        Some(same) if *same.text == text => Ok(same.clone()),
        _ => super::document::Document::parse(text).map(Arc::new),
    }
}
