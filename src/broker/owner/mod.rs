//! The channels that a shard owns: it keeps their logs and members, and tells their listeners.
//!
//! [`channels`] holds the state. A [`Sequencer`] decides the order in which it changes: [`local`]
//! does so by itself, with or without a journal, and [`mirror`] follows a backend.

mod channels;
mod listen;
mod local;
mod mirror;
mod sequencer;
pub use listen::Owner;
pub use local::Local;
pub use sequencer::{Sequencer, Step};
