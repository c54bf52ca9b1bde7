//! The state of an owner's channels, and the changes that either sequencer makes to it.

mod append;
mod index;
mod inspect;
mod log;
mod members;
mod owned;
mod retained;
mod retention;
mod table;
pub use owned::{Announced, Owned};
pub use table::Channels;
