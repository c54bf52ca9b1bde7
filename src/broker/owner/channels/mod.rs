//! The state of an owner's channels, and the changes that either sequencer makes to it.

mod append;
mod index;
mod inspect;
mod log;
mod owned;
mod retained;
mod retention;
mod table;
pub use owned::Owned;
pub use table::Channels;
