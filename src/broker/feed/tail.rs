//! A shard's copy of the end of a channel's log.

use std::collections::VecDeque;

use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::Stamp;

/// Holds every event in `(floor, head]`. It keeps nothing that the owner has dropped, except
/// until each current subscriber has been offered it, so it needs no limit of its own.
pub struct Tail {
    entries: VecDeque<Entry>,
    floor: Stamp,
    head: Stamp,
    dropped: Stamp,
    /// Rises with every change, by the weight of what was added.
    version: u64,
    generation: u32,
}

struct Entry {
    event: Event,
    /// The tail's version once this was added.
    version: u64,
}

impl Default for Tail {
    fn default() -> Self {
        let floor = Stamp::MAX;
        let head = Stamp::ZERO;
        let dropped = Stamp::ZERO;
        Self { entries: VecDeque::new(), floor, head, dropped, version: 0, generation: 0 }
    }
}

impl Tail {
    /// Whether the owner has answered yet.
    pub fn is_ready(&self) -> bool {
        self.floor != Stamp::MAX
    }

    /// Whether the owner holds nothing older.
    pub fn is_complete(&self) -> bool {
        self.floor <= self.dropped
    }

    pub(super) fn has_dropped_events(&self) -> bool {
        self.entries.front().is_some_and(|entry| entry.event.stamp <= self.dropped)
    }

    /// The newest stamp that the owner no longer holds.
    pub fn dropped(&self) -> Stamp {
        self.dropped
    }

    pub fn generation(&self) -> u32 {
        self.generation
    }

    pub fn floor(&self) -> Stamp {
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

    /// The index of the first event after `position`.
    pub fn index_after(&self, position: Stamp) -> usize {
        let is_before = |entry: &Entry| entry.event.stamp <= position;
        // Most readers are at the end or one short of it, which spares them the search.
        match self.entries.iter().rev().take(2).position(is_before) {
            Some(behind) => self.entries.len() - behind,
            None => self.entries.partition_point(is_before),
        }
    }

    pub(super) fn append(&mut self, event: Event) {
        self.head = event.stamp;
        self.version += event.content.weight() as u64;
        self.entries.push_back(Entry { event, version: self.version });
    }

    pub(super) fn fill(&mut self, backlog: Backlog) {
        for event in backlog.events.into_iter().rev().filter(|event| event.stamp <= self.floor) {
            self.entries.push_front(Entry { event, version: 0 });
        }
        self.floor = self.floor.min(backlog.floor);
        self.head = backlog.head;
        self.generation = backlog.generation;
        self.dropped = backlog.dropped;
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
            self.floor = entry.event.stamp;
        }
        if self.entries.len() < self.entries.capacity() / 8 && self.entries.capacity() > 1024 {
            self.entries.shrink_to(2 * self.entries.len());
        }
    }
}
