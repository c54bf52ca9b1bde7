//! The interfaces, one to a folder. Each turns requests into broker commands and events into
//! bytes, and keeps no history or registry of its own. None imports another.

pub mod admin;
pub mod api;
pub mod golongpoll;
pub mod native;
pub mod probe;
pub mod push_stream;
pub mod pusher;
