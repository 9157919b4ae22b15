//! An S3 gateway. A request flows `server` → `wire` → `auth` → `access` → `ops` → `backend`, and leaves one
//! `record` behind. The stable interfaces are the command line, the configuration and the wire.

mod access;
mod auth;
mod backend;
mod catalog;
mod cli;
mod config;
mod events;
#[cfg(any(test, feature = "fuzzing"))]
mod fuzz;
mod jobs;
mod model;
mod ops;
mod outbound;
mod policy;
mod private_file;
mod queue;
mod record;
#[cfg(feature = "select")]
mod select;
mod server;
mod sys;
mod wire;

pub use cli::run;
#[cfg(feature = "fuzzing")]
#[doc(hidden)]
pub use fuzz::TARGETS;
