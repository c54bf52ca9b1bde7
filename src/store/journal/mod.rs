//! The journal: facts in append-only segments. `docs/storage.md` gives the format.
//!
//! A [`Directory`] is read once at the start, and then shared by the shards. Each shard has a
//! [`Writer`]. Both reach the disk only through the traits in [`disk`], so a simulation can stand in.

mod appender;
mod directory;
pub mod disk;
mod error;
pub mod frame;
mod os_files;
pub mod record;
mod recovery;
mod state;
mod task;
mod writer;

pub use directory::Directory;
pub use error::StoreError;
pub use os_files::OsFiles;
pub use recovery::stored_app_ids;
pub use writer::Writer;
