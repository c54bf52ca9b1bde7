//! An owner whose logs are held by a backend.

use std::time::Duration;

use ahash::AHashSet;

use super::commit::Step;
use super::{OwnedId, Owner};
use crate::broker::backend::{Asker, Command, Extent, Report};
use crate::broker::channel::Channel;
use crate::broker::event::Event;
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, ShardId, Ticket};
use crate::broker::request::{Request, RequestError, Survey};
use crate::broker::stamp::Stamp;
use crate::time::Moment;

/// For one shard.
const MAX_UNANSWERED: usize = 32_768;
/// Pollers come and go all the time, so their number is passed on only this often.
const COUNT_INTERVAL: Duration = Duration::from_millis(100);

#[derive(Default)]
pub struct Mirror {
    pub commands: Vec<Command>,
    unanswered: usize,
    recounted: AHashSet<OwnedId>,
    next_count: Moment,
}

impl Mirror {
    pub fn next_deadline(&self) -> Moment {
        if self.recounted.is_empty() { Moment::NEVER } else { self.next_count }
    }
}

impl Owner {
    pub(super) fn command(&mut self, command: Command) {
        if let Some(mirror) = &mut self.mirror {
            mirror.unanswered +=
                usize::from(matches!(command, Command::Ask(..) | Command::Survey(..)));
            mirror.commands.push(command);
        }
    }

    pub(super) fn forward(&mut self, from: ShardId, step: Step, mailbox: &mut Mailbox) {
        let via = self.shard;
        let asker = |ticket| Asker { via, shard: from, ticket };
        match step {
            Step::Request(ticket, _)
                if self
                    .mirror
                    .as_ref()
                    .is_some_and(|mirror| mirror.unanswered >= MAX_UNANSWERED) =>
            {
                let answer = Err(RequestError::Unavailable(
                    "too many requests are waiting for Redis".into(),
                ));
                mailbox.send(from, Message::Answer { ticket, answer });
            }
            Step::Request(ticket, request) => {
                if let Request::Join { channel, member: Some(member), .. } = &request {
                    let id = self.open(channel);
                    self.channels[id].members.get_or_insert_default().hold(member, from);
                }
                // Whoever has subscribed is then counted by the time they hear of it.
                if !matches!(request, Request::Publish(_)) {
                    self.send_count_of(request.channel());
                }
                self.command(Command::Ask(asker(ticket), request));
            }
            Step::Leave(membership) => {
                if let Some((id, _)) = self.release_member(from, &membership) {
                    self.command(Command::Leave(membership));
                    self.forget_if_unused(id);
                }
            }
            _ => self.command(Command::Sync(asker(Ticket::default()))),
        }
    }

    pub(super) fn forward_survey(&mut self, from: ShardId, ticket: Ticket, survey: Survey) {
        self.command(Command::Survey(Asker { via: self.shard, shard: from, ticket }, survey));
    }

    pub(super) fn note_recount(&mut self, id: OwnedId) {
        self.mirror.iter_mut().for_each(|mirror| _ = mirror.recounted.insert(id));
    }

    pub(super) fn send_counts(&mut self, now: Moment) {
        let Some(mirror) = self.mirror.as_mut().filter(|mirror| mirror.next_deadline() <= now)
        else {
            return;
        };
        mirror.next_count = now + COUNT_INTERVAL;
        std::mem::take(&mut mirror.recounted).into_iter().for_each(|id| self.send_count(id));
    }

    fn send_count_of(&mut self, channel: &Channel) {
        if let Some(id) = self.channels.find(channel.app, &channel.name)
            && self.mirror.as_mut().is_some_and(|mirror| mirror.recounted.remove(&id))
        {
            self.send_count(id);
        }
    }

    fn send_count(&mut self, id: OwnedId) {
        if let Some(owned) = self.channels.get_mut(id) {
            let command = Command::Count(owned.channel.clone(), owned.subscriber_count());
            self.command(command);
        }
    }

    pub fn take_report(&mut self, report: Report, mailbox: &mut Mailbox) {
        match report {
            Report::Answer(Asker { shard, ticket, .. }, answer) => {
                self.mirror.iter_mut().for_each(|mirror| mirror.unanswered -= 1);
                mailbox.send(shard, Message::Answer { ticket, answer });
            }
            Report::Synced(asker, stamp) => mailbox.send(asker.shard, Message::Synced(stamp)),
            Report::Fill { id, .. } | Report::Change { id, .. } | Report::Count(id, _)
                if self.channels.get_mut(id).is_none() => {}
            Report::Fill { id, extent, events } => self.fill(id, extent, events, mailbox),
            Report::Change { id, extent, event } => self.follow(id, extent, event, mailbox),
            Report::Count(id, count) => self.share_count(id, count, mailbox),
        }
    }

    fn fill(&mut self, id: OwnedId, extent: Extent, events: Vec<Event>, mailbox: &mut Mailbox) {
        let owned = &self.channels[id];
        let generation = extent.generation as u32 & 0xff_ffff | 1;
        if owned.generation != generation || owned.log.newest() < extent.dropped {
            self.clear_log(id);
            let owned = &mut self.channels[id];
            owned.log.begin_at(extent.dropped, 0);
            let is_first = std::mem::replace(&mut owned.generation, generation) == 0;
            if is_first {
                events.iter().for_each(|event| self.history.add(event.content.weight()));
                events.iter().for_each(|event| owned.log.push(event.clone()));
            }
            let backlog =
                || Box::new(owned.log.backlog(Stamp::ZERO, owned.log.newest(), generation));
            owned.tell_listeners(mailbox, |feed| Message::Restart { feed, backlog: backlog() });
        }
        for event in events {
            self.follow(id, extent, Some(event), mailbox);
        }
        self.follow(id, extent, None, mailbox);
    }

    fn follow(&mut self, id: OwnedId, extent: Extent, event: Option<Event>, mailbox: &mut Mailbox) {
        let owned = &mut self.channels[id];
        let event = event.filter(|event| event.stamp > owned.log.newest());
        if let Some(event) = &event {
            self.history.add(event.content.weight());
            owned.log.push(event.clone());
        }
        let before = owned.log.dropped();
        while owned.log.oldest().is_some_and(|oldest| oldest <= extent.dropped) {
            self.history.subtract(owned.log.drop_oldest());
        }
        let dropped = owned.log.dropped();
        match event {
            Some(event) => owned.tell_listeners(mailbox, |feed| Message::Event {
                feed,
                event: event.clone(),
                dropped,
            }),
            None if dropped > before => {
                owned.tell_listeners(mailbox, |feed| Message::Dropped { feed, dropped })
            }
            None => {}
        }
        if std::mem::replace(&mut owned.retention.ttl, extent.ttl) != extent.ttl
            || owned.index_keys.is_none()
        {
            self.reindex(id);
        }
    }

    pub(super) fn clear_log(&mut self, id: OwnedId) {
        while self.channels[id].log.len() > 0 {
            self.history.subtract(self.channels[id].log.drop_oldest());
        }
        self.reindex(id);
    }
}
