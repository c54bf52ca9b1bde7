//! The journal: facts in append-only segments. `docs/storage.md` gives the format.
//!
//! A segment's number comes from one counter, so a channel's later facts are always in a later
//! segment, whichever shard wrote them. Deleting oldest first therefore never undoes a deletion.

mod directory;
pub mod frame;
pub mod record;
mod segment;
mod state;
mod writer;

pub use directory::{Directory, StoreError};
pub use writer::Writer;
