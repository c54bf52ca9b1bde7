//! The Pusher Channels protocol, versions 5 to 7.

mod channels;
mod client;
mod client_events;
mod connect;
mod delivery;
mod deltas;
pub mod fallback;
mod protocol;
mod resume;
mod state;
mod user;

pub use client::Client;
pub use connect::{connect, refuse_path};
