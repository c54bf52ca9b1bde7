//! One channel's history.

use std::collections::VecDeque;
use std::ops::Range;

use crate::broker::budget::Budget;
use crate::broker::event::Event;
use crate::broker::message::Backlog;
use crate::broker::stamp::{Generation, Stamp};

pub struct Log {
    events: VecDeque<Event>,
    /// The newest stamp that is no longer held. A cursor before it has a gap.
    dropped: Stamp,
    /// The serial number of the latest message.
    pub serial: u32,
}

impl Log {
    pub fn new(dropped: Stamp) -> Self {
        Self { events: VecDeque::new(), dropped, serial: 0 }
    }

    /// For a log that is being restored, and is still empty.
    pub fn begin_at(&mut self, dropped: Stamp, serial: u32) {
        assert!(self.events.is_empty(), "only an empty log can begin again");
        self.dropped = dropped;
        self.serial = serial;
    }

    pub fn newest(&self) -> Stamp {
        self.events.back().map_or(self.dropped, |event| event.stamp)
    }

    /// Where a page of the untaken messages in `(after, through]` ends, if there are more.
    pub fn page_end(&self, after: Stamp, through: Stamp) -> Option<Stamp> {
        let mut budget = Budget::PAGE;
        let mut untaken =
            self.events.range(self.span(after, through)).filter(|event| is_untaken(event));
        untaken.find(|event| !budget.afford(event)).map(|event| event.stamp.previous())
    }

    /// Marks the messages in `(after, through]` that nobody has taken, and returns them.
    pub fn take(&mut self, after: Stamp, through: Stamp) -> Vec<Event> {
        let mark = |event: &mut Event| {
            event.is_taken = true;
            event.clone()
        };
        let span = self.span(after, through);
        self.events.range_mut(span).filter(|event| is_untaken(event)).map(mark).collect()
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

    /// Up to `count` messages on either side of `pivot`, oldest first.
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
        if self.events.len() < self.events.capacity() / 4 {
            self.events.shrink_to(2 * self.events.len());
        }
        event.content.weight()
    }

    /// What is held after `after`. `head` is the present position.
    pub fn backlog(&self, after: Stamp, head: Stamp, generation: Option<Generation>) -> Backlog {
        let first = self.span(after, head).start;
        // A floor of `after` would leave it open whether an earlier position has missed anything.
        let previous = self.events.range(..first).next_back();
        let floor = previous.map_or(self.dropped, |event| event.stamp).min(head);
        let events = self.events.range(first..).cloned().collect();
        Backlog { events, floor, head, generation, dropped: self.dropped }
    }
}

fn is_untaken(event: &Event) -> bool {
    !event.is_taken && event.content.kind.is_message()
}
