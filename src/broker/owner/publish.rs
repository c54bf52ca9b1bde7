//! Changes to a channel's log.

use std::sync::Arc;

use super::{OwnedId, Owner};
use crate::broker::event::{Content, Event, Kind};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::Message;
use crate::broker::request::{Draft, Retained};
use crate::broker::stamp::Stamp;

impl Owner {
    /// Deleting a channel that does not exist is answered with stamp zero.
    pub(super) fn publish(&mut self, draft: Draft, stamp: Stamp, mailbox: &mut Mailbox) -> Stamp {
        if draft.content.kind == Kind::Deleted && !self.exists(&draft.channel) {
            return Stamp::ZERO;
        }
        let id = self.open(&draft.channel);
        let event = self.record(id, draft, stamp, mailbox);
        self.shared.health.meters[self.shard.index()]
            .publishes
            .add(event.content.kind.is_message().into());
        if let Some(tap) = &self.shared.tap {
            tap.offer(&self.channels[id].channel, stamp, &event.content);
        }
        self.forget_if_unused(id);
        stamp
    }

    pub(super) fn record(
        &mut self,
        id: OwnedId,
        draft: Draft,
        stamp: Stamp,
        mailbox: &mut Mailbox,
    ) -> Event {
        if std::mem::replace(&mut self.channels[id].retention, draft.retention) != draft.retention {
            self.reindex(id);
        }
        let event = self.append(id, stamp, draft.content, mailbox);
        if let Some(span) = draft.retain_for {
            self.retain(id, Some(Retained { event: event.clone(), expiry: stamp.plus(span) }));
        }
        if event.content.kind == Kind::Deleted {
            self.channels[id].log.serial = 0;
            self.retain(id, None);
            self.reindex(id);
        }
        event
    }

    pub(super) fn append(
        &mut self,
        id: OwnedId,
        stamp: Stamp,
        content: Arc<Content>,
        mailbox: &mut Mailbox,
    ) -> Event {
        let owned = &mut self.channels[id];
        let kept = if content.kind == Kind::Deleted { 0 } else { owned.retention.events };
        if content.kind.is_message() {
            owned.log.serial = owned.log.serial.checked_add(1).unwrap_or(1);
        }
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
        if owned.index_keys.is_none() {
            self.reindex(id);
        }
        event
    }

    /// A log has no holes, so a taken event stays in it until those before it have gone.
    pub(super) fn take(
        &mut self,
        id: OwnedId,
        after: Stamp,
        through: Stamp,
        mailbox: &mut Mailbox,
    ) -> Vec<Event> {
        let owned = &mut self.channels[id];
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
