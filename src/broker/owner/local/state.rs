//! The state of a sequencer that stamps its own events.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use super::forgotten::Forgotten;
use super::idempotency::RecentKeys;
use super::queue::CommitQueue;
use crate::broker::channel::Channel;
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, Ticket};
use crate::broker::owner::channels::Channels;
use crate::broker::owner::sequencer::{Sequencer, Step};
use crate::broker::request::{Reply, Survey};
use crate::broker::revision::Revision;
use crate::broker::rules::RoomStep;
use crate::broker::stamp::Stamp;
use crate::broker::timeline::LocalTimeline;
use crate::time::{Moment, Now};

pub struct Local {
    pub commits: CommitQueue,
    pub(super) channels: Channels,
    pub(super) timeline: Arc<LocalTimeline>,
    pub(super) forgotten: Forgotten,
    pub(super) recent_keys: RecentKeys,
    /// When a room may have something to announce.
    pub(super) reminders: BinaryHeap<Reverse<(Moment, OwnedId)>>,
}

impl Local {
    pub fn new(channels: Channels, timeline: Arc<LocalTimeline>) -> Self {
        let Revision { settings, node, .. } = &*channels.revision;
        Self {
            commits: CommitQueue::default(),
            forgotten: Forgotten::new(timeline.origin),
            recent_keys: RecentKeys::new(
                settings.limits.idempotency_keys.0.div_ceil(node.shard_count),
            ),
            reminders: BinaryHeap::new(),
            channels,
            timeline,
        }
    }
}

impl Sequencer for Local {
    fn channels(&self) -> &Channels {
        &self.channels
    }

    fn channels_mut(&mut self) -> &mut Channels {
        &mut self.channels
    }

    fn submit(&mut self, from: ShardId, step: Step, now: Now, mailbox: &mut Mailbox) {
        self.commit(from, step, now, mailbox);
    }

    fn survey(&mut self, from: ShardId, ticket: Ticket, survey: Survey, mailbox: &mut Mailbox) {
        let reply = Reply::with_detail(Stamp::ZERO, self.channels.survey(&survey));
        mailbox.send(from, Message::Answer { ticket, answer: Ok(reply) });
    }

    fn open(&mut self, channel: &Channel) -> OwnedId {
        self.channels.find(channel).unwrap_or_else(|| {
            let id = self.channels.insert(channel, self.forgotten.dropped(channel));
            if self.forgotten.is_truncated(channel) {
                self.channels[id].log.mark_truncated();
            }
            id
        })
    }

    /// Steps that wait for the journal have their stamps already, so the head lies before them.
    fn head(&self, _: OwnedId, now: Now) -> Option<Stamp> {
        let first_waiting = self.commits.first_stamp();
        Some(first_waiting.map_or_else(|| self.timeline.clock.now(now), Stamp::previous))
    }

    fn update_usage(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox) {
        self.announce(id, RoomStep::Tidy, now, mailbox);
        self.forget_if_unused(id);
    }

    fn forget_if_unused(&mut self, id: OwnedId) {
        let owned = &self.channels[id];
        if owned.is_unused() {
            self.forgotten.fold(&owned.channel, owned.log.dropped());
            if owned.log.is_truncated() {
                self.forgotten.mark_truncated(&owned.channel);
            }
            self.channels.remove(id);
        }
    }

    fn needs_every_count(&self) -> bool {
        false
    }

    fn recount(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox) {
        let count = self.channels.subscriber_count(id);
        self.announce(id, RoomStep::Count(count), now, mailbox);
    }

    fn maintain(&mut self, now: Moment, mailbox: &mut Mailbox) {
        self.recent_keys.expire(now);
        self.remind(now, mailbox);
    }

    fn next_deadline(&self) -> Moment {
        self.recent_keys.next_expiry().min(self.next_reminder())
    }

    /// This is at least the size of a snapshot's events and keys.
    fn live_bytes(&self) -> usize {
        self.channels.bytes() + self.recent_keys.bytes()
    }
}
