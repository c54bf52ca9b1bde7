//! One channel's history.

use std::collections::VecDeque;
use std::ops::Range;

use crate::broker::app::Retention;
use crate::broker::budget::Budget;
use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::{GenerationStart, Stamp};
use crate::sparse::{Blank, Sparse};

/// A log gives back memory once it has room for this many times its events.
const SHRINK_RATIO: usize = 4;

pub struct Log {
    held: Sparse<Held>,
    /// The newest stamp that is no longer held. A cursor before it has a gap.
    dropped: Stamp,
    /// What `dropped` was at first, unless the channel is known to have had events before that.
    origin: Stamp,
    /// The serial number of the latest message.
    pub serial: u32,
    /// Whether `origin` is the start of a backend's generation.
    has_generation: bool,
}

/// A channel that has no events has none of this, which saves memory.
#[derive(Default)]
struct Held {
    events: VecDeque<Event>,
    retention: Option<Retention>,
    index_keys: Option<IndexKeys>,
}

/// Where a channel stands in the index of history. A log that drops an event to make room is not
/// reindexed at once, so these may be too early. That is put right when the channel comes up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct IndexKeys {
    pub oldest: Stamp,
    pub expiry: Stamp,
}

impl Blank for Held {
    fn blank() -> &'static Self {
        static BLANK: Held = Held { events: VecDeque::new(), retention: None, index_keys: None };
        &BLANK
    }
}

impl Log {
    pub fn new(dropped: Stamp) -> Self {
        Self { held: Sparse::default(), dropped, origin: dropped, serial: 0, has_generation: false }
    }

    /// Sets where a backend's log begins. The log must be empty.
    pub fn begin_generation(&mut self, dropped: Stamp, start: Stamp) {
        self.begin_at(dropped, 0);
        self.origin = start;
        self.has_generation = true;
    }

    /// Only a backend's log has one, and only once the backend has answered.
    pub fn generation(&self) -> Option<GenerationStart> {
        GenerationStart::new(self.origin.0).filter(|_| self.has_generation)
    }

    /// The limits that came with its events. An empty log may have none.
    pub fn retention(&self) -> Option<Retention> {
        self.held.retention
    }

    pub fn set_retention(&mut self, retention: Retention) {
        self.held.to_mut().retention = Some(retention);
    }

    pub fn index_keys(&self) -> Option<IndexKeys> {
        self.held.index_keys
    }

    /// A log that leaves the index is empty, and gives its memory back.
    pub fn set_index_keys(&mut self, keys: Option<IndexKeys>) {
        self.held.to_mut().index_keys = keys;
        self.held.clear_if(|held| held.events.is_empty());
    }

    /// Sets where a restored log begins. The log must still be empty.
    pub fn begin_at(&mut self, dropped: Stamp, serial: u32) {
        assert!(self.held.events.is_empty(), "only an empty log can begin again");
        self.dropped = dropped;
        self.serial = serial;
        self.origin = if serial == 0 { dropped } else { Stamp::ZERO };
    }

    /// Returns whether it is certain that the channel has had events that are gone.
    pub fn is_truncated(&self) -> bool {
        self.dropped > self.origin
    }

    pub fn mark_truncated(&mut self) {
        self.origin = Stamp::ZERO;
    }

    pub fn newest(&self) -> Stamp {
        self.held.events.back().map_or(self.dropped, |event| event.stamp)
    }

    /// Returns where a page of the untaken messages in `(after, through]` ends, if there are more.
    pub fn page_end(&self, after: Stamp, through: Stamp) -> Option<Stamp> {
        let mut budget = Budget::PAGE;
        for event in self.held.events.range(self.span(after, through)) {
            if is_untaken(event) && !budget.afford(event) {
                return Some(event.stamp.previous());
            }
        }
        None
    }

    /// Marks the messages in `(after, through]` that nobody has taken, and returns them.
    pub fn take(&mut self, after: Stamp, through: Stamp) -> Vec<Event> {
        let span = self.span(after, through);
        let mut taken = Vec::new();
        let Some(held) = self.held.existing_mut() else { return taken };
        for event in held.events.range_mut(span) {
            if is_untaken(event) {
                event.is_taken = true;
                taken.push(event.clone());
            }
        }
        taken
    }

    fn span(&self, after: Stamp, through: Stamp) -> Range<usize> {
        let end_of = |stamp| self.held.events.partition_point(|event| event.stamp <= stamp);
        end_of(after.min(through))..end_of(through)
    }

    pub fn begins_with_taken(&self) -> bool {
        self.held.events.front().is_some_and(|event| event.is_taken)
    }

    pub fn len(&self) -> usize {
        self.held.events.len()
    }

    pub fn dropped(&self) -> Stamp {
        self.dropped
    }

    pub fn oldest(&self) -> Option<Stamp> {
        self.held.events.front().map(|event| event.stamp)
    }

    pub fn newest_message(&self) -> Option<Stamp> {
        self.held
            .events
            .iter()
            .rfind(|event| event.content.kind.is_message())
            .map(|event| event.stamp)
    }

    /// Returns up to `count` messages on either side of `pivot`, oldest first.
    pub fn around(&self, pivot: Stamp, count: usize) -> impl Iterator<Item = &Event> {
        let is_message = |event: &&Event| event.content.kind.is_message();
        let split = self.held.events.partition_point(|event| event.stamp <= pivot);
        let older: Vec<_> =
            self.held.events.range(..split).rev().filter(is_message).take(count).collect();
        older
            .into_iter()
            .rev()
            .chain(self.held.events.range(split..).filter(is_message).take(count))
    }

    pub fn push(&mut self, event: Event) {
        assert!(event.stamp > self.newest(), "the stamps of a log must rise");
        self.held.to_mut().events.push_back(event);
    }

    /// Returns the weight set free.
    pub fn drop_oldest(&mut self) -> usize {
        let Some(Held { events, .. }) = self.held.existing_mut() else { return 0 };
        let Some(event) = events.pop_front() else { return 0 };
        self.dropped = event.stamp;
        if events.len() < events.capacity() / SHRINK_RATIO {
            events.shrink_to(2 * events.len());
        }
        event.content.weight()
    }

    /// Returns what is held after `after`. `head` is the present position.
    pub fn backlog(&self, after: Stamp, head: Stamp) -> Backlog {
        let first = self.span(after, head).start;
        // A floor of `after` would leave it open whether an earlier position has missed anything.
        let previous = self.held.events.range(..first).next_back();
        let floor = previous.map_or(self.dropped, |event| event.stamp).min(head);
        let events = self.held.events.range(first..).cloned().collect();
        Backlog {
            events,
            floor,
            head,
            generation: self.generation(),
            dropped: self.dropped,
            origin: self.origin,
        }
    }
}

fn is_untaken(event: &Event) -> bool {
    !event.is_taken && event.content.kind.is_message()
}
