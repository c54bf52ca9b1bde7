//! A shard's copy of the end of a channel's log.

use std::collections::VecDeque;
use std::num::NonZeroU32;

use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::{Generation, GenerationStart, Stamp};
use crate::sparse::{Blank, Sparse};

/// A tail gives back memory only when it has room for more entries than this.
const KEPT_CAPACITY: usize = 1024;
/// A tail gives back memory once it has room for this many times its entries.
const SHRINK_RATIO: usize = 8;

/// Holds every event in `(floor, head]`. It keeps nothing that the owner has dropped, except
/// until each current subscriber has been offered it and has no bookmark before it, so it needs no
/// limit of its own.
pub struct Tail {
    held: Sparse<Held>,
    /// It is [`Stamp::MAX`] until the owner has answered.
    floor: Stamp,
    head: Stamp,
    dropped: Stamp,
    origin: Stamp,
    /// The version rises with every change, by the weight of what was added.
    version: u64,
    generation: Option<GenerationStart>,
}

/// A channel that has no events has none of this, which saves memory.
#[derive(Default)]
struct Held {
    entries: VecDeque<Entry>,
    last_exclusion: Stamp,
    /// The oldest event that some subscriber has yet to be visited for.
    undelivered: Option<Stamp>,
}

impl Blank for Held {
    fn blank() -> &'static Self {
        static BLANK: Held =
            Held { entries: VecDeque::new(), last_exclusion: Stamp::ZERO, undelivered: None };
        &BLANK
    }
}

impl Held {
    fn note_exclusion(&mut self, event: &Event) {
        if event.content.except.is_some() {
            self.last_exclusion = self.last_exclusion.max(event.stamp);
        }
    }
}

impl Default for Tail {
    fn default() -> Self {
        Self {
            held: Sparse::default(),
            floor: Stamp::MAX,
            head: Stamp::ZERO,
            dropped: Stamp::ZERO,
            origin: Stamp::ZERO,
            version: 0,
            generation: None,
        }
    }
}

struct Entry {
    event: Event,
    /// The tail's version once this was added.
    version: u64,
}

impl Tail {
    /// Returns whether the owner has answered yet.
    pub fn is_ready(&self) -> bool {
        self.floor != Stamp::MAX
    }

    /// Returns whether every event after `position` is here.
    pub fn reaches(&self, position: Stamp) -> bool {
        self.floor().is_some_and(|floor| floor <= position)
    }

    /// Returns whether the owner holds nothing older.
    pub fn is_complete(&self) -> bool {
        self.reaches(self.dropped)
    }

    pub(super) fn has_dropped_events(&self) -> bool {
        self.held.entries.front().is_some_and(|entry| entry.event.stamp <= self.dropped)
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
        self.is_ready().then_some(self.floor)
    }

    /// Returns the newest event that is withheld from some subscriber.
    pub fn last_exclusion(&self) -> Stamp {
        self.held.last_exclusion
    }

    pub(super) fn has_undelivered(&self) -> bool {
        self.held.undelivered.is_some()
    }

    /// Returns the first of the events that all subscribers have now been visited for.
    pub(super) fn take_undelivered(&mut self) -> Option<Stamp> {
        self.held.existing_mut()?.undelivered.take()
    }

    pub fn head(&self) -> Stamp {
        self.head
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Returns a version at which the event at `index` was not there yet. Events that were fetched
    /// from history have none of their own, so this counts from the first that was not.
    pub fn version_before(&self, index: usize) -> u64 {
        let entries = &self.held.entries;
        let is_fetched = |entry: &Entry| entry.version == 0;
        let is_own = !is_fetched(&entries[index]);
        let first = if is_own { index } else { entries.partition_point(is_fetched) };
        entries.get(first).map_or(self.version, |it| it.version - it.event.content.weight() as u64)
    }

    /// Returns the weight of the events after `version` that the owner has dropped.
    pub fn dropped_weight_after(&self, version: u64) -> u64 {
        let last = self.index_after(self.dropped).checked_sub(1);
        last.map_or(0, |index| self.held.entries[index].version.saturating_sub(version))
    }

    pub fn len(&self) -> usize {
        self.held.entries.len()
    }

    pub fn event(&self, index: usize) -> &Event {
        &self.held.entries[index].event
    }

    pub fn events(&self) -> impl DoubleEndedIterator<Item = &Event> {
        self.held.entries.iter().map(|entry| &entry.event)
    }

    pub fn events_after(&self, position: Stamp) -> impl Iterator<Item = &Event> {
        self.held.entries.range(self.index_after(position)..).map(|entry| &entry.event)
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
        match self.held.entries.iter().rev().take(2).position(is_before) {
            Some(behind) => self.held.entries.len() - behind,
            None => self.held.entries.partition_point(is_before),
        }
    }

    pub(super) fn append(&mut self, event: Event, has_subscribers: bool) {
        assert!(event.stamp > self.head, "a feed got an event twice or out of order");
        self.head = event.stamp;
        self.version += event.content.weight() as u64;
        let held = self.held.to_mut();
        if has_subscribers {
            held.undelivered.get_or_insert(event.stamp);
        }
        held.note_exclusion(&event);
        held.entries.push_back(Entry { event, version: self.version });
    }

    pub(super) fn fill(&mut self, backlog: Backlog) {
        let floor = self.floor().unwrap_or(backlog.head);
        for event in backlog.events.into_iter().rev().filter(|event| event.stamp <= floor) {
            let held = self.held.to_mut();
            held.note_exclusion(&event);
            held.entries.push_front(Entry { event, version: 0 });
        }
        self.floor = floor.min(backlog.floor);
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
        let Some(Held { entries, .. }) = self.held.existing_mut() else { return };
        let is_done = |entry: &mut Entry| {
            entry.event.stamp <= self.dropped.min(through) && entry.version <= seen_by_all
        };
        while let Some(entry) = entries.pop_front_if(is_done) {
            self.floor = entry.event.stamp;
        }
        if entries.len() < entries.capacity() / SHRINK_RATIO && entries.capacity() > KEPT_CAPACITY {
            entries.shrink_to(2 * entries.len());
        }
    }

    /// For a channel that has gone quiet.
    pub(super) fn release_if_empty(&mut self) {
        self.held.clear_if(|held| held.entries.is_empty() && held.undelivered.is_none());
    }
}
