//! A shard's outgoing messages, until the rings have room for them.
//!
//! Sending never blocks and never drops, so two full rings cannot deadlock. The queues stay
//! bounded because a connection reads no more input while it waits for an answer, and a
//! publisher's answer is held back until its event has entered every ring, and for as long as a
//! feed of its channel lags.

use std::collections::VecDeque;

use ahash::AHashMap;

use super::channel::Channel;
use super::ids::ShardId;
use super::message::Message;

pub struct Mailbox {
    shard: ShardId,
    outboxes: Vec<Outbox>,
    /// Acknowledgements that wait for each outbox to pass its `barrier`.
    sealed: Vec<Acknowledgement>,
    /// Acknowledgements that wait for the next barrier.
    held: Vec<Acknowledgement>,
    /// The channels, by digest, whose feed lags on some shard.
    lagging: AHashMap<u64, Lagging>,
}

struct Acknowledgement {
    to: ShardId,
    digest: u64,
    message: Message,
}

#[derive(Default)]
struct Lagging {
    feeds: usize,
    waiting: Vec<Acknowledgement>,
}

#[derive(Default)]
struct Outbox {
    queue: VecDeque<Message>,
    /// How many messages at the front must leave before the sealed acknowledgements may.
    barrier: usize,
}

impl Mailbox {
    pub fn new(shard: ShardId, shard_count: usize) -> Self {
        let outboxes = (0..shard_count).map(|_| Outbox::default()).collect();
        Self { shard, outboxes, sealed: Vec::new(), held: Vec::new(), lagging: AHashMap::new() }
    }

    pub fn shard(&self) -> ShardId {
        self.shard
    }

    pub fn all_shards(&self) -> impl ExactSizeIterator<Item = ShardId> + use<> {
        (0..self.outboxes.len() as u16).map(ShardId)
    }

    pub fn owner_of(&self, channel: &Channel) -> ShardId {
        channel.owner(self.outboxes.len())
    }

    pub fn send(&mut self, to: ShardId, message: Message) {
        self.outboxes[to.index()].queue.push_back(message);
    }

    /// Sends once everything sent before has left. Whoever sees the acknowledgement and then asks
    /// any shard therefore finds the event there.
    pub fn acknowledge(&mut self, to: ShardId, digest: u64, message: Message) {
        self.held.push(Acknowledgement { to, digest, message });
    }

    /// Sends once no feed of the channel with this digest lags.
    pub fn send_unless_lagging(&mut self, to: ShardId, digest: u64, message: Message) {
        match self.lagging.get_mut(&digest) {
            Some(lagging) => lagging.waiting.push(Acknowledgement { to, digest, message }),
            None => self.send(to, message),
        }
    }

    pub fn note_lag(&mut self, digest: u64, is_lagging: bool) {
        let lagging = self.lagging.entry(digest).or_default();
        lagging.feeds = if is_lagging { lagging.feeds + 1 } else { lagging.feeds - 1 };
        if lagging.feeds == 0
            && let Some(Lagging { waiting, .. }) = self.lagging.remove(&digest)
        {
            waiting.into_iter().for_each(|it| self.send(it.to, it.message));
        }
    }

    pub fn has_mail_for(&self, to: ShardId) -> bool {
        !self.outboxes[to.index()].queue.is_empty()
    }

    pub fn take(&mut self, to: ShardId) -> Option<Message> {
        let outbox = &mut self.outboxes[to.index()];
        outbox.barrier = outbox.barrier.saturating_sub(1);
        outbox.queue.pop_front()
    }

    pub fn has_acknowledgements_due(&self) -> bool {
        (!self.sealed.is_empty() || !self.held.is_empty())
            && self.outboxes.iter().all(|outbox| outbox.barrier == 0)
    }

    pub fn release_acknowledgements(&mut self) {
        while self.has_acknowledgements_due() {
            if self.sealed.is_empty() {
                std::mem::swap(&mut self.sealed, &mut self.held);
                for outbox in &mut self.outboxes {
                    outbox.barrier = outbox.queue.len();
                }
            } else {
                let mut sealed = std::mem::take(&mut self.sealed);
                for Acknowledgement { to, digest, message } in sealed.drain(..) {
                    self.send_unless_lagging(to, digest, message);
                }
                self.sealed = sealed;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_acknowledgement_waits_for_earlier_mail_only() {
        let publisher = ShardId(1);
        let listener = ShardId(2);
        let mut mailbox = Mailbox::new(ShardId(0), 3);
        mailbox.send(listener, Message::Sync);
        mailbox.acknowledge(publisher, 0, Message::Evict);
        mailbox.release_acknowledgements();
        assert!(!mailbox.has_mail_for(publisher));

        mailbox.send(listener, Message::Evict);
        assert!(matches!(mailbox.take(listener), Some(Message::Sync)));
        mailbox.release_acknowledgements();
        assert!(matches!(mailbox.take(publisher), Some(Message::Evict)));
    }
}
