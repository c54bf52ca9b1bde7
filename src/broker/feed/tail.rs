//! A shard's copy of the end of a channel's log.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::{Generation, GenerationStart, Stamp};

/// A tail gives back memory only when it has room for more entries than this.
const KEPT_CAPACITY: usize = 1024;
/// A tail gives back memory once it has room for this many times its entries.
const SHRINK_RATIO: usize = 8;

/// Holds every event in `(floor, head]`. It keeps nothing that the owner has dropped, except
/// until each current subscriber has been offered it, so it needs no limit of its own.
#[derive(Default)]
pub struct Tail {
    entries: VecDeque<Entry>,
    /// It is unknown until the owner has answered.
    floor: Option<Stamp>,
    head: Stamp,
    dropped: Stamp,
    origin: Stamp,
    /// The version rises with every change, by the weight of what was added.
    version: u64,
    generation: Option<GenerationStart>,
}

struct Entry {
    event: Event,
    /// The tail's version once this was added.
    version: u64,
}

impl Tail {
    /// Returns whether the owner has answered yet.
    pub fn is_ready(&self) -> bool {
        self.floor.is_some()
    }

    /// Returns whether every event after `position` is here.
    pub fn reaches(&self, position: Stamp) -> bool {
        self.floor.is_some_and(|floor| floor <= position)
    }

    /// Returns whether the owner holds nothing older.
    pub fn is_complete(&self) -> bool {
        self.reaches(self.dropped)
    }

    pub(super) fn has_dropped_events(&self) -> bool {
        self.entries.front().is_some_and(|entry| entry.event.stamp <= self.dropped)
    }

    /// Returns the newest stamp that the owner no longer holds.
    pub fn dropped(&self) -> Stamp {
        self.dropped
    }

    /// Returns whether a complete tail is known to lack the channel's oldest events.
    pub fn is_truncated(&self) -> bool {
        self.dropped > self.origin || self.events().next().is_some_and(|event| event.serial > 1)
    }

    pub fn generation(&self) -> Option<Generation> {
        self.generation.map(GenerationStart::generation)
    }

    /// Events before this may have been lost. It is zero on a single node.
    pub fn generation_start(&self) -> Stamp {
        self.generation.map_or(Stamp::ZERO, GenerationStart::stamp)
    }

    pub fn floor(&self) -> Option<Stamp> {
        self.floor
    }

    pub fn head(&self) -> Stamp {
        self.head
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn event(&self, index: usize) -> &Event {
        &self.entries[index].event
    }

    pub fn events(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.entries.iter().map(|entry| &entry.event)
    }

    pub fn events_after(&self, position: Stamp) -> impl Iterator<Item = &Event> {
        self.entries.range(self.index_after(position)..).map(|entry| &entry.event)
    }

    /// Returns the position before the last `count` messages, if that many are held.
    pub fn position_before_last(&self, count: NonZeroU32) -> Option<Stamp> {
        let held = self.events().rev().take_while(|event| event.stamp > self.dropped);
        let mut messages =
            held.filter(|event| event.content.kind.is_message() && !event.content.is_unstored());
        messages.nth(count.get() as usize - 1).map(|event| event.stamp.previous())
    }

    /// Returns the index of the first event after `position`.
    pub fn index_after(&self, position: Stamp) -> usize {
        let is_before = |entry: &Entry| entry.event.stamp <= position;
        // Most readers are at the end or one short of it, which spares them the search.
        match self.entries.iter().rev().take(2).position(is_before) {
            Some(behind) => self.entries.len() - behind,
            None => self.entries.partition_point(is_before),
        }
    }

    pub(super) fn append(&mut self, event: Event) {
        assert!(event.stamp > self.head, "a feed got an event twice or out of order");
        self.head = event.stamp;
        self.version += event.content.weight() as u64;
        self.entries.push_back(Entry { event, version: self.version });
    }

    pub(super) fn fill(&mut self, backlog: Backlog) {
        let floor = self.floor.unwrap_or(backlog.head);
        for event in backlog.events.into_iter().rev().filter(|event| event.stamp <= floor) {
            self.entries.push_front(Entry { event, version: 0 });
        }
        self.floor = Some(floor.min(backlog.floor));
        self.head = backlog.head;
        self.generation = backlog.generation;
        self.dropped = backlog.dropped;
        self.origin = backlog.origin;
        self.version += 1;
    }

    pub(super) fn clear(&mut self) {
        *self = Self { version: self.version, ..Self::default() };
    }

    /// Has every subscriber visited, although there is no new event.
    pub(super) fn touch(&mut self) {
        self.version += 1;
    }

    pub(super) fn note_dropped(&mut self, dropped: Stamp) {
        self.dropped = dropped;
    }

    /// Lets go of what the owner has dropped, as far as all subscribers have seen it.
    pub(super) fn trim(&mut self, seen_by_all: u64, through: Stamp) {
        let is_done = |entry: &mut Entry| {
            entry.event.stamp <= self.dropped.min(through) && entry.version <= seen_by_all
        };
        while let Some(entry) = self.entries.pop_front_if(is_done) {
            self.floor = Some(entry.event.stamp);
        }
        if self.entries.len() < self.entries.capacity() / SHRINK_RATIO
            && self.entries.capacity() > KEPT_CAPACITY
        {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }
}
