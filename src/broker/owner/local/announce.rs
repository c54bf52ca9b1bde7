//! Webhooks and subscription counts: what is said about a channel, and when.

use std::cmp::Reverse;
use std::sync::Arc;

use super::state::{Local, Reminder};
use crate::broker::app::Hook;
use crate::broker::ids::OwnedId;
use crate::broker::mailbox::Mailbox;
use crate::broker::owner::channels::Announced;
use crate::broker::owner::sequencer::Sequencer;
use crate::broker::policy::{COUNT_INTERVAL, DEPARTURE_GRACE, EAGER_COUNT, MISS_INTERVAL};
use crate::time::Moment;

impl Local {
    pub(super) fn announce_occupancy(&mut self, id: OwnedId) {
        let is_occupied = self.channels[id].is_in_use();
        if let Some(announced) = self.announced_to_hooks(id)
            && announced.is_occupied != is_occupied
        {
            announced.is_occupied = is_occupied;
            self.raise(id, if is_occupied { &Hook::Occupied } else { &Hook::Vacated });
        }
    }

    pub(super) fn announce_arrival(&mut self, id: OwnedId, user: &Arc<str>) {
        let Some(announced) = self.announced_to_hooks(id) else { return };
        let is_back_in_time = announced.departed.remove(user).is_some();
        if !is_back_in_time {
            self.raise(id, &Hook::MemberAdded(user.clone()));
        }
    }

    pub(super) fn announce_departure(&mut self, id: OwnedId, user: &Arc<str>, now: Moment) {
        if let Some(announced) = self.announced_to_hooks(id) {
            let due = now + DEPARTURE_GRACE;
            announced.departed.insert(user.clone(), due);
            self.reminders.push(Reverse((due, id, Reminder::Departure(user.clone()))));
        }
    }

    /// Misses that come together are announced once.
    pub(super) fn announce_miss(&mut self, id: OwnedId, now: Moment) {
        if let Some(announced) = self.announced_to_hooks(id)
            && announced.next_miss <= now
        {
            announced.next_miss = now + MISS_INTERVAL;
            self.raise(id, &Hook::CacheMiss);
        }
    }

    pub(super) fn announce_count(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox) {
        let owned = &mut self.channels[id];
        let count = owned.subscriber_count();
        let announced = owned.announced.get_or_insert_default();
        if count == announced.count {
            return;
        }
        if count > EAGER_COUNT && announced.next_count > now {
            if !announced.is_count_due {
                announced.is_count_due = true;
                self.reminders.push(Reverse((announced.next_count, id, Reminder::Count)));
            }
            return;
        }

        announced.next_count = now + COUNT_INTERVAL;
        owned.announce_count(count, mailbox);
        self.raise(id, &Hook::SubscriptionCount(count));
    }

    pub(super) fn remind(&mut self, now: Moment, mailbox: &mut Mailbox) {
        while self.next_reminder() <= now
            && let Some(Reverse((due, id, reminder))) = self.reminders.pop()
        {
            if !self.channels.contains(id) {
                continue;
            }
            let Some(announced) = &mut self.channels[id].announced else { continue };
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
        if self.channels.app_of(id).hooks.is_empty() {
            return None;
        }
        Some(self.channels[id].announced.get_or_insert_default())
    }

    fn raise(&self, id: OwnedId, hook: &Hook) {
        self.channels.app_of(id).hooks.raise(&self.channels[id].channel, hook);
    }
}
