//! The channels a shard owns: it stamps their events, keeps their logs and tells the listeners.

mod forgotten;
mod idempotency;
mod log;
mod retention;

use std::sync::Arc;

use smallvec::SmallVec;

pub use retention::Holdings;

use super::table::ChannelTable;
use super::{
    Answer, Channel, Draft, Event, FeedId, Mailbox, Message, Reply, Request, ShardId, Shared,
    Stamp, Ticket,
};
use crate::time::{Moment, Now};
use forgotten::Forgotten;
use idempotency::RecentKeys;
use log::Log;
use retention::{Filing, Ledger};

slotmap::new_key_type! {
    struct OwnedId;
}

pub struct Owner {
    shared: Arc<Shared>,
    shard: ShardId,
    channels: ChannelTable<OwnedId, Owned>,
    forgotten: Forgotten,
    recent_keys: RecentKeys,
    ledger: Ledger,
}

/// Exists only while it holds something or has a listener.
struct Owned {
    channel: Channel,
    log: Log,
    listeners: SmallVec<[Listener; 1]>,
    filing: Option<Filing>,
}

struct Listener {
    shard: ShardId,
    feed: FeedId,
}

impl AsRef<Channel> for Owned {
    fn as_ref(&self) -> &Channel {
        &self.channel
    }
}

impl Owned {
    fn tell_listeners(&self, mailbox: &mut Mailbox, message: impl Fn(FeedId) -> Message) {
        for listener in &self.listeners {
            mailbox.send(listener.shard, message(listener.feed));
        }
    }
}

impl Owner {
    pub fn new(shared: Arc<Shared>, shard: ShardId) -> Self {
        let key_limit = shared.settings.limits.idempotency_keys.0.div_ceil(shared.shard_count);
        Self {
            shard,
            channels: ChannelTable::default(),
            forgotten: Forgotten::new(shared.started),
            recent_keys: RecentKeys::new(key_limit),
            ledger: Ledger::default(),
            shared,
        }
    }

    pub fn answer(
        &mut self,
        from: ShardId,
        ticket: Ticket,
        request: Request,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        match request {
            Request::Publish(draft) => {
                let answer = self.publish(draft, now, mailbox);
                mailbox.acknowledge(from, Message::Answer { ticket, answer });
            }
            Request::Join(_) => {
                let answer = Ok(Reply { stamp: self.shared.clock.now(now) });
                mailbox.send(from, Message::Answer { ticket, answer });
            }
        }
    }

    /// A shard that already listens calls this again to get older events.
    pub fn listen(
        &mut self,
        shard: ShardId,
        channel: &Channel,
        feed: FeedId,
        after: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        let id = self.open(channel);
        let owned = &mut self.channels[id];
        if !owned.listeners.iter().any(|listener| listener.shard == shard) {
            owned.listeners.push(Listener { shard, feed });
        }
        let backlog = Box::new(owned.log.backlog(after, self.shared.clock.now(now)));
        mailbox.send(shard, Message::Backlog { feed, backlog });
    }

    pub fn unlisten(&mut self, shard: ShardId, channel: &Channel) {
        if let Some(id) = self.channels.find(channel.app, &channel.name) {
            self.channels[id].listeners.retain(|listener| listener.shard != shard);
            self.forget_if_unused(id);
        }
    }

    pub fn maintain(&mut self, now: Now, mailbox: &mut Mailbox) {
        self.recent_keys.expire(now.moment);
        self.expire(now, mailbox);
        self.evict_if_grown(mailbox);
    }

    pub fn next_deadline(&self, now: Now) -> Moment {
        let expiry = self.ledger.next_expiry().map_or(Moment::NEVER, |at| now.moment_of(at.0));
        expiry.min(self.recent_keys.next_expiry())
    }

    #[cfg(feature = "internals")]
    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    fn publish(&mut self, draft: Draft, now: Now, mailbox: &mut Mailbox) -> Answer {
        if let Some(key) = draft.idempotency
            && let Some(stamp) = self.recent_keys.look_up(key)?
        {
            return Ok(Reply { stamp });
        }
        let stamp = self.shared.clock.next(now);
        if let Some(key) = draft.idempotency {
            self.recent_keys.insert(key, stamp, now.moment);
        }
        let id = self.open(&draft.channel);
        self.append(id, Event { stamp, content: draft.content }, mailbox);
        self.forget_if_unused(id);
        Ok(Reply { stamp })
    }

    fn append(&mut self, id: OwnedId, event: Event, mailbox: &mut Mailbox) {
        let owned = &mut self.channels[id];
        self.ledger.add(event.content.weight());
        owned.log.push(event.clone());
        if owned.log.len() > self.shared.apps[owned.channel.app].retention.events {
            self.ledger.subtract(owned.log.drop_oldest());
        }
        let dropped = owned.log.dropped();
        owned.tell_listeners(mailbox, |feed| Message::Event {
            feed,
            event: event.clone(),
            dropped,
        });
        if owned.filing.is_none() {
            self.refile(id);
        }
    }

    fn open(&mut self, channel: &Channel) -> OwnedId {
        self.channels.find(channel.app, &channel.name).unwrap_or_else(|| {
            self.channels.insert(Owned {
                channel: channel.clone(),
                log: Log::new(self.forgotten.dropped(channel)),
                listeners: SmallVec::new(),
                filing: None,
            })
        })
    }

    fn forget_if_unused(&mut self, id: OwnedId) {
        let owned = &self.channels[id];
        if owned.listeners.is_empty() && owned.filing.is_none() {
            self.forgotten.fold(&owned.channel, owned.log.dropped());
            self.channels.remove(id);
        }
    }
}
