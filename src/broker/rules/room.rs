//! Presence, webhooks and subscription counts: what is said about a channel, and when.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::members::MemberList;
use crate::broker::app::{App, Hook, member_quota};
use crate::broker::channel::is_internal;
use crate::broker::event::{Content, Kind};
use crate::broker::member::Member;
use crate::broker::policy::{COUNT_INTERVAL, DEPARTURE_GRACE, EAGER_COUNT, MISS_INTERVAL};
use crate::broker::request::RequestError;
use crate::time::Moment;

/// One step announces at most this many departures, and leaves the rest due.
const MAX_DEPARTURES_AT_ONCE: usize = 256;

/// Who is in a channel, and what has been said about that. A holder is a shard or a node that has
/// connections of a member.
#[derive(Clone)]
pub struct Room<Holder> {
    pub members: MemberList<Holder>,
    pub announced: Announced,
    /// Members whose departure is not announced yet, and when it will be.
    departing: BTreeMap<Arc<str>, Moment>,
    departures: BTreeSet<(Moment, Arc<str>)>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Announced {
    pub is_occupied: bool,
    /// The number of subscribers as it was last announced.
    pub count: u32,
    /// The number as it is now.
    pub subscribers: u32,
    pub next_count: Moment,
    pub next_miss: Moment,
}

/// All that a room knows of one user, for a backend that stores each by itself.
#[derive(Debug, PartialEq, Eq)]
pub enum Attendance<Holder> {
    Present { info: Arc<str>, holders: Vec<Holder> },
    Departing(Moment),
    Absent,
}

pub enum RoomStep<'a, Holder> {
    Join(&'a Member, Holder),
    /// The holder's last connection for this user has gone.
    Leave(&'a str, Holder),
    /// A new subscriber of a cache channel has found no event.
    Miss,
    Count(u32),
    /// Only the time or the listeners have changed.
    Tidy,
}

/// What the rules need to know besides the room.
#[derive(Clone, Copy)]
pub struct RoomContext {
    pub now: Moment,
    pub is_listened_to: bool,
    pub has_hooks: bool,
    pub quota: Option<usize>,
}

/// What the caller has to do after a step.
pub enum Effect {
    Append(Arc<Content>),
    Raise(Hook),
    TellCount(u32),
}

impl RoomContext {
    pub fn new(app: &App, name: &str, is_listened_to: bool, now: Moment) -> Self {
        let has_hooks = !app.hooks.is_empty() && !is_internal(name);
        Self { now, is_listened_to, has_hooks, quota: member_quota(app, name) }
    }
}

impl<Holder> Default for Room<Holder> {
    fn default() -> Self {
        Self {
            members: MemberList::default(),
            announced: Announced::default(),
            departing: BTreeMap::new(),
            departures: BTreeSet::new(),
        }
    }
}

impl Announced {
    pub fn next_deadline(&self) -> Moment {
        if self.subscribers == self.count { Moment::NEVER } else { self.next_count }
    }
}

impl<Holder: Copy + PartialEq> Room<Holder> {
    /// Takes the room to its next state. A step that is refused changes nothing.
    pub fn apply(
        &mut self,
        step: RoomStep<Holder>,
        context: RoomContext,
        effects: &mut Vec<Effect>,
    ) -> Result<(), RequestError> {
        match step {
            RoomStep::Join(member, holder) => self.join(member, holder, context, effects)?,
            RoomStep::Leave(user, holder) => self.leave(user, holder, context, effects),
            RoomStep::Miss => self.announce_miss(context, effects),
            RoomStep::Count(subscribers) => self.announced.subscribers = subscribers,
            RoomStep::Tidy => self.announce_departures(context.now, effects),
        }
        self.announce_count(context.now, effects);
        self.announce_occupancy(context, effects);
        Ok(())
    }

    /// When [`RoomStep::Tidy`] will have something to say.
    pub fn next_deadline(&self) -> Moment {
        self.next_departure().min(self.announced.next_deadline())
    }

    pub fn next_departure(&self) -> Moment {
        self.departures.first().map_or(Moment::NEVER, |(due, _)| *due)
    }

    /// Returns whether it has members, or some whose departure is still to be announced.
    pub fn is_attended(&self) -> bool {
        !self.members.is_empty() || !self.departing.is_empty()
    }

    pub fn attendance(&self, user: &str) -> Attendance<Holder> {
        if let Some(held) = self.members.get(user) {
            let info = held.member.info.clone();
            return Attendance::Present { info, holders: held.holders.to_vec() };
        }
        self.departing.get(user).map_or(Attendance::Absent, |due| Attendance::Departing(*due))
    }

    /// Takes on what was stored, without announcing anything.
    pub fn restore(&mut self, user: Arc<str>, attendance: Attendance<Holder>) {
        self.members.remove(&user);
        self.cancel_departure(&user);
        match attendance {
            Attendance::Present { info, holders } => {
                let member = Member { id: user, info };
                for holder in holders {
                    self.members.hold(&member, holder);
                }
            }
            Attendance::Departing(due) => self.schedule_departure(user, due),
            Attendance::Absent => {}
        }
    }

    fn join(
        &mut self,
        member: &Member,
        holder: Holder,
        context: RoomContext,
        effects: &mut Vec<Effect>,
    ) -> Result<(), RequestError> {
        if let Some(quota) = context.quota
            && self.members.len() >= quota
            && self.members.get(&member.id).is_none()
        {
            return Err(RequestError::Members(quota));
        }
        if !self.members.hold(member, holder) {
            return Ok(());
        }
        self.announce_occupancy(context, effects);
        effects.push(Effect::Append(Content::about(member, Kind::MemberAdded)));
        let is_back_in_time = self.cancel_departure(&member.id);
        if context.has_hooks && !is_back_in_time {
            effects.push(Effect::Raise(Hook::MemberAdded(member.id.clone())));
        }
        Ok(())
    }

    fn leave(
        &mut self,
        user: &str,
        holder: Holder,
        context: RoomContext,
        effects: &mut Vec<Effect>,
    ) {
        let Some(member) = self.members.release(user, holder) else { return };
        effects.push(Effect::Append(Content::about(&member, Kind::MemberRemoved)));
        if context.has_hooks {
            self.schedule_departure(member.id, context.now + DEPARTURE_GRACE);
        }
    }

    fn schedule_departure(&mut self, user: Arc<str>, due: Moment) {
        self.departing.insert(user.clone(), due);
        self.departures.insert((due, user));
    }

    /// Returns whether there was one.
    fn cancel_departure(&mut self, user: &str) -> bool {
        let Some((user, due)) = self.departing.remove_entry(user) else { return false };
        self.departures.remove(&(due, user))
    }

    fn announce_departures(&mut self, now: Moment, effects: &mut Vec<Effect>) {
        for _ in 0..MAX_DEPARTURES_AT_ONCE {
            let first = self.departures.first().filter(|(due, _)| *due <= now);
            let Some((_, user)) = first.cloned() else { return };
            self.cancel_departure(&user);
            effects.push(Effect::Raise(Hook::MemberRemoved(user)));
        }
    }

    /// Misses that come together are announced once.
    fn announce_miss(&mut self, context: RoomContext, effects: &mut Vec<Effect>) {
        if context.has_hooks && self.announced.next_miss <= context.now {
            self.announced.next_miss = context.now + MISS_INTERVAL;
            effects.push(Effect::Raise(Hook::CacheMiss));
        }
    }

    fn announce_count(&mut self, now: Moment, effects: &mut Vec<Effect>) {
        let announced = &mut self.announced;
        let count = announced.subscribers;
        if count == announced.count || (count > EAGER_COUNT && announced.next_count > now) {
            return;
        }
        announced.count = count;
        announced.next_count = now + COUNT_INTERVAL;
        effects.push(Effect::TellCount(count));
        effects.push(Effect::Raise(Hook::SubscriptionCount(count)));
    }

    fn announce_occupancy(&mut self, context: RoomContext, effects: &mut Vec<Effect>) {
        let is_occupied = context.is_listened_to || self.is_attended();
        if context.has_hooks && self.announced.is_occupied != is_occupied {
            self.announced.is_occupied = is_occupied;
            effects.push(Effect::Raise(if is_occupied { Hook::Occupied } else { Hook::Vacated }));
        }
    }
}
