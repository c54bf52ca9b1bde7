//! Replies and announcements.

use std::time::Instant;

use redis::{PushKind, ServerError, Value};

use super::Dispatcher;
use crate::broker::{Answer, Channel, OwnedId, Reply, Report, Request, RequestError};
use crate::store::cluster::{Error, Followed};
use crate::store::redis::call::Work;
use crate::store::redis::context::unavailable;
use crate::store::redis::keys::Keys;
use crate::store::redis::link::Expected;
use crate::store::redis::proof::Evidence;
use crate::store::redis::reply::{Announcement, Fields, Returned, Watched};
use crate::store::redis::script::{ABSENT, PROVEN};
use crate::store::redis::slot::{Ask, Chore, Recipient};
use crate::store::redis::socket::{convert, describe};
use crate::store::redis::topology::redirection;

/// With these errors Redis turns a command away before running it, for a cause that will pass.
const BOUNCES: [&str; 12] = [
    "UNPROVEN",
    "MOVED",
    "ASK",
    "TRYAGAIN",
    "CLUSTERDOWN",
    "LOADING",
    "BUSY",
    "READONLY",
    "MASTERDOWN",
    "NOREPLICAS",
    "MISCONF",
    "NOSCRIPT",
];
/// The framing of one member in a reply.
const MEMBER_BYTES: usize = 32;

impl Dispatcher<'_> {
    /// An error ends the link.
    pub(super) fn receive(&mut self, server: usize, value: Value) -> Result<(), Error> {
        let Some(link) = &mut self.servers[server].link else { return Ok(()) };
        match (&value, link.peek()) {
            (Value::Push { kind: PushKind::SSubscribe, .. }, _) => {}
            (Value::Push { kind, data }, next) => {
                let Some(Value::BulkString(topic)) = data.first() else { return Ok(()) };
                let is_asked_for =
                    matches!(next, Some(Expected::Unsubscription(own)) if own.as_bytes() == topic);
                match (kind, data.get(1)) {
                    (PushKind::SMessage, Some(Value::BulkString(bytes))) => {
                        self.follow(server, topic, bytes)
                    }
                    (PushKind::SUnsubscribe, _) if !is_asked_for => {
                        self.lose_subscription(server, topic)
                    }
                    _ => {}
                }
                return Ok(());
            }
            // This answers the `SUNSUBSCRIBE`, and the `ECHO` is still to come.
            (Value::ServerError(error), Some(Expected::Unsubscription(_))) => {
                let is_about_slot = matches!(error.code(), "MOVED" | "CLUSTERDOWN");
                return if is_about_slot { Ok(()) } else { Err(describe(error).into()) };
            }
            _ => {}
        }
        let expected = link.pop().ok_or("it sent a reply too many")?;
        match (expected, value) {
            (Expected::Info(asked_at), value) => {
                self.check_identity(server, asked_at, convert(value)?)?
            }
            (Expected::Slots, value) => self.check_slots(server, value)?,
            (Expected::Time(asker), value) => self.continue_sync(asker, convert(value).ok()),
            (Expected::Errand(reply), value) => {
                let is_unloaded =
                    matches!(&value, Value::ServerError(it) if it.code() == "NOSCRIPT");
                self.cx.peers.borrow_mut().has_tried_lease = true;
                _ = reply.send(value);
                if is_unloaded {
                    self.reload_scripts(server);
                }
            }
            (Expected::Unsubscription(_), _) => {}
            (expected, Value::ServerError(error)) => {
                return self.handle_error(server, expected, &error);
            }
            (expected, value) => self.handle_reply(expected, value),
        }
        Ok(())
    }

    /// Takes back a command that was not run, or whose reply will not come.
    pub(super) fn take_back(&mut self, expected: Expected, was_run: bool) {
        let Some(index) = self.finish(&expected) else {
            if let Expected::Time(asker) = expected {
                self.continue_sync(asker, None);
            }
            return;
        };
        let slot = &mut self.slots[index];
        match expected {
            Expected::Subscription(_, channel) => self.drop_subscription(index, &channel),
            Expected::Page(_, channel, _) | Expected::Chore(_, Chore::Count(channel)) => {
                slot.request_read(&channel)
            }
            Expected::Chore(_, chore) => slot.chores.push_front(chore),
            Expected::Answer(_, ask) if was_run => ask.answer(&self.cx.shards, Err(unavailable())),
            Expected::Answer(_, ask) => slot.bounced.push(ask),
            _ => {}
        }
    }

    /// Notes that a command is no longer under way, and returns its slot if it has one.
    fn finish(&mut self, expected: &Expected) -> Option<usize> {
        let index = expected.slot()?;
        let slot = &mut self.slots[index];
        slot.under_way -= 1;
        match expected {
            Expected::Attestation(..) => slot.is_attesting = false,
            Expected::Page(_, channel, id) => {
                if let Some(watch) =
                    slot.watches.get_mut(channel).filter(|it| it.follower.id == *id)
                {
                    watch.is_reading = false;
                    if watch.wants_read {
                        slot.unread.push_back(channel.clone());
                    }
                }
            }
            _ => {}
        }
        self.schedule(index);
        Some(index)
    }

    fn handle_error(
        &mut self,
        server: usize,
        expected: Expected,
        error: &ServerError,
    ) -> Result<(), Error> {
        let code = error.code();
        let details = error.details().unwrap_or_default();
        // An error from within a script names the place, and what came before it was done.
        let is_from_script = details.contains("user_script");
        if BOUNCES.contains(&code)
            && !is_from_script
            && let Some(slot) = expected.slot()
        {
            self.take_back(expected, false);
            self.block(slot, (code != "UNPROVEN").then_some(code));
            match code {
                "MOVED"
                    if let Some(address) = redirection(details, &self.servers[server].address) =>
                {
                    self.route(slot, &address)
                }
                "NOSCRIPT" => self.reload_scripts(server),
                _ => self.hurry(server),
            }
            return Ok(());
        }
        // Connecting again names all that the ACL lacks.
        if code == "NOPERM" || details.contains("ACL") || details.contains("The user executing") {
            self.take_back(expected, true);
            return Err(describe(error).into());
        }
        let Some(index) = self.finish(&expected) else { return Ok(()) };
        match expected {
            Expected::Answer(_, mut ask) if code == "OOM" && !ask.has_met_full_server => {
                if matches!(&ask.work, Work::Request(Request::Publish(it)) if it.replaces.is_some())
                {
                    ask.has_met_full_server = true;
                    self.slots[index].asks.push_front(ask);
                } else {
                    self.complain(format_args!("Redis is out of memory, so publishes are refused"));
                    let error = RequestError::Unavailable("Redis is out of memory".into());
                    ask.answer(&self.cx.shards, Err(error));
                }
            }
            expected => self.fail(index, expected, &describe(error)),
        }
        Ok(())
    }

    /// Gives up a call that would only fail again, such as one for a key that something else wrote.
    fn fail(&mut self, index: usize, expected: Expected, cause: &str) {
        self.complain(format_args!("a call to Redis has failed: {cause}"));
        match expected {
            Expected::Answer(_, ask) => ask.answer(&self.cx.shards, Err(unavailable())),
            Expected::Attestation(..) => self.block(index, Some("ERR")),
            Expected::Subscription(_, channel) => {
                self.drop_subscription(index, &channel);
                self.block(index, Some("ERR"));
            }
            // Nobody can write to such a channel either, so it has missed nothing.
            Expected::Page(_, channel, _) => {
                self.slots[index].set_behind(&channel, false);
                self.to_refresh.push(channel);
            }
            _ => {}
        }
    }

    fn handle_reply(&mut self, expected: Expected, value: Value) {
        let Some(index) = self.finish(&expected) else { return };
        if let Expected::Answer(_, ask) = expected {
            return match self.read_answer(index, &ask, value) {
                Ok(Ok(_))
                    if ask.shares_roster
                        && let Recipient::Shard(asker) = ask.recipient =>
                {
                    self.slots[index].await_roster(ask.work.channel(), asker)
                }
                Ok(answer) => ask.answer(&self.cx.shards, answer),
                Err(error) => self.fail(index, Expected::Answer(index, ask), &error.to_string()),
            };
        }
        let result = match &expected {
            Expected::Attestation(_, sent_at) => self.take_verdict(index, *sent_at, value),
            Expected::Page(_, channel, id) => self
                .open(index, channel, value)
                .and_then(Returned::into_watched)
                .map(|watched| self.take_page(index, channel, *id, watched)),
            Expected::Chore(_, chore) => self.open(index, chore.channel(), value).map(|returned| {
                // A webhook that is yet to fall due would be forgotten if this node died.
                let is_left = !self.slots[index].watches.contains_key(chore.channel());
                if is_left
                    && returned.tidy_in.is_none()
                    && matches!(chore, Chore::Unwatch(_) | Chore::Tidy(_))
                {
                    self.cx.registry.remove(self.cx.label(chore.channel()));
                }
            }),

            _ => Ok(()),
        };
        if let Err(error) = result {
            self.fail(index, expected, &error.to_string());
        }
    }

    fn take_verdict(&mut self, index: usize, sent_at: Instant, value: Value) -> Result<(), Error> {
        let mut fields = Fields::of(value)?;
        let verdict: u8 = fields.next()?;
        if verdict != PROVEN && verdict != ABSENT {
            self.block(index, None);
            return Ok(());
        }
        let mut next =
            || fields.next::<Option<i64>>().map(|number| number.unwrap_or(0).max(0) as u64);
        let (epoch, sequence, era, retained_bytes) = (next()?, next()?, next()?, next()?);
        self.note_retained(index, retained_bytes as usize);
        let slot = &mut self.slots[index];
        // The slot was blocked after this was sent, and has to be attested anew.
        if slot.wants_attestation && !slot.is_proven {
            return Ok(());
        }
        let before = slot.evidence;
        if epoch != before.epoch {
            slot.evidence = Evidence { epoch, era, ..Evidence::none() };
            // Which nodes hold a member is outside the sequence, so a whole history may have lost that.
            let rooms =
                slot.watches.iter().filter(|(_, watch)| watch.has_had_members && before.epoch != 0);
            slot.chores.extend(rooms.map(|(channel, _)| Chore::Restore(channel.clone())));
        }
        slot.evidence.see(sequence);
        slot.evidence.attested_at = Some(sent_at);
        slot.is_proven = verdict == PROVEN;
        if slot.trouble.take().is_some() {
            slot.available_since = Instant::now();
        }
        if era != before.era && before.era != 0 {
            slot.channels().iter().for_each(|channel| slot.fall_behind(channel));
            self.complain(format_args!(
                "Redis may have lost events, so subscribers are told of a gap"
            ));
        }
        Ok(())
    }

    /// Does what any reply from the script for channels calls for.
    fn open(&mut self, index: usize, channel: &Channel, value: Value) -> Result<Returned, Error> {
        let returned = Returned::read(value)?;
        self.slots[index].evidence.see(returned.sequence);
        self.note_retained(index, returned.retained_bytes);
        for hook in &returned.hooks {
            self.cx.shards.revision().apps[channel.app].hooks.raise(channel, hook);
        }
        if let Some(span) = returned.tidy_in {
            self.tidy_at.insert(channel.clone(), Instant::now() + span);
        }
        Ok(returned)
    }

    fn note_retained(&mut self, index: usize, bytes: usize) {
        self.retained_bytes -= std::mem::replace(&mut self.slots[index].retained_bytes, bytes);
        self.retained_bytes += bytes;
    }

    fn read_answer(&mut self, index: usize, ask: &Ask, value: Value) -> Result<Answer, Error> {
        let channel = ask.work.channel();
        let returned = self.open(index, channel, value)?;
        let slot = &mut self.slots[index];
        // To repeat an earlier request now would put it after this one.
        for overtaken in slot.bounced.extract_if(.., |earlier| earlier.work.channel() == channel) {
            overtaken.answer(&self.cx.shards, Err(unavailable()));
        }
        let Work::Request(request) = &ask.work else { return Ok(Ok(Reply::default())) };
        let revision = self.cx.shards.revision();
        let answer = returned.into_answer(request, &revision)?;
        if let (Ok(reply), Request::Publish(draft), Recipient::Shard(asker)) =
            (&answer, request, &ask.recipient)
        {
            revision.node.note_published(asker.via, channel, reply.stamp, &draft.content);
        }
        if let Ok(Reply { detail: Some(detail), .. }) = &answer
            && let Some((members, watch)) =
                detail.members.as_ref().zip(slot.watches.get_mut(channel))
        {
            watch.roster_bytes =
                members.iter().map(|it| MEMBER_BYTES + it.id.len() + it.info.len()).sum();
        }
        Ok(answer)
    }

    fn take_page(&mut self, index: usize, channel: &Channel, id: OwnedId, watched: Watched) {
        let slot = &mut self.slots[index];
        let Some(watch) = slot.watches.get_mut(channel).filter(|watch| watch.follower.id == id)
        else {
            return;
        };
        let Watched { page, was_known, subscribers } = watched;
        let is_room_in_doubt = watch
            .follower
            .generation()
            .is_some_and(|known| !was_known || known != page.extent.generation);
        if is_room_in_doubt && watch.has_had_members {
            slot.chores.push_back(Chore::Restore(channel.clone()));
        }
        watch.has_more = page.head.is_none();
        if let Some(report) = watch.follower.take_page(page) {
            self.cx.shards.tell_owner(channel, report);
            self.cx.shards.tell_owner(channel, Report::Count(id, subscribers));
        }
        if watch.has_more || !watch.is_subscribed {
            slot.fall_behind(channel);
        } else if !watch.wants_read {
            slot.set_behind(channel, false);
        }
    }

    /// The slot and the channel of a topic, if this server is its master.
    fn locate(&self, server: usize, topic: &[u8]) -> Option<(usize, Channel)> {
        let topic = str::from_utf8(topic).ok()?;
        let index = self.slot_of_key(topic);
        let channel = Keys::channel_of(self.cx.keys.label_in(topic)?, &self.cx.shards.revision())?;
        (self.slots[index].master == Some(server)).then_some((index, channel))
    }

    fn follow(&mut self, server: usize, topic: &[u8], bytes: &[u8]) {
        let Some((index, channel)) = self.locate(server, topic) else { return };
        let slot = &mut self.slots[index];
        let Some(watch) = slot.watches.get_mut(&channel) else { return };
        let followed = match Announcement::read(bytes) {
            Some(Announcement::Count(count)) => {
                Followed::Next(Report::Count(watch.follower.id, count))
            }
            // An event that this node could not bear witness to must not be delivered.
            Some(Announcement::Change(_, Some((epoch, _)))) if epoch != slot.evidence.epoch => {
                Followed::Broken
            }
            Some(Announcement::Change(change, place)) => {
                slot.evidence.see(place.map_or(0, |(_, sequence)| sequence));
                watch.follower.follow(change)
            }
            None => Followed::Broken,
        };
        match followed {
            Followed::Next(report) => self.cx.shards.tell_owner(&channel, report),
            Followed::Known => {}
            // The page that is on its way was made after this announcement.
            Followed::Broken if watch.is_reading => slot.set_behind(&channel, true),
            Followed::Broken => {
                slot.fall_behind(&channel);
                self.schedule(index);
            }
        }
    }

    /// Redis ends the subscriptions of a slot that has moved.
    fn lose_subscription(&mut self, server: usize, topic: &[u8]) {
        if let Some((index, channel)) = self.locate(server, topic) {
            self.drop_subscription(index, &channel);
            self.hurry(server);
        }
    }

    pub(super) fn drop_subscription(&mut self, index: usize, channel: &Channel) {
        let slot = &mut self.slots[index];
        if let Some(watch) = slot.watches.get_mut(channel) {
            watch.is_subscribed = false;
            slot.fall_behind(channel);
            self.schedule(index);
        }
    }
}
