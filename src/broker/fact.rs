//! What outlives a process.
//!
//! Facts can be restored in any order and any number of times, with one result. Storage can so
//! copy them about, and be interrupted at any point, without keeping track.

use super::{Channel, Draft, ShardId, Stamp};

#[derive(Debug)]
pub enum Fact {
    Event { stamp: Stamp, draft: Box<Draft> },
}

impl Fact {
    /// The shard that has to know.
    pub fn owner(&self, shard_count: usize) -> ShardId {
        match self {
            Self::Event { draft, .. } => Channel::owner(&draft.channel, shard_count),
        }
    }

    pub fn stamp(&self) -> Stamp {
        match *self {
            Self::Event { stamp, .. } => stamp,
        }
    }
}
