//! Where the subscribers stand that a visit has left with unread events.
//!
//! A feed keeps the events after a bookmark even if history drops them. So to stop reading for the
//! sake of others costs a subscriber nothing.

use std::collections::BTreeSet;

use ahash::AHashMap;

use super::subscribers::Slot;
use crate::broker::ids::FeedId;

/// Why a subscriber has unread events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Delay {
    /// It goes on in the next turn. Publishers wait if that is not enough.
    Shard,
    /// It waits for its client or for an answer. Nobody waits for it.
    Client,
}

/// A delay, and the tail's version before the first unread event.
pub type Bookmark = (Delay, u64);

#[derive(Default)]
pub struct Bookmarks {
    by_slot: AHashMap<Slot, Bookmark>,
    in_order: BTreeSet<(FeedId, Bookmark, Slot)>,
}

impl Bookmarks {
    /// Returns whether that is a change.
    pub fn set(&mut self, feed: FeedId, slot: Slot, bookmark: Option<Bookmark>) -> bool {
        let before = match bookmark {
            Some(bookmark) => self.by_slot.insert(slot, bookmark),
            None => self.by_slot.remove(&slot),
        };
        if before == bookmark {
            return false;
        }
        if let Some(before) = before {
            self.in_order.remove(&(feed, before, slot));
        }
        self.in_order.extend(bookmark.map(|bookmark| (feed, bookmark, slot)));
        true
    }

    /// Returns the version of the feed's earliest bookmark with this delay.
    pub fn earliest(&self, feed: FeedId, delay: Delay) -> Option<u64> {
        let &(next_feed, (next_delay, version), _) =
            self.in_order.range((feed, (delay, 0), Slot::default())..).next()?;
        (next_feed == feed && next_delay == delay).then_some(version)
    }
}
