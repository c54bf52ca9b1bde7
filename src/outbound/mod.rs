//! Requests that parkd makes itself, outside the shards.

mod app_list;
mod client;
mod key_sets;
mod pool;
mod thread;
pub mod webhook;

pub use app_list::AppList;
pub use client::{Blocking, Call, Fetched};
pub use key_sets::KeySets;
pub use thread::Outbound;
