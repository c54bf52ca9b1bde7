//! A channel's retained event: the one that a cache channel hands to each new subscriber.

use std::collections::BTreeSet;

use super::retention::CHANNEL_BYTES;
use super::{OwnedId, Owner};
use crate::broker::{Retained, Stamp};
use crate::time::Now;

#[derive(Default)]
pub struct Shelf {
    by_expiry: BTreeSet<(Stamp, OwnedId)>,
    bytes: usize,
}

impl Shelf {
    pub fn next_expiry(&self) -> Stamp {
        self.by_expiry.first().map_or(Stamp::MAX, |&(expiry, _)| expiry)
    }
}

fn weight(retained: &Retained) -> usize {
    CHANNEL_BYTES + retained.event.content.weight()
}

impl Owner {
    pub(super) fn retain(&mut self, id: OwnedId, retained: Option<Retained>) {
        let (slot, shelf) = (&mut self.channels[id].retained, &mut self.shelf);
        if let Some(old) = std::mem::replace(slot, retained.map(Box::new)) {
            shelf.by_expiry.remove(&(old.expiry, id));
            shelf.bytes -= weight(&old);
        }
        if let Some(new) = slot {
            shelf.by_expiry.insert((new.expiry, id));
            shelf.bytes += weight(new);
        }
    }

    /// Past the memory limit, the events that would expire soonest go early.
    pub(super) fn expire_retained(&mut self, now: Now) {
        let limit = self.shared.settings.history.retained.0 / self.shared.shard_count;
        while let Some(&(expiry, id)) = self.shelf.by_expiry.first()
            && (expiry.0 <= now.unix_micros || self.shelf.bytes > limit)
        {
            self.retain(id, None);
            self.review(id);
        }
    }
}
