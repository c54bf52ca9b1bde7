//! Where history lives besides memory.

mod codec;
mod extras;
pub mod journal;
pub mod redis;
