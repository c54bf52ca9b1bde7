//! One channel's history.

use std::collections::VecDeque;
use std::ops::Range;

use crate::broker::budget::Budget;
use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::{GenerationStart, Stamp};

/// A log gives back memory once it has room for this many times its events.
const SHRINK_RATIO: usize = 4;

pub struct Log {
    events: VecDeque<Event>,
    /// The newest stamp that is no longer held. A cursor before it has a gap.
    dropped: Stamp,
    /// What `dropped` was at first, unless the channel is known to have had events before that.
    origin: Stamp,
    /// The serial number of the latest message.
    pub serial: u32,
}

impl Log {
    pub fn new(dropped: Stamp) -> Self {
        Self { events: VecDeque::new(), dropped, origin: dropped, serial: 0 }
    }

    /// Sets where a restored log begins. The log must still be empty.
    pub fn begin_at(&mut self, dropped: Stamp, serial: u32) {
        assert!(self.events.is_empty(), "only an empty log can begin again");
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
        self.events.back().map_or(self.dropped, |event| event.stamp)
    }

    /// Returns where a page of the untaken messages in `(after, through]` ends, if there are more.
    pub fn page_end(&self, after: Stamp, through: Stamp) -> Option<Stamp> {
        let mut budget = Budget::PAGE;
        for event in self.events.range(self.span(after, through)) {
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
        for event in self.events.range_mut(span) {
            if is_untaken(event) {
                event.is_taken = true;
                taken.push(event.clone());
            }
        }
        taken
    }

    fn span(&self, after: Stamp, through: Stamp) -> Range<usize> {
        let end_of = |stamp| self.events.partition_point(|event| event.stamp <= stamp);
        end_of(after.min(through))..end_of(through)
    }

    pub fn begins_with_taken(&self) -> bool {
        self.events.front().is_some_and(|event| event.is_taken)
    }

    pub fn len(&self) -> usize {
        self.events.len()
    }

    pub fn dropped(&self) -> Stamp {
        self.dropped
    }

    pub fn oldest(&self) -> Option<Stamp> {
        self.events.front().map(|event| event.stamp)
    }

    pub fn newest_message(&self) -> Option<Stamp> {
        self.events.iter().rfind(|event| event.content.kind.is_message()).map(|event| event.stamp)
    }

    /// Returns up to `count` messages on either side of `pivot`, oldest first.
    pub fn around(&self, pivot: Stamp, count: usize) -> impl Iterator<Item = &Event> {
        let is_message = |event: &&Event| event.content.kind.is_message();
        let split = self.events.partition_point(|event| event.stamp <= pivot);
        let older: Vec<_> =
            self.events.range(..split).rev().filter(is_message).take(count).collect();
        older.into_iter().rev().chain(self.events.range(split..).filter(is_message).take(count))
    }

    pub fn push(&mut self, event: Event) {
        assert!(event.stamp > self.newest(), "the stamps of a log must rise");
        self.events.push_back(event);
    }

    /// Returns the weight set free.
    pub fn drop_oldest(&mut self) -> usize {
        let Some(event) = self.events.pop_front() else { return 0 };
        self.dropped = event.stamp;
        if self.events.len() < self.events.capacity() / SHRINK_RATIO {
            self.events.shrink_to(2 * self.events.len());
        }
        event.content.weight()
    }

    /// Returns what is held after `after`. `head` is the present position.
    pub fn backlog(
        &self,
        after: Stamp,
        head: Stamp,
        generation: Option<GenerationStart>,
    ) -> Backlog {
        let first = self.span(after, head).start;
        // A floor of `after` would leave it open whether an earlier position has missed anything.
        let previous = self.events.range(..first).next_back();
        let floor = previous.map_or(self.dropped, |event| event.stamp).min(head);
        let events = self.events.range(first..).cloned().collect();
        let origin = generation.map_or(self.origin, GenerationStart::stamp);
        Backlog { events, floor, head, generation, dropped: self.dropped, origin }
    }
}

fn is_untaken(event: &Event) -> bool {
    !event.is_taken && event.content.kind.is_message()
}
