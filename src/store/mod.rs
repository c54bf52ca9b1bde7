//! Where history lives besides memory.

pub mod cluster;
mod codec;
mod extras;
pub mod journal;
pub mod redis;
