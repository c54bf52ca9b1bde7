//! Positions in channels. Every dialect reads through these, so the promise is kept in one place:
//! each event once and in order, or a gap.

pub mod cursor;
mod merge;
mod ordered;
mod run;
mod subscription;
pub use merge::Reader;
pub use ordered::OrderedReader;
pub use run::Run;
pub use subscription::{Start, Subscription};
