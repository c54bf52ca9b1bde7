//! A channel's retained event: the one that a cache channel hands to each new subscriber, or the one
//! that holds a user's properties and never expires.

use std::collections::BTreeSet;

use super::retention::CHANNEL_BYTES;
use super::{OwnedId, Owner};
use crate::broker::request::{Draft, RequestError, Retained};
use crate::broker::stamp::Stamp;
use crate::time::Now;

#[derive(Default)]
pub struct RetainedIndex {
    by_expiry: BTreeSet<(Stamp, OwnedId)>,
    bytes: usize,
    permanent_bytes: usize,
}

impl RetainedIndex {
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn next_expiry(&self) -> Stamp {
        self.by_expiry.first().map_or(Stamp::MAX, |&(expiry, _)| expiry)
    }
}

fn weight(retained: &Retained) -> usize {
    CHANNEL_BYTES + retained.event.content.weight()
}

fn permanent_weight(retained: &Retained) -> usize {
    if retained.expiry == Stamp::MAX { weight(retained) } else { 0 }
}

impl Owner {
    pub(super) fn check_replacement(&self, draft: &Draft) -> Result<(), RequestError> {
        let Some(expected) = draft.replaces else { return Ok(()) };
        let id = self.channels.find(draft.channel.app, &draft.channel.name);
        let current =
            id.and_then(|id| self.channels[id].retained.as_ref()).map(|retained| &retained.event);
        let grows = current.is_none_or(|event| event.content.weight() < draft.content.weight());
        match current.map_or(Stamp::ZERO, |event| event.stamp) {
            stamp if stamp != expected => Err(RequestError::Conflict),
            _ if grows && self.retained.permanent_bytes >= self.retained_limit() => {
                Err(RequestError::Full)
            }
            _ => Ok(()),
        }
    }

    fn retained_limit(&self) -> usize {
        self.shared.settings.history.retained.0 / self.shared.shard_count
    }

    pub(super) fn retain(&mut self, id: OwnedId, retained: Option<Retained>) {
        let slot = &mut self.channels[id].retained;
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
    pub(super) fn expire_retained(&mut self, now: Now) {
        while let Some(&(expiry, id)) = self.retained.by_expiry.first()
            && (expiry.0 <= now.unix_micros
                || (self.retained.bytes > self.retained_limit() && expiry != Stamp::MAX))
        {
            self.retain(id, None);
            self.update_usage(id);
        }
    }
}
