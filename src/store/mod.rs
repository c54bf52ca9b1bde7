//! Where history lives besides memory.

mod codec;
pub mod journal;
pub mod redis;
