//! Applies the rules of a room, and does what they call for.

use std::cmp::Reverse;

use super::state::Local;
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::owner::sequencer::Sequencer;
use crate::broker::request::RequestError;
use crate::broker::rules::{Effect, RoomContext, RoomStep};
use crate::broker::stamp::Stamp;
use crate::time::Moment;

impl Local {
    /// Takes a member in or out. Its event gets the stamp.
    pub(super) fn change_members(
        &mut self,
        id: OwnedId,
        step: RoomStep<ShardId>,
        stamp: Stamp,
        now: Moment,
        mailbox: &mut Mailbox,
    ) -> Result<(), RequestError> {
        for effect in self.step_room(id, step, now)? {
            match effect {
                Effect::Append(content) => _ = self.channels.append(id, stamp, content, mailbox),
                effect => self.tell(id, effect, mailbox),
            }
        }
        Ok(())
    }

    /// Takes a step that is never refused and adds no event.
    pub(super) fn announce(
        &mut self,
        id: OwnedId,
        step: RoomStep<ShardId>,
        now: Moment,
        mailbox: &mut Mailbox,
    ) {
        let has_hooks = !self.channels.app_of(id).hooks.is_empty();
        let is_silent = !has_hooks && !matches!(step, RoomStep::Count(_));
        if is_silent && self.channels[id].room.is_none() {
            return;
        }
        for effect in self.step_room(id, step, now).unwrap_or_default() {
            self.tell(id, effect, mailbox);
        }
    }

    pub(super) fn remind(&mut self, now: Moment, mailbox: &mut Mailbox) {
        while self.next_reminder() <= now
            && let Some(Reverse((_, id))) = self.reminders.pop()
        {
            if self.channels.contains(id) {
                self.update_usage(id, now, mailbox);
            }
        }
    }

    pub(super) fn next_reminder(&self) -> Moment {
        self.reminders.peek().map_or(Moment::NEVER, |Reverse((due, _))| *due)
    }

    fn step_room(
        &mut self,
        id: OwnedId,
        step: RoomStep<ShardId>,
        now: Moment,
    ) -> Result<Vec<Effect>, RequestError> {
        let owned = &self.channels[id];
        let is_listened_to = !owned.listeners.is_empty();
        let context =
            RoomContext::new(self.channels.app_of(id), &owned.channel.name, is_listened_to, now);
        let room = self.channels[id].room.get_or_insert_default();
        let due_before = room.next_deadline();
        let is_tidying = matches!(step, RoomStep::Tidy);
        let mut effects = Vec::new();
        room.apply(step, context, &mut effects)?;
        let due = room.next_deadline();
        // A deadline that has not moved has its reminder, unless this step was that reminder.
        if due != Moment::NEVER && (due != due_before || (is_tidying && due <= now)) {
            self.reminders.push(Reverse((due, id)));
        }
        Ok(effects)
    }

    fn tell(&self, id: OwnedId, effect: Effect, mailbox: &mut Mailbox) {
        let owned = &self.channels[id];
        match effect {
            Effect::Raise(hook) => self.channels.app_of(id).hooks.raise(&owned.channel, &hook),
            Effect::TellCount(count) => owned.tell_count(count, mailbox),
            Effect::Append(_) => unreachable!("only a change of members adds an event"),
        }
    }
}
