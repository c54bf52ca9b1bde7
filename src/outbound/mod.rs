//! Requests that parkd makes itself, on threads outside the shards.

mod app_list;
mod client;
mod pool;
pub mod webhook;

pub use app_list::AppList;
pub use client::agent;
