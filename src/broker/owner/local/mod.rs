//! The sequencer of a single node. It stamps each step itself, and may wait for a journal.

mod announce;
mod apply;
mod commit;
mod forgotten;
mod idempotency;
mod queue;
mod restore;
mod state;
pub use state::Local;
