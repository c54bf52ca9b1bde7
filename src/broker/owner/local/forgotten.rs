//! What remains of channels that were forgotten, in constant space.

use crate::broker::channel::Channel;
use crate::broker::stamp::Stamp;

const SLOTS: usize = 1 << 16;

/// Keeps, for each hash slot, the newest stamp that any of its channels dropped. A collision can
/// cause a needless gap but never hide one.
pub struct Forgotten {
    slots: Vec<u64>,
    /// For each slot, a part of the digest of the latest channel that had dropped events.
    truncated: Vec<u32>,
    started: Stamp,
}

impl Forgotten {
    pub fn new(started: Stamp) -> Self {
        // Zeroed pages take no memory until they are written.
        Self { slots: vec![0; SLOTS], truncated: vec![0; SLOTS], started }
    }

    pub fn dropped(&self, channel: &Channel) -> Stamp {
        Stamp(self.slots[channel.digest as usize % SLOTS]).max(self.started)
    }

    /// Returns whether the slot's mark is known to be this channel's own.
    pub fn is_truncated(&self, channel: &Channel) -> bool {
        self.truncated[channel.digest as usize % SLOTS] == fingerprint(channel)
    }

    pub fn mark_truncated(&mut self, channel: &Channel) {
        self.truncated[channel.digest as usize % SLOTS] = fingerprint(channel);
    }

    pub fn marks(&self) -> Vec<(u16, Stamp)> {
        (0..=u16::MAX)
            .zip(&self.slots)
            .filter(|(_, stamp)| **stamp > 0)
            .map(|(slot, &stamp)| (slot, Stamp(stamp)))
            .collect()
    }

    pub fn merge(&mut self, marks: &[(u16, Stamp)]) {
        for &(slot, Stamp(stamp)) in marks {
            let known = &mut self.slots[usize::from(slot)];
            *known = stamp.max(*known);
        }
    }

    pub fn fold(&mut self, channel: &Channel, dropped: Stamp) {
        if dropped > self.dropped(channel) {
            self.slots[channel.digest as usize % SLOTS] = dropped.0;
        }
    }
}

/// Takes bits that do not choose the slot, and is never the zero of an empty one.
fn fingerprint(channel: &Channel) -> u32 {
    (channel.digest >> SLOTS.ilog2()) as u32 | 1
}
