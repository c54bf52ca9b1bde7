//! Shards: one thread for each core, which shares no connection and no channel with the others.
//!
//! The [`Engine`] is a whole shard without its I/O: connection table, timers, rings and flush.
//! A driver runs it with real sockets and clocks: on glommio and io_uring, or else on epoll.

mod acceptor;
mod control;
mod doorbell;
mod engine;
mod epoll;
pub mod host;
mod listener;
pub mod mesh;
mod network;
mod pool;
mod reloader;
mod runner;
mod threads;
mod uring;
mod watch;
mod wheel;

pub use host::StartError;
pub use pool::{Extensions, Pool};
pub use threads::ShardThreads;

#[cfg(feature = "internals")]
pub use {
    engine::Engine,
    network::{Network, SocketHandle},
};
