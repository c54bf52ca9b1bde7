//! What a session may ask of the broker, each with the permit that it takes.

use super::caller::PublishPermit;
use super::pass::SubscribePermit;
use crate::broker::{
    AppId, Aspect, Channel, ConnectionId, Draft, Frontend, Member, Membership, Reader, Request,
    ShardId, Stamp, Start, Subject, Subscription, Survey, Ticket,
};
use crate::session::context::Context;

/// Requests that have passed the gate, and wait to be sent together.
#[derive(Default)]
pub struct HeldRequests(Vec<(Ticket, Request)>);

impl HeldRequests {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Orders those from `start` on so that each owner is visited once.
    pub fn group_by_owner(&mut self, start: usize, broker: &Frontend) {
        self.0[start..].sort_by_key(|(_, request)| broker.owner_of(request.channel()).index());
    }
}

/// The answers to all requests made in one call of a session come back together, in order, and no
/// input is read until then.
impl Context<'_> {
    pub fn subscribe<'r, T>(
        &mut self,
        reader: &'r mut Reader<T>,
        permit: &SubscribePermit,
        start: Start,
        extra: T,
    ) -> &'r mut Subscription<T> {
        let channel = (permit.app, permit.name());
        reader.subscribe(self.authority, self.broker, self.id, channel, start, extra)
    }

    /// Asks for the channel's position and retained event, and makes `member` one of its members.
    #[must_use]
    pub fn join<T>(
        &mut self,
        subscription: &Subscription<T>,
        member: Option<Member>,
        wants_members: bool,
    ) -> Option<Membership> {
        let channel = self.broker.feeds()[subscription.feed].channel.clone();
        let hold = |member| self.broker.hold_member(self.authority, &channel, member);
        let membership = member.as_ref().map(hold);
        self.ask(Request::Join { channel, member, wants_members });
        membership
    }

    /// Asks what [`Self::join`] does, for a subscriber that is there already.
    pub fn rejoin<T>(&mut self, subscription: &Subscription<T>, wants_members: bool) {
        _ = self.join(subscription, None, wants_members);
    }

    /// Marks a page of the untaken messages in `(after, through]` as taken, and asks for them.
    pub fn take<T>(&mut self, subscription: &Subscription<T>, after: Stamp, through: Stamp) {
        let channel = self.broker.feeds()[subscription.feed].channel.clone();
        self.ask(Request::Take { channel, after, through });
    }

    pub fn publish(&mut self, permit: PublishPermit, draft: Box<Draft>) {
        assert_eq!(permit.app, draft.channel.app, "a permit is for one app");
        self.ask(Request::Publish(draft));
    }

    pub fn inspect(&mut self, channel: Channel, aspect: Aspect) {
        self.ask(Request::Inspect(channel, aspect));
    }

    /// Each shard gives one answer.
    pub fn survey(&mut self, app: AppId, subject: &Subject) {
        let survey = Survey { app, subject: subject.clone() };
        self.broker.survey(&survey, || next_ticket(self.id, self.unanswered));
    }

    /// Has them stamped in their order, and behind all that `via` has been sent.
    pub fn send_in_order(&mut self, via: ShardId, requests: HeldRequests) {
        if !requests.0.is_empty() {
            self.broker.ask_in_order(self.authority, via, requests.0);
        }
    }

    pub(super) fn ask(&mut self, request: Request) {
        let ticket = next_ticket(self.id, self.unanswered);
        self.last_owner = Some(self.broker.owner_of(request.channel()));
        match &mut self.held_requests {
            Some(held) => held.0.push((ticket, request)),
            None => self.broker.ask(self.authority, ticket, request),
        }
    }
}

fn next_ticket(connection: ConnectionId, unanswered: &mut u32) -> Ticket {
    *unanswered += 1;
    Ticket { connection, part: *unanswered - 1 }
}
