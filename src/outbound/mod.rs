//! Requests that parkd makes itself, on threads outside the shards.

mod app_list;
mod client;
mod key_sets;
mod pool;
pub mod webhook;

pub use app_list::AppList;
pub use client::agent;
pub use key_sets::KeySets;
