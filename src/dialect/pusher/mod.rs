//! The Pusher Channels protocol, versions 5 to 7.

mod channels;
mod client;
mod client_events;
mod connect;
pub mod fallback;
mod protocol;
mod user;

pub use connect::{connect, refuse_path};
