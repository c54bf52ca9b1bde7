//! An owner's state as facts, and back.

use std::time::Duration;

use super::state::Local;
use crate::broker::app::Retention;
use crate::broker::channel::Channel;
use crate::broker::event::{Event, Kind};
use crate::broker::fact::Fact;
use crate::broker::ids::OwnedId;
use crate::broker::mailbox::Mailbox;
use crate::broker::owner::channels::Owned;
use crate::broker::owner::sequencer::Sequencer;
use crate::broker::request::{Draft, Retained};
use crate::broker::stamp::Stamp;
use crate::time::Now;

impl Local {
    pub fn restore(&mut self, mut facts: Vec<Fact>, now: Now, mailbox: &mut Mailbox) {
        // Floors come first, so that what a log has dropped does not enter it again.
        facts.sort_by_key(|fact| {
            let is_mark = matches!(fact, Fact::Floor { .. } | Fact::Forgotten(_));
            (!is_mark, fact.stamp(), matches!(fact, Fact::Taken { .. }))
        });
        for fact in facts {
            match fact {
                Fact::Forgotten(slots) => self.forgotten.merge(&slots),
                Fact::Floor { channel, dropped, serial } => {
                    let id = self.open(&channel);
                    self.channels[id].log.begin_at(dropped, serial);
                }
                Fact::Event { stamp, draft } => self.restore_event(stamp, *draft, now, mailbox),
                Fact::Key { stamp, digest, key } => {
                    self.recent_keys.insert(key, digest, stamp, now)
                }
                Fact::Taken { channel, after, through, .. } => {
                    if let Some(id) = self.channels.find(&channel) {
                        self.channels.take(id, after, through, mailbox);
                    }
                }
            }
        }
        // Expired events must all be gone before the limit on memory is applied, or live ones would go for them.
        while self.channels.next_expiry().is_some_and(|expiry| expiry.0 <= now.unix_micros) {
            self.channels.expire(now, mailbox);
        }
        self.channels.apply_limits(now, mailbox);
        for id in self.channels.ids() {
            self.forget_if_unused(id);
        }
        self.channels.changes.clear();
        self.commits.is_journaled = self.channels.revision.settings.data_dir.is_some();
    }

    fn restore_event(&mut self, stamp: Stamp, draft: Draft, now: Now, mailbox: &mut Mailbox) {
        if let Some(key) = draft.idempotency {
            self.recent_keys.insert(key, draft.channel.digest, stamp, now);
        }
        let id = self.reopen(&draft.channel, stamp);
        if stamp > self.channels[id].log.newest() {
            self.channels.record(id, draft, stamp, mailbox);
        } else if draft.retain_for.is_some() || draft.content.kind == Kind::Deleted {
            let event = Event { stamp, serial: 0, is_taken: false, content: draft.content };
            let retained =
                draft.retain_for.map(|span| Retained { event, expiry: stamp.plus(span) });
            self.channels.retain(id, retained);
        }
    }

    /// A mark in the table of forgotten channels may be another's, and must not hide `first`.
    fn reopen(&mut self, channel: &Channel, first: Stamp) -> OwnedId {
        self.channels.find(channel).unwrap_or_else(|| {
            let id = self.open(channel);
            let log = &mut self.channels[id].log;
            log.begin_at(log.dropped().min(first.previous()), 0);
            id
        })
    }

    /// Returns everything that has been committed. Only references are copied now; the facts are
    /// made as they are read.
    pub fn snapshot(&self) -> impl Iterator<Item = Fact> + use<> {
        let ids = self.channels.ids().into_iter();
        let channels: Vec<_> =
            ids.map(|id| self.channels[id].facts(self.channels.retention(id))).collect();
        let keys = self.recent_keys.facts(self.commits.first_stamp().unwrap_or(Stamp::MAX));
        [Fact::Forgotten(self.forgotten.marks())]
            .into_iter()
            .chain(keys)
            .chain(channels.into_iter().flatten())
    }
}

impl Owned {
    fn facts(&self, retention: Retention) -> impl Iterator<Item = Fact> + use<> {
        let channel = self.channel.clone();
        let events: Vec<_> = self.log.around(Stamp::ZERO, usize::MAX).cloned().collect();
        let serial = events.first().map_or(self.log.serial, |event| event.serial - 1);
        let floor = Fact::Floor { channel: channel.clone(), dropped: self.log.dropped(), serial };
        let retained = self.retained.as_ref().map(|retained| {
            let span = Duration::from_micros(retained.expiry.0 - retained.event.stamp.0);
            (retained.event.clone(), Some(span))
        });
        let facts = events.into_iter().map(|event| (event, None)).chain(retained).flat_map(
            move |(event, retain_for)| {
                let Event { stamp, is_taken, content, .. } = event;
                let taken = is_taken.then(|| Fact::Taken {
                    stamp,
                    channel: channel.clone(),
                    after: stamp.previous(),
                    through: stamp,
                });
                let draft = Draft {
                    channel: channel.clone(),
                    content,
                    idempotency: None,
                    replaces: None,
                    retention,
                    retain_for,
                };
                [Fact::Event { stamp, draft: Box::new(draft) }].into_iter().chain(taken)
            },
        );
        [floor].into_iter().chain(facts)
    }
}
