//! Which members this shard's connections stand for.
//!
//! An owner only knows which shards hold a member. Joining twice changes nothing there, so no
//! order of joins, refusals and disconnects can put its list out of step.

use std::collections::VecDeque;
use std::time::Duration;

use ahash::AHashMap;

use super::app::Bucket;
use super::channel::Channel;
use super::mailbox::Mailbox;
use super::member::{Member, Membership};
use super::message::Message;
use crate::config::Rate;
use crate::time::Moment;

/// How long a member outlives its poll, so that the next one finds it still there.
const POLL_LINGER: Duration = Duration::from_secs(5);
/// Each join and leave is an event for the whole room, and takes a place in its history. A member
/// that leaves more often than this stays for [`RESTLESS_LINGER`] each time.
const LEAVES: Rate = Rate::new(10, 300);
const RESTLESS_LINGER: Duration = Duration::from_secs(30);
/// The members whose leaves are counted. A new one takes the place of whoever has its slot.
const COUNTED_MEMBERS: usize = 4096;

#[derive(Default)]
pub struct LocalMembers {
    holds: AHashMap<Membership, Hold>,
    lingering: VecDeque<(Moment, Membership)>,
    /// The hash of a member, and the bucket for its leaves.
    leaves: Vec<(u64, Bucket)>,
}

#[derive(Default)]
struct Hold {
    count: u32,
    /// While this is set, an entry in `lingering` holds one of the count.
    lingers_until: Option<Moment>,
}

impl LocalMembers {
    pub fn enter(&mut self, channel: &Channel, member: &Member) -> Membership {
        let membership = Membership { channel: channel.clone(), user: member.id.clone() };
        self.holds.entry(membership.clone()).or_default().count += 1;
        membership
    }

    pub fn leave(&mut self, membership: Membership, now: Moment, mailbox: &mut Mailbox) {
        let is_last = self.holds.get(&membership).is_some_and(|hold| hold.count == 1);
        if is_last && self.is_restless(&membership, now) {
            self.linger(membership, now + RESTLESS_LINGER);
        } else {
            self.release(membership, mailbox);
        }
    }

    pub fn leave_after_poll(&mut self, membership: Membership, now: Moment) {
        self.linger(membership, now + POLL_LINGER);
    }

    /// Counts a leave, and returns whether that is one too many.
    fn is_restless(&mut self, membership: &Membership, now: Moment) -> bool {
        self.leaves.resize_with(COUNTED_MEMBERS, Default::default);
        let hash = self.holds.hasher().hash_one(membership);
        let slot = &mut self.leaves[hash as usize % COUNTED_MEMBERS];
        if slot.0 != hash {
            *slot = (hash, Bucket::default());
        }
        slot.1.take(LEAVES, 1, now).is_refusal()
    }

    fn release(&mut self, membership: Membership, mailbox: &mut Mailbox) {
        let Some(hold) = self.holds.get_mut(&membership) else { return };
        hold.count -= 1;
        if hold.count == 0 {
            self.holds.remove(&membership);
            mailbox.send(mailbox.owner_of(&membership.channel), Message::Leave(membership));
        }
    }

    fn linger(&mut self, membership: Membership, until: Moment) {
        let Some(hold) = self.holds.get_mut(&membership) else { return };
        match &mut hold.lingers_until {
            Some(earlier) => {
                *earlier = until.max(*earlier);
                hold.count -= 1;
            }
            None => {
                hold.lingers_until = Some(until);
                self.enqueue(membership, until);
            }
        }
    }

    fn enqueue(&mut self, membership: Membership, until: Moment) {
        let place = self.lingering.partition_point(|(at, _)| *at <= until);
        self.lingering.insert(place, (until, membership));
    }

    pub(super) fn expire(&mut self, now: Moment, mailbox: &mut Mailbox) {
        while let Some((_, membership)) = self.lingering.pop_front_if(|(at, _)| *at <= now) {
            let Some(hold) = self.holds.get_mut(&membership) else { continue };
            match hold.lingers_until.take() {
                Some(until) if until > now => {
                    hold.lingers_until = Some(until);
                    self.enqueue(membership, until);
                }
                _ => self.release(membership, mailbox),
            }
        }
    }

    pub(super) fn next_deadline(&self) -> Moment {
        self.lingering.front().map_or(Moment::NEVER, |&(at, _)| at)
    }
}
