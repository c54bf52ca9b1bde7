//! Which members this shard's connections stand for.
//!
//! An owner only knows which shards hold a member. Joining twice changes nothing there, so no
//! order of joins, refusals and disconnects can put its list out of step.

use std::collections::VecDeque;
use std::time::Duration;

use ahash::AHashMap;

use super::channel::Channel;
use super::leaves::Leaves;
use super::mailbox::Mailbox;
use super::member::{Member, Membership};
use super::message::Message;
use crate::time::Moment;

/// How long a member outlives its poll, so that the next one finds it still there.
const POLL_LINGER: Duration = Duration::from_secs(5);
/// How long a member stays each time if it leaves too often.
const RESTLESS_LINGER: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct LocalMembers {
    holds: AHashMap<Membership, Hold>,
    lingering: VecDeque<(Moment, Membership)>,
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

    pub fn leave(
        &mut self,
        membership: Membership,
        leaves: &Leaves,
        now: Moment,
        mailbox: &mut Mailbox,
    ) {
        let is_last = self.holds.get(&membership).is_some_and(|hold| hold.count == 1);
        if is_last && leaves.count(&membership, now) {
            self.linger(membership, now + RESTLESS_LINGER);
        } else {
            self.release(membership, mailbox);
        }
    }

    pub fn leave_after_poll(&mut self, membership: Membership, now: Moment) {
        self.linger(membership, now + POLL_LINGER);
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
