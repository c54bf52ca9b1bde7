//! The channels a shard owns: it stamps their events, keeps their logs and tells the listeners.

mod announce;
mod commit;
mod forgotten;
mod idempotency;
mod inspect;
mod log;
mod members;
mod mirror;
mod publish;
mod restore;
mod retained;
mod retention;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use smallvec::SmallVec;

pub use commit::Step;
pub use retention::HistoryUsage;

use super::app::Retention;
use super::backend::Command;
use super::channel::{Channel, ChannelChange, cache_ttl, is_internal, retention_of};
use super::feed::FeedId;
use super::mailbox::Mailbox;
use super::message::{Listener, Message, ShardId};
use super::presence::{Member, Members};
use super::request::{Answer, Detail, Reply, Retained};
use super::shared::Shared;
use super::stamp::Stamp;
use super::table::ChannelTable;
use crate::time::{Moment, Now};
use announce::{Announced, Reminders};
use commit::Commit;
use forgotten::Forgotten;
use idempotency::RecentKeys;
use log::Log;
use members::MemberList;
use mirror::Mirror;
use retained::RetainedIndex;
use retention::{HistoryIndex, IndexKeys};

slotmap::new_key_type! {
    pub struct OwnedId;
}

pub struct Owner {
    pub(super) shared: Arc<Shared>,
    shard: ShardId,
    channels: ChannelTable<OwnedId, Owned>,
    forgotten: Forgotten,
    recent_keys: RecentKeys,
    history: HistoryIndex,
    retained: RetainedIndex,
    pub commit: Commit,
    pub mirror: Option<Mirror>,
    reminders: Reminders,
    pub changes: Vec<ChannelChange>,
}

/// Exists only while it holds something or is in use.
struct Owned {
    channel: Channel,
    log: Log,
    retention: Retention,
    /// Of a backend's log. Zero without one, or before it has answered.
    generation: u32,
    listeners: SmallVec<[Listener; 1]>,
    index_keys: Option<IndexKeys>,
    members: Option<Box<MemberList>>,
    retained: Option<Box<Retained>>,
    announced: Option<Box<Announced>>,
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

    fn subscriber_count(&self) -> u32 {
        self.listeners.iter().map(|listener| listener.subscribers.load(Relaxed)).sum()
    }

    fn user_count(&self) -> usize {
        self.members.as_ref().map_or(0, |room| room.len())
    }

    fn member_snapshot(&mut self) -> Members {
        self.members.as_mut().map_or_else(Members::default, |room| room.snapshot())
    }

    /// Feeds linger, so this stays true through a brief absence of subscribers.
    fn is_in_use(&self) -> bool {
        !self.listeners.is_empty()
            || self.members.is_some()
            || self.announced.as_ref().is_some_and(|announced| announced.has_departures_due())
    }
}

impl Owner {
    pub fn new(shared: Arc<Shared>, shard: ShardId) -> Self {
        let key_limit = shared.settings.limits.idempotency_keys.0.div_ceil(shared.shard_count);
        Self {
            shard,
            channels: ChannelTable::default(),
            forgotten: Forgotten::new(shared.origin),
            recent_keys: RecentKeys::new(key_limit),
            history: HistoryIndex::default(),
            retained: RetainedIndex::default(),
            commit: Commit::default(),
            mirror: shared.is_clustered().then(Mirror::default),
            reminders: Reminders::new(),
            changes: Vec::new(),
            shared,
        }
    }

    /// A shard that already listens calls this again to get older events.
    pub fn listen(
        &mut self,
        channel: &Channel,
        listener: Listener,
        after: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        let id = self.open(channel);
        let head = self.present(now);
        let shard = listener.shard;
        let feed = listener.feed;
        let owned = &mut self.channels[id];
        if self.mirror.is_none() || owned.generation != 0 {
            let head = if self.mirror.is_some() { owned.log.newest() } else { head };
            mailbox.send(
                shard,
                Message::Backlog {
                    feed,
                    backlog: Box::new(owned.log.backlog(after, head, owned.generation)),
                },
            );
        }
        if !owned.listeners.iter().any(|known| known.shard == shard) {
            owned.listeners.push(listener);
            if owned.listeners.len() == 1 {
                self.count_channel(channel, true);
            }
            if let Some(count) = self.announced_count(id) {
                mailbox.send(shard, Message::Count { feed, count });
            }
            self.update_usage(id);
        }
    }

    pub fn unlisten(&mut self, shard: ShardId, channel: &Channel) {
        if let Some(id) = self.channels.find(channel.app, &channel.name) {
            let listeners = &mut self.channels[id].listeners;
            listeners.retain(|listener| listener.shard != shard);
            if listeners.is_empty() {
                self.count_channel(channel, false);
            }
            self.update_usage(id);
        }
    }

    pub fn maintain(&mut self, now: Now, mailbox: &mut Mailbox) {
        self.recent_keys.expire(now.moment);
        self.expire(now, mailbox);
        self.expire_retained(now);
        self.evict_if_grown(mailbox);
        self.remind(now.moment, mailbox);
        self.send_counts(now.moment);
    }

    pub fn next_deadline(&self, now: Now) -> Moment {
        let expiry = match self.history.next_expiry().min(self.retained.next_expiry()) {
            Stamp::MAX => Moment::NEVER,
            expiry => now.moment_of(expiry.0),
        };
        let counts = self.mirror.as_ref().map_or(Moment::NEVER, Mirror::next_deadline);
        expiry.min(counts).min(self.recent_keys.next_expiry()).min(self.next_reminder())
    }

    #[cfg(feature = "internals")]
    pub fn channel_count(&self) -> usize {
        self.channels.len()
    }

    fn join(
        &mut self,
        id: OwnedId,
        member: Option<(ShardId, Member)>,
        wants_members: bool,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) -> Answer {
        if let Some((shard, member)) = member {
            self.add_member(id, shard, member, stamp, mailbox)?;
        }
        let owned = &mut self.channels[id];
        let members = wants_members.then(|| owned.member_snapshot());
        let retained = owned.retained.as_deref().cloned();
        let app = &self.shared.apps[owned.channel.app];
        if retained.is_none() && cache_ttl(app, &owned.channel.name).is_some() {
            self.announce_miss(id, now.moment);
        }
        let has_detail = members.is_some() || retained.is_some();
        let detail =
            has_detail.then(|| Box::new(Detail { members, retained, ..Detail::default() }));
        Ok(Reply { stamp, detail })
    }

    fn open(&mut self, channel: &Channel) -> OwnedId {
        self.channels.find(channel.app, &channel.name).unwrap_or_else(|| {
            self.note_lifecycle(channel, true);
            let id = self.channels.insert(Owned {
                channel: channel.clone(),
                log: Log::new(self.forgotten.dropped(channel)),
                retention: retention_of(&self.shared.apps[channel.app], &channel.name),
                listeners: SmallVec::new(),
                generation: 0,
                index_keys: None,
                members: None,
                retained: None,
                announced: None,
            });
            self.command(Command::Watch(channel.clone(), id));
            id
        })
    }

    fn note_lifecycle(&mut self, channel: &Channel, is_created: bool) {
        if !self.shared.apps[channel.app].lifecycle_channels.is_empty() {
            self.changes.push(ChannelChange { channel: channel.clone(), is_created });
        }
    }

    fn count_channel(&self, channel: &Channel, is_added: bool) {
        if !is_internal(&channel.name) {
            self.shared.apps[channel.app].usage.count_channel(self.shard, is_added);
        }
    }

    /// Follows every change in who uses a channel.
    fn update_usage(&mut self, id: OwnedId) {
        self.announce_occupancy(id);
        self.forget_if_unused(id);
    }

    fn forget_if_unused(&mut self, id: OwnedId) {
        if self.mirror.is_some() && !self.channels[id].is_in_use() {
            self.clear_log(id);
            self.command(Command::Unwatch(self.channels[id].channel.clone()));
        }
        let owned = &self.channels[id];
        if !owned.is_in_use() && owned.index_keys.is_none() && owned.retained.is_none() {
            if self.mirror.is_none() {
                self.forgotten.fold(&owned.channel, owned.log.dropped());
            }
            if let Some(Owned { channel, .. }) = self.channels.remove(id) {
                self.note_lifecycle(&channel, false);
            }
        }
    }
}
