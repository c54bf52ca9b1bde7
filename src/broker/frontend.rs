//! The half of a shard's broker that serves its own connections. A dialect sees nothing else.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::app::App;
use super::authority::Authority;
use super::channel::Channel;
use super::event::{Content, SubscriberId};
use super::feed::Feeds;
use super::ids::{ConnectionId, ShardId};
use super::mailbox::Mailbox;
use super::member::{Member, Membership};
use super::message::{Message, Payload, Synced, Ticket};
use super::meter::Meter;
use super::node::Node;
use super::presence::LocalMembers;
use super::request::{Draft, Request, Survey};
use super::stamp::Stamp;
use super::watermark::Watermark;
use crate::time::{Moment, Now};

pub struct Frontend {
    pub(super) node: Arc<Node>,
    pub(super) feeds: Feeds,
    pub(super) mailbox: Mailbox,
    pub(super) watermark: Watermark,
    pub(super) now: Now,
    /// The requests and subscriptions made since the count was last taken.
    pub(super) operations: usize,
    members: LocalMembers,
    subscriber_ids_made: u64,
}

impl Frontend {
    pub(super) fn new(node: Arc<Node>, shard: ShardId, feeds: Feeds, now: Now) -> Self {
        Self {
            feeds,
            mailbox: Mailbox::new(shard, node.shard_count),
            watermark: Watermark::default(),
            now,
            members: LocalMembers::default(),
            operations: 0,
            subscriber_ids_made: 0,
            node,
        }
    }

    pub fn shard(&self) -> ShardId {
        self.mailbox.shard()
    }

    pub fn feeds(&self) -> &Feeds {
        &self.feeds
    }

    pub fn meter(&self) -> &Meter {
        &self.node.health.meters[self.shard().index()]
    }

    /// The time by the clock that makes the stamps.
    pub fn log_time(&self) -> Now {
        let offset = self.node.health.clock_offset.load(Relaxed);
        Now { unix_micros: self.now.unix_micros.saturating_add_signed(offset), ..self.now }
    }

    /// Sends a request to its channel's owner. The answer comes back with the ticket.
    pub fn ask(&mut self, _: Authority, ticket: Ticket, request: Request) {
        self.operations += 1;
        let owner = self.mailbox.owner_of(request.channel());
        self.mailbox.send(owner, Message::Ask { ticket, request });
    }

    /// Sends requests that are to be stamped in this order, and behind all that `via` has been sent.
    pub fn ask_in_order(&mut self, _: Authority, via: ShardId, requests: Vec<(Ticket, Request)>) {
        self.operations += requests.len();
        let requests = Box::new(requests.into_iter());
        self.mailbox.send(via, Message::AskInOrder { asker: self.shard(), requests });
    }

    pub fn owner_of(&self, channel: &Channel) -> ShardId {
        self.mailbox.owner_of(channel)
    }

    /// Publishes to one of the app's lifecycle channels. A reload may have taken that role from it.
    pub fn announce(&mut self, app: &App, channel: &str, content: Content) {
        if app.lifecycle_channels.iter().any(|name| name == channel) {
            let draft = Draft::new(app, channel, Arc::new(content));
            self.ask(Authority(()), Ticket::default(), Request::Publish(draft));
        }
    }

    /// Asks every owner, each with a ticket of its own.
    pub fn survey(&mut self, survey: &Survey, mut next_ticket: impl FnMut() -> Ticket) {
        for shard in self.mailbox.all_shards() {
            let message = Message::Survey { ticket: next_ticket(), survey: survey.clone() };
            self.mailbox.send(shard, message);
        }
    }

    pub fn send_opaque(&mut self, shard: ShardId, payload: Payload) {
        self.mailbox.send(shard, Message::Opaque(payload));
    }

    /// Spreads names over the shards in a way that clients cannot predict.
    pub fn shard_for_name(&self, name: &str) -> ShardId {
        ShardId((self.node.scatter(name.as_bytes()) % self.node.shard_count as u64) as u16)
    }

    /// Signatures are bound to such an id, so ids are scattered over 64 bits and do not recur
    /// after a restart.
    pub fn new_subscriber_id(&mut self) -> SubscriberId {
        self.subscriber_ids_made += 1;
        let serial = self.subscriber_ids_made << u16::BITS | u64::from(self.shard().0);
        SubscriberId(self.node.scatter(&serial.to_le_bytes()))
    }

    /// Counts a connection for a member. The owner hears of it from a [`Request::Join`].
    pub fn hold_member(&mut self, _: Authority, channel: &Channel, member: &Member) -> Membership {
        self.members.enter(channel, member)
    }

    pub fn release_member(&mut self, membership: Membership) {
        self.members.leave(membership, &self.node.leaves, self.now.moment, &mut self.mailbox);
    }

    /// Keeps the member for a moment, so that its next poll finds it still there.
    pub fn release_member_after_poll(&mut self, membership: Membership) {
        self.members.leave_after_poll(membership, self.now.moment);
    }

    /// Whether a client that resumes from `position` can follow the members by joins and leaves.
    pub fn has_members_since(&self, position: Stamp) -> bool {
        self.node.timeline.has_members_since(position)
    }

    /// Has a connection visited once the watermark has moved.
    pub(super) fn await_watermark(&mut self, connection: ConnectionId) {
        self.feeds.add_waiting(connection, self.watermark.settled);
        self.watermark.hurry();
    }

    pub(super) fn confirm_watermark(&mut self, synced: Synced) {
        let before = self.watermark.settled;
        if self.watermark.confirm(synced) {
            self.feeds.release_waiting(before);
        }
    }

    pub(super) fn maintain(&mut self) {
        let now = self.now.moment;
        self.members.expire(now, &mut self.mailbox);
        self.feeds.close_idle(now, &mut self.mailbox);
        self.feeds.report_lag(&mut self.mailbox);
        if self.next_watermark_round() <= now {
            self.watermark.begin_round(now, &mut self.mailbox);
        }
    }

    pub(super) fn next_deadline(&self) -> Moment {
        let lingering = self.feeds.next_deadline().min(self.members.next_deadline());
        lingering.min(self.next_watermark_round())
    }

    pub(super) fn update_meter(&mut self) {
        let now = self.log_time();
        let meter = &self.node.health.meters[self.mailbox.shard().index()];
        meter.deliveries.add(self.feeds.deliveries.take());
        meter.gaps.add(self.feeds.gaps.take());
        meter.feeds.set(self.feeds.len());
        for stamp in self.feeds.delivered.drain(..) {
            meter.observe_latency(now.unix_micros.saturating_sub(stamp.0));
        }
    }

    fn next_watermark_round(&self) -> Moment {
        if self.feeds.is_empty() { Moment::NEVER } else { self.watermark.next_round() }
    }
}
