//! A channel's retained event: the one that a cache channel hands to each new subscriber, or the
//! one that holds a user's properties and never expires.

use super::owned::CHANNEL_BYTES;
use super::table::Channels;
use crate::broker::ids::OwnedId;
use crate::broker::request::{Draft, RequestError, Retained};
use crate::time::Now;

fn weight(retained: &Retained) -> usize {
    CHANNEL_BYTES + retained.event.content.weight()
}

fn permanent_weight(retained: &Retained) -> usize {
    if retained.expiry == Retained::PERMANENT { weight(retained) } else { 0 }
}

impl Channels {
    pub fn check_replacement(&self, draft: &Draft) -> Result<(), RequestError> {
        let Some(expected) = draft.replaces else { return Ok(()) };
        let id = self.find(&draft.channel);
        let current =
            id.and_then(|id| self.table[id].retained.as_ref()).map(|retained| &retained.event);
        let grows = current.is_none_or(|event| event.content.weight() < draft.content.weight());
        match current.map(|event| event.stamp) {
            stamp if stamp != expected.stamp() => Err(RequestError::Conflict),
            _ if grows && self.retained.permanent_bytes >= self.retained_limit() => {
                Err(RequestError::Full)
            }
            _ => Ok(()),
        }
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
