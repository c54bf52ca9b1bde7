//! What outlives a process.
//!
//! Facts can be restored in any order and any number of times, with one result. Storage can so
//! copy them about, and be interrupted at any point, without keeping track.

use super::channel::Channel;
use super::ids::ShardId;
use super::request::Draft;
use super::stamp::Stamp;

#[derive(Clone, Debug)]
pub enum Fact {
    Event {
        stamp: Stamp,
        draft: Box<Draft>,
    },
    /// A consuming poll took a page of the events in `(after, through]`.
    Taken {
        stamp: Stamp,
        channel: Channel,
        after: Stamp,
        through: Stamp,
    },
    /// A log has dropped everything up to here, which was this many messages.
    Floor {
        channel: Channel,
        dropped: Stamp,
        serial: u32,
    },
    /// An idempotency key, with the digest of its channel.
    Key {
        stamp: Stamp,
        digest: u64,
        key: u128,
    },
    /// Slots of the table of forgotten channels.
    Forgotten(Vec<(u16, Stamp)>),
}

impl Fact {
    pub fn stamp(&self) -> Stamp {
        match *self {
            Self::Event { stamp, .. } | Self::Taken { stamp, .. } | Self::Key { stamp, .. } => {
                stamp
            }
            Self::Floor { dropped, .. } => dropped,
            Self::Forgotten(ref slots) => {
                slots.iter().map(|&(_, stamp)| stamp).max().unwrap_or_default()
            }
        }
    }

    pub fn channel(&self) -> Option<&Channel> {
        match self {
            Self::Event { draft, .. } => Some(&draft.channel),
            Self::Taken { channel, .. } | Self::Floor { channel, .. } => Some(channel),
            Self::Key { .. } | Self::Forgotten(_) => None,
        }
    }

    /// Returns the shard that has to restore this, or `None` if all of them have to.
    fn owner(&self, shard_count: usize) -> Option<ShardId> {
        match self {
            Self::Key { digest, .. } => Some(Channel::owner_by_digest(*digest, shard_count)),
            _ => self.channel().map(|channel| channel.owner(shard_count)),
        }
    }
}

/// Facts, sorted by the shard that has to restore them.
pub struct FactsByShard {
    pub by_shard: Vec<Vec<Fact>>,
    pub newest: Stamp,
}

impl FactsByShard {
    pub fn new(shard_count: usize) -> Self {
        Self { by_shard: vec![Vec::new(); shard_count], newest: Stamp::ZERO }
    }

    pub fn add(&mut self, fact: Fact) {
        self.newest = self.newest.max(fact.stamp());
        match fact.owner(self.by_shard.len()) {
            Some(shard) => self.by_shard[shard.index()].push(fact),
            None => {
                for facts in &mut self.by_shard {
                    facts.push(fact.clone());
                }
            }
        }
    }
}
