//! Webhooks and subscription counts: what is said about a channel, and when.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;

use super::{OwnedId, Owner};
use crate::broker::app::Hook;
use crate::broker::channel::Channel;
use crate::broker::mailbox::Mailbox;
use crate::broker::message::Message;
use crate::time::Moment;

/// A member that is back within this time causes no webhook at all.
pub const GRACE: Duration = Duration::from_secs(3);
/// Above this many subscribers, their number is announced only at intervals.
const EAGER_COUNT: u32 = 100;
const COUNT_INTERVAL: Duration = Duration::from_secs(5);
const MISS_INTERVAL: Duration = Duration::from_secs(1);

/// What has been said about one channel.
#[derive(Default)]
pub struct Announced {
    is_occupied: bool,
    /// Members whose departure is not announced yet, and when it will be.
    departed: AHashMap<Arc<str>, Moment>,
    count: u32,
    next_count: Moment,
    is_count_due: bool,
    next_miss: Moment,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub enum Reminder {
    Departure(Arc<str>),
    Count,
}

pub type Reminders = BinaryHeap<Reverse<(Moment, OwnedId, Reminder)>>;

impl Announced {
    pub fn has_departures_due(&self) -> bool {
        !self.departed.is_empty()
    }
}

impl Owner {
    pub(super) fn announce_occupancy(&mut self, id: OwnedId) {
        let is_occupied = self.channels[id].is_in_use();
        if let Some(announced) = self.announced_to_hooks(id)
            && std::mem::replace(&mut announced.is_occupied, is_occupied) != is_occupied
        {
            self.raise(id, if is_occupied { &Hook::Occupied } else { &Hook::Vacated });
        }
    }

    pub(super) fn announce_arrival(&mut self, id: OwnedId, user: &Arc<str>) {
        if self.announced_to_hooks(id).is_some_and(|said| said.departed.remove(user).is_none()) {
            self.raise(id, &Hook::MemberAdded(user.clone()));
        }
    }

    pub(super) fn announce_departure(&mut self, id: OwnedId, user: &Arc<str>, now: Moment) {
        if let Some(announced) = self.announced_to_hooks(id) {
            announced.departed.insert(user.clone(), now + GRACE);
            self.reminders.push(Reverse((now + GRACE, id, Reminder::Departure(user.clone()))));
        }
    }

    /// Misses that come together are announced once.
    pub(super) fn announce_miss(&mut self, id: OwnedId, now: Moment) {
        if let Some(announced) = self.announced_to_hooks(id).filter(|said| said.next_miss <= now) {
            announced.next_miss = now + MISS_INTERVAL;
            self.raise(id, &Hook::CacheMiss);
        }
    }

    pub fn recount(&mut self, channel: &Channel, now: Moment, mailbox: &mut Mailbox) {
        match self.channels.find(channel.app, &channel.name) {
            Some(id) if self.mirror.is_some() => self.note_recount(id),
            Some(id) => self.announce_count(id, now, mailbox),
            None => {}
        }
    }

    /// Passes on a count that the backend has announced.
    pub(super) fn share_count(&mut self, id: OwnedId, count: u32, mailbox: &mut Mailbox) {
        if self.announced_count(id).unwrap_or(0) != count {
            let owned = &mut self.channels[id];
            owned.announced.get_or_insert_default().count = count;
            owned.tell_listeners(mailbox, |feed| Message::Count { feed, count });
        }
    }

    fn announce_count(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox) {
        let owned = &mut self.channels[id];
        let count = owned.subscriber_count();
        let announced = owned.announced.get_or_insert_default();
        if count == announced.count {
            return;
        }
        if count > EAGER_COUNT && announced.next_count > now {
            if !std::mem::replace(&mut announced.is_count_due, true) {
                self.reminders.push(Reverse((announced.next_count, id, Reminder::Count)));
            }
            return;
        }
        announced.count = count;
        announced.next_count = now + COUNT_INTERVAL;
        owned.tell_listeners(mailbox, |feed| Message::Count { feed, count });
        self.raise(id, &Hook::SubscriptionCount(count));
    }

    /// The count that a new listener has missed.
    pub(super) fn announced_count(&self, id: OwnedId) -> Option<u32> {
        self.channels[id].announced.as_ref().map(|said| said.count).filter(|&count| count > 0)
    }

    pub(super) fn remind(&mut self, now: Moment, mailbox: &mut Mailbox) {
        while self.next_reminder() <= now
            && let Some(Reverse((due, id, reminder))) = self.reminders.pop()
        {
            let owned = self.channels.get_mut(id);
            let Some(announced) = owned.and_then(|owned| owned.announced.as_mut()) else {
                continue;
            };
            match reminder {
                Reminder::Count => {
                    announced.is_count_due = false;
                    self.announce_count(id, now, mailbox);
                }
                Reminder::Departure(user) if announced.departed.get(&user) == Some(&due) => {
                    announced.departed.remove(&user);
                    self.raise(id, &Hook::MemberRemoved(user));
                    self.update_usage(id);
                }
                Reminder::Departure(_) => {}
            }
        }
    }

    pub(super) fn next_reminder(&self) -> Moment {
        self.reminders.peek().map_or(Moment::NEVER, |Reverse((due, ..))| *due)
    }

    fn announced_to_hooks(&mut self, id: OwnedId) -> Option<&mut Announced> {
        let owned = &mut self.channels[id];
        // With a backend, that decides what is announced.
        let has_hooks =
            self.mirror.is_none() && !self.shared.apps[owned.channel.app].hooks.is_empty();
        has_hooks.then(|| &mut **owned.announced.get_or_insert_default())
    }

    fn raise(&self, id: OwnedId, hook: &Hook) {
        let channel = &self.channels[id].channel;
        self.shared.apps[channel.app].hooks.raise(channel, hook);
    }
}
