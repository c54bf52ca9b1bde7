//! Channels: their logs, who follows them, and who may.
//!
//! A shard plays two parts. As the [`owner`] of some channels it orders their events and holds
//! their logs. For the channels its own connections follow it keeps [`Feeds`], which mirror the
//! end of each log. The two parts talk only through [`Message`]s, also within one shard.
//!
//! Nothing here touches a socket, a thread or a clock.

mod app;
mod backend;
pub mod channel;
mod event;
mod fact;
mod feed;
mod filter;
mod health;
mod journal_source;
mod mailbox;
mod message;
pub mod meter;
mod owner;
mod presence;
mod reader;
mod request;
mod shared;
mod stamp;
mod table;
mod tap;
mod watermark;

use std::sync::Arc;
use std::sync::atomic::Ordering;

use xxhash_rust::xxh3::xxh3_64_with_seed;

pub use app::token::{Token, sign};
pub use app::{Allowance, App, AppId, Bucket, Hook, HookEvent, Retention, Share, WebhookCounters};
pub use backend::{Asker, Command, Extent, Report};
pub use channel::{Channel, TO_USER_PREFIX, check_name, is_presence, needs_authorization};
pub use event::{Annotation, Content, Event, Extras, Kind, SubscriberId};
pub use fact::{Fact, FactsByShard};
pub use feed::{FeedId, Feeds};
pub use filter::Filter;
pub use health::Health;
pub use journal_source::JournalSource;
pub use mailbox::Mailbox;
pub use message::{ConnectionId, Delivery, Message, Payload, ShardId, Ticket};
pub use owner::OwnedId;
pub use presence::{Member, MemberError, Members, Membership};
pub use reader::cursor::{Cursor, CursorWriter};
pub use reader::{Budget, OrderedReader, Reader, Run, Start, cursor};
pub use request::{
    Answer, Aspect, Detail, Draft, Reply, Request, RequestError, Retained, Subject, Summary, Survey,
};
pub use shared::{EarlierRun, Losses, Shared, file_reserve};
pub use stamp::Stamp;
pub use tap::Tap;

use crate::time::{Moment, Now};
use channel::ChannelChange;
use meter::Meter;
use owner::{Owner, Step};
use presence::LocalMembers;
use watermark::Watermark;

/// One shard's part of the broker.
pub struct Broker {
    pub shared: Arc<Shared>,
    pub feeds: Feeds,
    pub mailbox: Mailbox,
    pub local_members: LocalMembers,
    pub now: Now,
    owner: Owner,
    watermark: Watermark,
    sockets_named: u64,
}

impl Broker {
    pub fn new(shared: Arc<Shared>, shard: ShardId, now: Now) -> Self {
        let mut feeds = Feeds::default();
        feeds.reports_every_count = shared.is_clustered();
        Self {
            feeds,
            mailbox: Mailbox::new(shard, shared.shard_count),
            now,
            local_members: LocalMembers::default(),
            owner: Owner::new(shared.clone(), shard),
            watermark: Watermark::default(),
            sockets_named: 0,
            shared,
        }
    }

    /// A position after every event acknowledged so far, and before every one published later.
    pub fn stamp_now(&self) -> Stamp {
        self.shared.clock.now(self.now)
    }

    /// Every event up to here has reached this shard's feeds.
    pub fn settled(&self) -> Stamp {
        self.watermark.settled
    }

    /// Has a connection visited once the watermark has moved.
    fn await_watermark(&mut self, connection: ConnectionId) {
        self.feeds.add_waiting(connection, self.watermark.settled);
        self.watermark.hurry();
    }

    /// The time by the clock that makes the stamps.
    pub fn log_time(&self) -> Now {
        let offset = self.shared.health.clock_offset.load(Ordering::Relaxed);
        Now { unix_micros: self.now.unix_micros.saturating_add_signed(offset), ..self.now }
    }

    pub fn adopt(&mut self, shared: Arc<Shared>) {
        self.owner.shared = shared.clone();
        self.shared = shared;
    }

    pub fn meter(&self) -> &Meter {
        &self.shared.health.meters[self.mailbox.shard().index()]
    }

    /// To be called after a turn's writes, with the time that they have taken included.
    pub fn update_meter(&mut self) {
        let now = self.log_time();
        let meter = &self.shared.health.meters[self.mailbox.shard().index()];
        meter.deliveries.add(self.feeds.deliveries.take());
        meter.gaps.add(self.feeds.gaps.take());
        meter.feeds.set(self.feeds.len());
        meter.history_bytes.set(self.owner.live_bytes());
        self.feeds
            .delivered
            .drain(..)
            .for_each(|stamp| meter.observe_latency(now.unix_micros.saturating_sub(stamp.0)));
    }

    /// The channels that have come or gone, of apps that have a lifecycle channel.
    pub fn take_channel_changes(&mut self) -> Vec<ChannelChange> {
        std::mem::take(&mut self.owner.changes)
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        self.owner
            .mirror
            .as_mut()
            .map(|mirror| std::mem::take(&mut mirror.commands))
            .unwrap_or_default()
    }

    pub fn take_report(&mut self, report: Report) {
        self.owner.take_report(report, &mut self.mailbox);
    }

    pub fn restore(&mut self, facts: Vec<Fact>) {
        self.owner.restore(facts, self.now, &mut self.mailbox);
        self.owner.commit.is_journaled = self.shared.settings.data_dir.is_some();
    }

    /// Signatures are bound to such an id, so ids are scattered over 64 bits and do not recur
    /// after a restart.
    pub fn new_subscriber_id(&mut self) -> SubscriberId {
        self.sockets_named += 1;
        let serial = self.sockets_named << 16 | u64::from(self.mailbox.shard().0);
        SubscriberId(xxh3_64_with_seed(&serial.to_le_bytes(), self.shared.entropy))
    }

    /// Spreads names over the shards in a way that clients cannot predict.
    pub fn shard_for_name(&self, name: &str) -> ShardId {
        let hash = xxh3_64_with_seed(name.as_bytes(), self.shared.entropy);
        ShardId((hash % self.shared.shard_count as u64) as u16)
    }

    /// Acts on a message, or hands it back if it is meant for a connection.
    pub fn handle(&mut self, from: ShardId, message: Message) -> Option<Delivery> {
        let mailbox = &mut self.mailbox;
        match message {
            Message::Ask { ticket, request } => {
                self.owner.admit(from, Step::Request(ticket, request), self.now, mailbox);
            }
            Message::Answer { ticket, answer } => return Some(Delivery::Answer(ticket, answer)),
            Message::Opaque(payload) => return Some(Delivery::Opaque(payload)),
            Message::Survey { ticket, survey } => {
                self.owner.answer_survey(from, ticket, survey, mailbox)
            }
            Message::Listen { channel, listener, after } => {
                self.owner.listen(&channel, listener, after, self.now, mailbox);
            }
            Message::Leave(membership) => {
                self.owner.admit(from, Step::Leave(membership), self.now, mailbox)
            }
            Message::Recount(channel) => self.owner.recount(&channel, self.now.moment, mailbox),
            Message::Count { feed, count } => self.feeds.set_count(feed, count),
            Message::Unlisten { channel } => self.owner.unlisten(from, &channel),
            Message::Restart { feed, backlog } => self.feeds.restart(feed, *backlog),
            Message::Backlog { feed, backlog } => self.feeds.fill(feed, *backlog),
            Message::Event { feed, event, dropped } => self.feeds.append(feed, event, dropped),
            Message::Dropped { feed, dropped } => self.feeds.drop_through(feed, dropped),
            Message::Evict => self.owner.resume_eviction(mailbox),
            Message::Sync => self.owner.admit(from, Step::Sync, self.now, mailbox),
            Message::Synced(stamp) => {
                let before = self.watermark.settled;
                if self.watermark.confirm(stamp) {
                    self.feeds.release_waiting(before);
                }
            }
        }

        None
    }

    /// Does the work that time, or the messages since the last call, have made due.
    pub fn maintain(&mut self) {
        self.owner.maintain(self.log_time(), &mut self.mailbox);

        self.local_members.expire(self.now.moment, &mut self.mailbox);
        self.feeds.close_idle(self.now.moment, &mut self.mailbox);
        if !self.feeds.is_empty() && self.watermark.next_round() <= self.now.moment {
            self.watermark.begin_round(self.now.moment, &mut self.mailbox);
        }
    }

    pub fn next_deadline(&self) -> Moment {
        let sync = if self.feeds.is_empty() { Moment::NEVER } else { self.watermark.next_round() };
        let lingering = self.feeds.next_deadline().min(self.local_members.next_deadline());
        self.owner.next_deadline(self.log_time()).min(lingering).min(sync)
    }

    /// Channels that take up memory on this shard, as their owner or as a listener.
    #[cfg(feature = "internals")]
    pub fn channel_count(&self) -> usize {
        self.owner.channel_count() + self.feeds.len()
    }
}
