//! Positions in channels. Every dialect reads through these, so the promise is kept in one place:
//! each event once and in order, or a gap.

pub mod cursor;
mod ordered;
mod unordered;
pub use ordered::OrderedReader;
pub use unordered::{Budget, Reader, Run, Start};
