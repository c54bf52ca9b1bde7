//! The order in which subscribers hear of new events.

use super::Feeds;
use crate::broker::ids::ConnectionId;
use crate::broker::stamp::Stamp;

/// After this many visits, a feed gives way to the next one.
const MAX_VISITS_IN_A_ROW: usize = 64;

impl Feeds {
    pub fn has_visits_due(&self) -> bool {
        self.due.iter().any(|queue| !queue.is_empty())
            || !self.released.is_empty()
            || !self.lag_changes.is_empty()
            || (self.waiting.is_empty() && !self.holding.is_empty())
    }

    pub(in crate::broker) fn add_waiting(&mut self, connection: ConnectionId, settled: Stamp) {
        if self.waiting.is_empty() && self.released.is_empty() {
            self.held_after = settled;
        }
        self.waiting.push(connection);
    }

    pub(in crate::broker) fn release_waiting(&mut self, settled_before: Stamp) {
        if self.released.is_empty() {
            self.held_after = settled_before;
        }
        self.released.append(&mut self.waiting);
        self.released.sort_unstable();
        self.released.dedup();
    }

    /// Returns the next connection with news to read. It must read before this is called again.
    ///
    /// Feeds take turns, so a quiet channel does not wait for a huge one's whole audience.
    pub(in crate::broker) fn next_visit(&mut self) -> Option<ConnectionId> {
        if let Some(connection) = self.released.pop() {
            return Some(connection);
        }
        if self.waiting.is_empty() {
            while let Some(id) = self.holding.pop() {
                self.update(id, |feed| feed.is_holding = false);
            }
        }
        loop {
            if self.due[self.due_next].is_empty() {
                self.due_next ^= 1;
            }
            let queue = self.due_next;
            let id = *self.due[queue].front()?;
            if let Some(feed) = self.feeds.get_mut(id) {
                if self.visits_in_a_row < MAX_VISITS_IN_A_ROW
                    && let Some(connection) =
                        feed.subscribers.visit(&mut self.slots, feed.tail.version())
                {
                    self.visits_in_a_row += 1;
                    return Some(connection);
                }
                feed.is_due[queue] = false;
            }
            self.due[queue].pop_front();
            self.due_next ^= 1;
            self.visits_in_a_row = 0;
            self.update(id, |_| {});
        }
    }
}
