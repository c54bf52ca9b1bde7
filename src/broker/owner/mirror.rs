//! The sequencer of a node in a cluster. A backend orders the channels, and this mirrors the logs
//! that the node uses.

use std::time::Duration;

use ahash::AHashSet;

use super::channels::Channels;
use super::sequencer::{Sequencer, Step};
use crate::broker::app::Retention;
use crate::broker::backend::{Asker, Command, Extent, Report};
use crate::broker::channel::Channel;
use crate::broker::event::Event;
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, Ticket};
use crate::broker::request::{Reply, Request, RequestError, Survey};
use crate::broker::stamp::{GenerationStart, Stamp};
use crate::time::{Moment, Now};

/// A shard refuses further requests while this many wait for the backend.
const MAX_UNANSWERED: usize = 32_768;
/// Pollers come and go all the time, so their number is passed on only this often.
const COUNT_INTERVAL: Duration = Duration::from_millis(100);

pub struct Mirror {
    channels: Channels,
    commands: Vec<Command>,
    unanswered: usize,
    /// The channels whose number of subscribers the backend has yet to hear.
    recounted: AHashSet<OwnedId>,
    next_count: Moment,
}

impl Mirror {
    pub fn new(channels: Channels) -> Self {
        Self {
            channels,
            commands: Vec::new(),
            unanswered: 0,
            recounted: AHashSet::new(),
            next_count: Moment(0),
        }
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        std::mem::take(&mut self.commands)
    }

    pub fn handle_report(&mut self, report: Report, mailbox: &mut Mailbox) {
        match report {
            Report::Answer(Asker { shard, ticket, published_to, .. }, answer) => {
                self.unanswered =
                    self.unanswered.checked_sub(1).expect("each request has one answer");
                let message = Message::Answer { ticket, answer };
                match published_to {
                    Some(digest) => mailbox.send_unless_lagging(shard, digest, message),
                    None => mailbox.send(shard, message),
                }
            }
            Report::Synced(asker, synced) => mailbox.send(asker.shard, Message::Synced(synced)),
            // The channel was forgotten while the report was on its way.
            Report::Fill { id, .. } | Report::Change { id, .. } | Report::Count(id, _)
                if !self.channels.contains(id) => {}
            Report::Fill { id, extent, events } => self.fill(id, extent, events, mailbox),
            Report::Change { id, extent, event } => self.follow(id, extent, event, mailbox),
            Report::Count(id, count) if count == self.channels[id].announced_count() => {}
            Report::Count(id, count) => {
                let owned = &mut self.channels[id];
                owned.room.get_or_insert_default().announced.count = count;
                owned.tell_count(count, mailbox);
            }
        }
    }

    fn asker(&self, shard: ShardId, ticket: Ticket) -> Asker {
        Asker { via: self.channels.shard, shard, ticket, published_to: None }
    }

    fn forward(&mut self, from: ShardId, ticket: Ticket, request: Request, mailbox: &mut Mailbox) {
        if self.refuse_if_full(from, ticket, mailbox) {
            return;
        }
        if let Request::Join { channel, member: Some(member), .. } = &request {
            let id = self.open(channel);
            self.channels[id].room.get_or_insert_default().members.hold(member, from);
        }
        // Whoever has subscribed is then counted by the time they hear of it.
        if !matches!(request, Request::Publish(_))
            && let Some(id) = self.channels.find(request.channel())
            && self.recounted.remove(&id)
        {
            self.send_count(id);
        }
        self.unanswered += 1;
        let published_to = matches!(request, Request::Publish(_)).then(|| request.channel().digest);
        let asker = Asker { published_to, ..self.asker(from, ticket) };
        self.commands.push(Command::Ask(asker, request));
    }

    fn refuse_if_full(&self, from: ShardId, ticket: Ticket, mailbox: &mut Mailbox) -> bool {
        let is_full = self.unanswered >= MAX_UNANSWERED;
        if is_full {
            let error =
                RequestError::Unavailable("too many requests are waiting for the cluster".into());
            mailbox.send(from, Message::Answer { ticket, answer: Err(error) });
        }
        is_full
    }

    fn send_count(&mut self, id: OwnedId) {
        let count = self.channels.subscriber_count(id);
        self.commands.push(Command::Count(self.channels[id].channel.clone(), count));
    }

    fn fill(&mut self, id: OwnedId, extent: Extent, events: Vec<Event>, mailbox: &mut Mailbox) {
        let generation = GenerationStart::new(extent.generation);
        let owned = &self.channels[id];
        if owned.log.generation() == generation && owned.log.newest() >= extent.dropped {
            for event in events {
                self.follow(id, extent, Some(event), mailbox);
            }
        } else {
            self.clear_log(id);
            self.channels[id].log.begin_generation(extent.dropped, Stamp(extent.generation));
            for event in &events {
                self.channels.push(id, event);
            }
            let owned = &self.channels[id];
            let restart = |feed| Message::Restart {
                feed,
                backlog: owned.backlog(Stamp::ZERO, owned.newest()),
            };
            owned.tell_listeners(mailbox, restart);
        }
        self.follow(id, extent, None, mailbox);
    }

    fn follow(&mut self, id: OwnedId, extent: Extent, event: Option<Event>, mailbox: &mut Mailbox) {
        let is_new = match &event {
            Some(event) => self.channels.push(id, event),
            None => false,
        };
        let dropped_before = self.channels[id].log.dropped();
        self.channels.drop_through(id, extent.dropped);
        let owned = &mut self.channels[id];
        let dropped = owned.log.dropped();
        if is_new && let Some(event) = event {
            owned.tell_listeners(mailbox, |feed| Message::Event {
                feed,
                event: event.clone(),
                dropped,
            });
        } else if dropped > dropped_before {
            owned.tell_listeners(mailbox, |feed| Message::Dropped { feed, dropped });
        }
        // The backend says which events are dropped for their number.
        let retention = Retention { events: usize::MAX, ttl: extent.ttl };
        let is_indexed =
            owned.log.index_keys().is_some() && owned.log.retention() == Some(retention);
        if !is_indexed && owned.log.len() > 0 {
            owned.log.set_retention(retention);
            self.channels.reindex(id);
        }
    }

    fn clear_log(&mut self, id: OwnedId) {
        self.channels.drop_through(id, self.channels[id].log.newest());
        self.channels.reindex(id);
    }
}

impl Sequencer for Mirror {
    fn channels(&self) -> &Channels {
        &self.channels
    }

    fn channels_mut(&mut self) -> &mut Channels {
        &mut self.channels
    }

    fn submit(&mut self, from: ShardId, step: Step, _: Now, mailbox: &mut Mailbox) {
        match step {
            Step::Request(ticket, request) => self.forward(from, ticket, request, mailbox),
            Step::Leave(membership) => {
                if let Some(id) = self.channels.find(&membership.channel)
                    && let Some(room) = &mut self.channels[id].room
                    && room.members.release(&membership.user, from).is_some()
                {
                    self.commands.push(Command::Leave(membership));
                    self.forget_if_unused(id);
                }
            }
            Step::Sync => self.commands.push(Command::Sync(self.asker(from, Ticket::default()))),
        }
    }

    /// A backend knows all channels, so the asker's own shard asks it and the others add nothing.
    fn survey(&mut self, from: ShardId, ticket: Ticket, survey: Survey, mailbox: &mut Mailbox) {
        if from != self.channels.shard {
            return mailbox.send(from, Message::Answer { ticket, answer: Ok(Reply::default()) });
        }
        if self.refuse_if_full(from, ticket, mailbox) {
            return;
        }
        self.unanswered += 1;
        self.commands.push(Command::Survey(self.asker(from, ticket), survey));
    }

    fn open(&mut self, channel: &Channel) -> OwnedId {
        self.channels.find(channel).unwrap_or_else(|| {
            let id = self.channels.insert(channel, Stamp::ZERO);
            self.commands.push(Command::Watch(channel.clone(), id));
            id
        })
    }

    fn head(&self, id: OwnedId, _: Now) -> Option<Stamp> {
        let owned = &self.channels[id];
        owned.log.generation().map(|_| owned.newest())
    }

    /// The backend decides what is announced, so this node announces nothing.
    fn update_usage(&mut self, id: OwnedId, _: Moment, _: &mut Mailbox) {
        self.forget_if_unused(id);
    }

    fn forget_if_unused(&mut self, id: OwnedId) {
        if !self.channels[id].is_in_use() {
            self.clear_log(id);
            self.recounted.remove(&id);
            self.commands.push(Command::Unwatch(self.channels[id].channel.clone()));
            self.channels.remove(id);
        }
    }

    fn needs_every_count(&self) -> bool {
        true
    }

    fn recount(&mut self, id: OwnedId, _: Moment, _: &mut Mailbox) {
        self.recounted.insert(id);
    }

    fn maintain(&mut self, now: Moment, _: &mut Mailbox) {
        if self.next_deadline() <= now {
            self.next_count = now + COUNT_INTERVAL;
            for id in std::mem::take(&mut self.recounted) {
                self.send_count(id);
            }
        }
    }

    fn next_deadline(&self) -> Moment {
        if self.recounted.is_empty() { Moment::NEVER } else { self.next_count }
    }

    fn live_bytes(&self) -> usize {
        self.channels.bytes()
    }
}
