//! A channel's retained event: the one that a cache channel hands to each new subscriber, or the
//! one that holds a user's properties and never expires.

use super::owned::CHANNEL_BYTES;
use super::table::Channels;
use crate::broker::channel::Channel;
use crate::broker::event::Event;
use crate::broker::ids::OwnedId;
use crate::broker::request::Retained;
use crate::time::Now;

fn weight(retained: &Retained) -> usize {
    CHANNEL_BYTES + retained.event.content.weight()
}

fn permanent_weight(retained: &Retained) -> usize {
    if retained.expiry == Retained::PERMANENT { weight(retained) } else { 0 }
}

impl Channels {
    pub fn retained_event(&self, channel: &Channel) -> Option<&Event> {
        let retained = self.table[self.find(channel)?].retained.as_ref()?;
        Some(&retained.event)
    }

    pub fn is_retained_full(&self) -> bool {
        self.retained.permanent_bytes >= self.retained_limit()
    }

    fn retained_limit(&self) -> usize {
        self.revision.settings.history.retained.0 / self.revision.node.shard_count
    }

    pub fn retain(&mut self, id: OwnedId, retained: Option<Retained>) {
        let slot = &mut self.table[id].retained;
        let index = &mut self.retained;
        if let Some(old) = std::mem::replace(slot, retained.map(Box::new)) {
            index.by_expiry.remove(&(old.expiry, id));
            index.bytes -= weight(&old);
            index.permanent_bytes -= permanent_weight(&old);
        }
        if let Some(new) = slot {
            index.by_expiry.insert((new.expiry, id));
            index.bytes += weight(new);
            index.permanent_bytes += permanent_weight(new);
        }
    }

    /// Past the memory limit, the events that would expire soonest go early.
    pub fn expire_retained(&mut self, now: Now) {
        while let Some(&(expiry, id)) = self.retained.by_expiry.first()
            && (expiry.0 <= now.unix_micros
                || (self.retained.bytes > self.retained_limit() && expiry != Retained::PERMANENT))
        {
            self.retain(id, None);
            self.emptied.push(id);
        }
    }
}
