//! Requests that parkd makes itself, on threads outside the shards.

mod client;
mod pool;
pub mod webhook;
pub use client::agent;
