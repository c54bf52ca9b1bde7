//! The rules of a channel, as functions from its state and a request to its next state.
//!
//! A single node applies them in its owners, and a node on NATS before each write. They read no
//! clock and do no I/O. Redis has to decide inside its scripts, so those repeat them in Lua.

mod members;
pub mod publish;
mod room;

pub use room::{Announced, Attendance, Effect, Room, RoomContext, RoomStep};
