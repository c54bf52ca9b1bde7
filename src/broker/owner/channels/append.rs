//! Changes to a channel's log.

use std::sync::Arc;

use super::table::Channels;
use crate::broker::event::{Content, Event, Kind};
use crate::broker::ids::OwnedId;
use crate::broker::mailbox::Mailbox;
use crate::broker::message::Message;
use crate::broker::request::{Draft, Retained};
use crate::broker::rules::publish::{kept_after, next_serial, sets_retention};
use crate::broker::stamp::Stamp;

impl Channels {
    pub fn record(
        &mut self,
        id: OwnedId,
        draft: Draft,
        stamp: Stamp,
        mailbox: &mut Mailbox,
    ) -> Event {
        let owned = &self.table[id];
        let has_new_retention = owned.log.retention() != Some(draft.retention)
            && sets_retention(&draft, owned.log.len() > 0);
        if has_new_retention {
            self.table[id].log.set_retention(draft.retention);
        }
        let event = self.append(id, stamp, draft.content, mailbox);
        if has_new_retention {
            self.reindex(id);
        }
        if let Some(span) = draft.retain_for {
            self.retain(id, Some(Retained { event: event.clone(), expiry: stamp.plus(span) }));
        }
        if event.content.kind == Kind::Deleted {
            self.table[id].log.serial = 0;
            self.retain(id, None);
            self.reindex(id);
        }
        event
    }

    pub fn append(
        &mut self,
        id: OwnedId,
        stamp: Stamp,
        content: Arc<Content>,
        mailbox: &mut Mailbox,
    ) -> Event {
        let retention = self.retention(id);
        let owned = &mut self.table[id];
        owned.log.set_retention(retention);
        let kept = kept_after(content.kind, retention);
        owned.log.serial = next_serial(owned.log.serial, content.kind);
        let event = Event { stamp, serial: owned.log.serial, is_taken: false, content };
        self.history.add(event.content.weight());
        owned.log.push(event.clone());
        while owned.log.len() > kept {
            self.history.subtract(owned.log.drop_oldest());
        }
        let dropped = owned.log.dropped();
        owned.tell_listeners(mailbox, |feed| Message::Event {
            feed,
            event: event.clone(),
            dropped,
        });
        if owned.log.index_keys().is_none() {
            self.reindex(id);
        }
        event
    }

    /// Adds an event that a backend has stamped, if it is new. Returns whether it was.
    pub fn push(&mut self, id: OwnedId, event: &Event) -> bool {
        let log = &mut self.table[id].log;
        let is_new = event.stamp > log.newest();
        if is_new {
            self.history.add(event.content.weight());
            log.push(event.clone());
        }
        is_new
    }

    /// Drops the events up to `stamp`. The caller tells the listeners and updates the index.
    pub fn drop_through(&mut self, id: OwnedId, stamp: Stamp) {
        let log = &mut self.table[id].log;
        while log.oldest().is_some_and(|oldest| oldest <= stamp) {
            self.history.subtract(log.drop_oldest());
        }
    }

    /// A log has no holes, so a taken event stays in it until those before it have gone.
    pub fn take(
        &mut self,
        id: OwnedId,
        after: Stamp,
        through: Stamp,
        mailbox: &mut Mailbox,
    ) -> Vec<Event> {
        let owned = &mut self.table[id];
        let events = owned.log.take(after, through);
        while owned.log.begins_with_taken() {
            self.history.subtract(owned.log.drop_oldest());
        }
        if !events.is_empty() {
            let dropped = owned.log.dropped();
            owned.tell_listeners(mailbox, |feed| Message::Dropped { feed, dropped });
        }
        self.reindex(id);
        events
    }
}
