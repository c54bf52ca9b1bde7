//! Fills each master's pipeline from its slots.

use std::time::Instant;

use redis::{Cmd, cmd};

use super::Dispatcher;
use crate::broker::policy::PAGE_BYTES;
use crate::broker::{Aspect, Channel, Request};
use crate::store::redis::call::{Calls, Room, Work};
use crate::store::redis::link::{Expected, Link};
use crate::store::redis::script::WATCHED_TTL;
use crate::store::redis::slot::{Ask, Chore, Slot, Watch};

/// A slot sends this many of each kind of work, and then the next slot has its turn.
const TURN: usize = 32;
/// Most reads find little. One that finds more goes on with pages of the full size.
const FIRST_PAGE_BYTES: usize = 16 * 1024;
/// What a join is taken to return besides its members: a retained event, and those who join meanwhile.
const JOIN_BYTES: usize = 16 * 1024;

/// Those who join a larger room together share one list of its members, which is asked for afterwards.
const SHARED_ROSTER_BYTES: usize = 4096;

impl Dispatcher<'_> {
    pub(super) fn send(&mut self) {
        let revision = self.cx.shards.revision();
        let is_undecided = self.is_choosing() && !self.connecting.is_empty();
        let is_paused = is_undecided
            || self.cx.sentinels.is_failing_over()
            || !self.cx.peers.borrow().has_tried_lease;
        for (server, link) in self.servers.iter_mut().map(|server| &mut server.link).enumerate() {
            let Some(link) = link else { continue };
            let identity = link.identity.clone();
            let may_send = !is_paused && link.is_trusted();
            while may_send
                && link.has_room()
                && let Some(index) = link.scheduled.pop_front()
            {
                let Some(slot) =
                    self.slots.get_mut(index).filter(|slot| slot.master == Some(server))
                else {
                    continue;
                };
                slot.is_scheduled = false;
                if !slot.has_work() && !slot.wants_attestation {
                    continue;
                }
                let calls = Calls {
                    cx: self.cx,
                    revision: &revision,
                    server: &identity,
                    keys: self.cx.keys.of_slot(index),
                    evidence: slot.evidence,
                    is_steady: slot.available_since.elapsed() > WATCHED_TTL,
                };
                let elsewhere = self.retained_bytes - slot.retained_bytes;
                let retained_limit = revision.settings.history.retained.0.saturating_sub(elsewhere);
                Turn { calls, link, slot, index, retained_limit }.take();
            }
            link.flush();
        }
    }
}

struct Turn<'a> {
    calls: Calls<'a>,
    link: &'a mut Link,
    slot: &'a mut Slot,
    index: usize,
    retained_limit: usize,
}

impl Turn<'_> {
    fn take(mut self) {
        self.attest_if_due();
        if !self.slot.is_proven {
            return;
        }
        for ask in self.slot.bounced.drain(..).rev() {
            self.slot.asks.push_front(ask);
        }
        self.repeat(|slot| slot.chores.pop_front(), Self::send_chore);
        self.repeat(|slot| slot.asks.pop_front(), Self::send_ask);
        self.repeat(|slot| slot.unread.pop_front(), |turn, channel| turn.read_if_due(&channel));
        if self.slot.has_work() {
            self.slot.is_scheduled = true;
            self.link.scheduled.push_back(self.index);
        }
    }

    /// The first of each kind goes even if the others have used up the room, so none is starved.
    fn repeat<T>(&mut self, next: impl Fn(&mut Slot) -> Option<T>, send: impl Fn(&mut Self, T)) {
        for _ in 0..TURN {
            let Some(item) = next(self.slot) else { return };
            send(self, item);
            if !self.link.has_room() {
                return;
            }
        }
    }

    /// A slot that is blocked waits for all its replies first, since they add to the evidence.
    fn attest_if_due(&mut self) {
        let slot = &mut *self.slot;
        let now = Instant::now();
        let is_time = slot.trouble.as_ref().is_none_or(|trouble| trouble.retry_at <= now);
        let is_due =
            if slot.is_proven { slot.wants_attestation } else { slot.under_way == 0 && is_time };
        if is_due && !slot.is_attesting {
            slot.wants_attestation = false;
            slot.is_attesting = true;
            let call = self.calls.attest(slot.has_work() || !slot.watches.is_empty());
            self.send(&call, Expected::Attestation(self.index, now), 0);
        }
    }

    fn send(&mut self, command: &Cmd, expected: Expected, reply_bytes: usize) {
        self.slot.under_way += 1;
        self.link.send(command, expected, reply_bytes);
    }

    /// Subscribing before reading leaves no moment in which an event could slip by.
    fn read_if_due(&mut self, channel: &Channel) {
        let watch = self.slot.watches.get_mut(channel);
        let Some(watch) = watch.filter(|watch| watch.is_due_for_read()) else { return };
        let cx = self.calls.cx;
        watch.wants_read = false;
        watch.is_reading = true;
        watch.is_count_unsent = false;
        if !std::mem::replace(&mut watch.has_entered, true) {
            cx.registry.add(cx.label(channel));
        }
        let (generation, seen) = watch.follower.position();
        let bytes = if watch.has_more { PAGE_BYTES } else { FIRST_PAGE_BYTES };
        let call =
            self.calls.on_channel("watch", channel, (watch.subscribers, generation, seen.0, bytes));
        let page = Expected::Page(self.index, channel.clone(), watch.follower.id);
        if !std::mem::replace(&mut watch.is_subscribed, true) {
            let expected = Expected::Subscription(self.index, channel.clone());
            self.send(cmd("SSUBSCRIBE").arg(cx.keys.topic(&cx.label(channel))), expected, 0);
        }
        // A page ends with the event that crosses its limit.
        self.send(&call, page, bytes + self.calls.revision.settings.limits.data.0);
    }

    fn send_chore(&mut self, chore: Chore) {
        let calls = &self.calls;
        let channel = chore.channel();
        let call = match (&chore, self.slot.watches.get_mut(channel)) {
            (Chore::Count(_), Some(watch)) if watch.is_count_unsent => {
                watch.is_count_unsent = false;
                calls.on_channel("count", channel, watch.subscribers)
            }
            (Chore::Leave(membership), Some(watch))
                if watch.members.get(&membership.user).is_some_and(|joined| joined.is_sent) =>
            {
                return;
            }
            (Chore::Leave(membership), _) => calls.on_channel("leave", channel, &*membership.user),
            (Chore::Restore(_), Some(watch)) => {
                let sent = watch.members.values().filter(|joined| joined.is_sent);
                calls.restore(channel, sent.map(|joined| &joined.member))
            }
            // The channel is in use again, and its new watch takes the old one's place in the room.
            (Chore::Unwatch(_), Some(watch)) => return watch.has_entered = true,
            (Chore::Unwatch(_), None) => {
                self.link.unsubscribe(calls.cx.keys.topic(&calls.cx.label(channel)));
                calls.on_channel("unwatch", channel, &calls.cx.id)
            }
            (Chore::Tidy(_), _) => calls.on_channel("tidy", channel, None::<u8>),
            (Chore::Count(_) | Chore::Restore(_), _) => return,
        };
        self.send(&call, Expected::Chore(self.index, chore), 0);
    }

    fn send_ask(&mut self, mut ask: Ask) {
        let mut reply_bytes = 0;
        if let Work::Request(request) = &mut ask.work {
            self.read_if_due(request.channel());
            if !matches!(request, Request::Publish(_)) {
                // Whoever has subscribed is then counted by the time they hear of it.
                self.send_chore(Chore::Count(request.channel().clone()));
            }
            let watch = self.slot.watches.get_mut(request.channel());
            reply_bytes = size_of_reply(request, watch.as_deref());
            if let Request::Join { member, wants_members, .. } = request {
                if *wants_members
                    && watch.as_ref().is_some_and(|watch| watch.roster_bytes > SHARED_ROSTER_BYTES)
                {
                    *wants_members = false;
                    ask.shares_roster = true;
                    reply_bytes = JOIN_BYTES;
                }
                // A member whose connection has gone while this waited would never leave.
                let joined = watch
                    .zip(member.as_ref())
                    .and_then(|(watch, it)| watch.members.get_mut(&it.id));
                match joined {
                    Some(joined) => joined.is_sent = true,
                    None => *member = None,
                }
            }
        }
        let room =
            if ask.has_met_full_server { Room::None } else { Room::UpTo(self.retained_limit) };
        let call = self.calls.work(&ask.work, room);
        self.send(&call, Expected::Answer(self.index, ask), reply_bytes);
    }
}

fn size_of_reply(request: &Request, watch: Option<&Watch>) -> usize {
    let roster_bytes = watch.map_or(0, |watch| watch.roster_bytes);
    match request {
        // The publisher's own node may be among those that the event is announced to.
        Request::Publish(draft) => draft.content.weight(),
        Request::Join { wants_members: true, .. } => JOIN_BYTES + roster_bytes,
        Request::Join { .. } | Request::Inspect(_, Aspect::Summary | Aspect::Position) => {
            JOIN_BYTES
        }
        Request::Inspect(..) | Request::Take { .. } => PAGE_BYTES.max(roster_bytes),
    }
}
