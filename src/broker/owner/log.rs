//! One channel's history.

use std::collections::VecDeque;

use crate::broker::message::Backlog;
use crate::broker::{Event, Stamp};

pub struct Log {
    events: VecDeque<Event>,
    /// The newest stamp that is no longer held. A cursor before it has a gap.
    dropped: Stamp,
}

impl Log {
    pub fn new(dropped: Stamp) -> Self {
        Self { events: VecDeque::new(), dropped }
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

    pub fn push(&mut self, event: Event) {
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
    pub fn backlog(&self, after: Stamp, head: Stamp) -> Backlog {
        let floor = after.max(self.dropped).min(head);
        let first = self.events.partition_point(|event| event.stamp <= floor);
        let events = self.events.range(first..).cloned().collect();
        Backlog { events, floor, head, dropped: self.dropped }
    }
}
