//! Shards: one thread for each core, which shares no connection and no channel with the others.
//!
//! The [`Engine`] is a whole shard without its I/O: connection table, timers, rings and flush.
//! The driver runs it on a glommio executor, with real sockets and clocks.

mod control;
mod doorbell;
mod engine;
pub mod host;
mod listener;
pub mod mesh;
mod network;
mod pool;
mod uring;
mod wheel;

pub use host::StartError;
pub use pool::{Extensions, Pool};

#[cfg(feature = "internals")]
pub use {
    engine::Engine,
    network::{Network, SocketHandle},
};
