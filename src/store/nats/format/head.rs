//! The state of a channel, which each of its records repeats.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::BufMut;

use super::NodeId;
use crate::broker::rules::Announced;
use crate::broker::{Retention, Stamp};
use crate::store::codec::Input;
use crate::time::Moment;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Head {
    pub era: Stamp,
    pub generation: Stamp,
    /// The newest event, or the first generation if there has been none.
    pub last_event: Stamp,
    pub serial: u32,
    /// How many of the newest events belong to the history, unless they have expired or are taken.
    pub stored: u32,
    pub retention: Retention,
    /// After this the channel counts as new. The record is stored a little longer, so that no
    /// earlier one can be taken for the last.
    pub valid_until: Stamp,
    /// Until then a record without events is stored, in which a sweep finds the nodes.
    pub listed_until: Stamp,
    /// The history begins at or after the first. The second takes its place in time.
    pub checkpoints: [Checkpoint; 2],
    pub events_since_checkpoint: u32,
    /// The exact stamp of the retained event, if that was published in this record's lifetime.
    pub retained: Stamp,
    /// The idempotency keys that have no message of their own yet, with the id that each was given.
    pub keys: Vec<(u128, Stamp)>,
    /// Until then there may be keys with a message of their own.
    pub keys_stored_until: Stamp,
    /// Consuming polls have had the events in these ranges, each open at its start.
    pub taken: Vec<(Stamp, Stamp)>,
    /// The nodes that watch the channel, with the subscribers of each.
    pub nodes: BTreeMap<NodeId, u32>,
    pub announced: Announced,
}

/// A place in the stream, and a time that no event from there on is older than.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Checkpoint {
    pub sequence: u64,
    pub time: Stamp,
}

impl Head {
    /// Where the log ends. A generation that has no event of its own yet ends where it began.
    pub fn position(&self) -> Stamp {
        self.last_event.max(self.generation)
    }

    pub fn is_valid(&self, now: Stamp) -> bool {
        now < self.valid_until
    }

    pub fn has_history(&self, now: Stamp) -> bool {
        self.stored > 0 && !self.has_expired(self.last_event, now)
    }

    pub fn has_expired(&self, event: Stamp, now: Stamp) -> bool {
        event.plus(self.retention.ttl) <= now
    }

    pub fn is_taken(&self, event: Stamp) -> bool {
        self.taken.iter().any(|&(after, through)| after < event && event <= through)
    }

    /// Whether the oldest of `count` events no longer belongs to the history.
    pub fn drops(&self, oldest: Stamp, count: usize, now: Stamp) -> bool {
        count > self.stored as usize || self.has_expired(oldest, now) || self.is_taken(oldest)
    }

    /// The count of messages. Like a single node, it forgets a channel that nothing keeps in use.
    pub fn published(&self, now: Stamp) -> u32 {
        if self.nodes.is_empty() && !self.has_history(now) { 0 } else { self.serial }
    }

    pub fn subscribers(&self) -> u32 {
        self.nodes.values().fold(0, |sum, &count| sum.saturating_add(count))
    }

    pub(super) fn put(&self, out: &mut Vec<u8>) {
        let [first, second] = self.checkpoints;
        let ttl = self.retention.ttl.as_micros().try_into().unwrap_or(u64::MAX);
        let wide = [
            self.era.0,
            self.generation.0,
            self.last_event.0,
            ttl,
            self.valid_until.0,
            self.listed_until.0,
            first.sequence,
            first.time.0,
            second.sequence,
            second.time.0,
            self.retained.0,
            self.keys_stored_until.0,
            self.announced.next_count.0,
            self.announced.next_miss.0,
        ];
        wide.into_iter().for_each(|number| out.put_u64_le(number));
        let narrow = [
            self.serial,
            self.stored,
            self.retention.events.try_into().unwrap_or(u32::MAX),
            self.events_since_checkpoint,
            self.announced.count,
            self.announced.subscribers,
            self.announced.is_occupied.into(),
            self.keys.len() as u32,
            self.taken.len() as u32,
            self.nodes.len() as u32,
        ];
        narrow.into_iter().for_each(|number| out.put_u32_le(number));
        for (key, stamp) in &self.keys {
            out.put_u128_le(*key);
            out.put_u64_le(stamp.0);
        }
        for (after, through) in &self.taken {
            out.put_u64_le(after.0);
            out.put_u64_le(through.0);
        }
        for (node, subscribers) in &self.nodes {
            out.put_u64_le(node.0);
            out.put_u32_le(*subscribers);
        }
    }

    pub(super) fn read(input: &mut Input) -> Option<Self> {
        let mut head = Self {
            era: read_stamp(input)?,
            generation: read_stamp(input)?,
            last_event: read_stamp(input)?,
            ..Self::default()
        };
        head.retention.ttl = Duration::from_micros(input.u64()?);
        head.valid_until = Stamp(input.u64()?);
        head.listed_until = read_stamp(input)?;
        for checkpoint in &mut head.checkpoints {
            *checkpoint = Checkpoint { sequence: input.u64()?, time: read_stamp(input)? };
        }
        head.retained = read_stamp(input)?;
        head.keys_stored_until = read_stamp(input)?;
        head.announced.next_count = Moment(input.u64()?);
        head.announced.next_miss = Moment(input.u64()?);
        head.serial = input.u32()?;
        head.stored = input.u32()?;
        head.retention.events = input.u32()? as usize;
        head.events_since_checkpoint = input.u32()?;
        head.announced.count = input.u32()?;
        head.announced.subscribers = input.u32()?;
        head.announced.is_occupied = input.u32()? != 0;
        let [keys, ranges, nodes] = [input.u32()?, input.u32()?, input.u32()?];
        for _ in 0..keys {
            head.keys.push((u128::from_le_bytes(input.bytes()?), read_stamp(input)?));
        }
        for _ in 0..ranges {
            head.taken.push((read_stamp(input)?, read_stamp(input)?));
        }
        for _ in 0..nodes {
            head.nodes.insert(NodeId(input.u64()?), input.u32()?);
        }
        Some(head)
    }
}

pub(super) fn read_stamp(input: &mut Input) -> Option<Stamp> {
    input.u64().map(Stamp).filter(|stamp| *stamp < Stamp::LIMIT)
}
