//! One shard's part of the broker, as its engine sees it.

use std::sync::Arc;

use super::authority::Authority;
use super::backend::{Command, Report};
use super::channel::ChannelChange;
use super::fact::Fact;
use super::feed::Feeds;
use super::frontend::Frontend;
use super::ids::{ConnectionId, ShardId};
use super::journal_source::JournalSource;
use super::mailbox::Mailbox;
use super::message::{Delivery, Message};
use super::owner::{Owner, Step};
use super::revision::Revision;
use crate::time::{Moment, Now};

pub struct Broker {
    pub frontend: Frontend,
    owner: Owner,
}

impl Broker {
    pub fn new(revision: Arc<Revision>, shard: ShardId, now: Now) -> Self {
        let node = revision.node.clone();
        let owner = Owner::new(revision, shard);
        let counts = node.subscriber_counts[shard.index()].clone();
        let feeds = Feeds::new(counts, owner.sequencer().needs_every_count());
        Self { frontend: Frontend::new(node, shard, feeds, now), owner }
    }

    pub fn authority(&self) -> Authority {
        Authority(())
    }

    pub fn now(&self) -> Now {
        self.frontend.now
    }

    pub fn set_time(&mut self, now: Now) {
        self.frontend.now = now;
    }

    pub fn set_revision(&mut self, revision: Arc<Revision>) {
        self.owner.channels_mut().set_revision(revision);
    }

    /// How many requests and subscriptions connections have made since the last call.
    pub fn take_operation_count(&mut self) -> usize {
        std::mem::take(&mut self.frontend.operations)
    }

    /// What readers have done since the last call that their output does not show.
    pub fn take_reading_work(&mut self) -> usize {
        self.frontend.feeds().work.take()
    }

    pub fn mailbox(&self) -> &Mailbox {
        &self.frontend.mailbox
    }

    pub fn mailbox_mut(&mut self) -> &mut Mailbox {
        &mut self.frontend.mailbox
    }

    /// The next connection with news to read. It must read before this is called again.
    pub fn next_visit(&mut self) -> Option<ConnectionId> {
        self.frontend.feeds.next_visit()
    }

    /// Acts on a message, or hands it back if it is meant for a connection.
    pub fn handle(&mut self, from: ShardId, message: Message) -> Option<Delivery> {
        let Frontend { feeds, mailbox, now, .. } = &mut self.frontend;
        let now = *now;
        let sequencer = self.owner.sequencer_mut();
        match message {
            Message::Answer { ticket, answer } => return Some(Delivery::Answer(ticket, answer)),
            Message::Opaque(payload) => return Some(Delivery::Opaque(payload)),

            Message::Ask { ticket, request } => {
                sequencer.submit(from, Step::Request(ticket, request), now, mailbox)
            }
            Message::AskInOrder { asker, mut requests } => {
                while let Some((_, next)) = requests.as_slice().first() {
                    let owner = mailbox.owner_of(next.channel());
                    if owner != mailbox.shard() {
                        mailbox.send(owner, Message::AskInOrder { asker, requests });
                        break;
                    }
                    let (ticket, request) = requests.next()?;
                    sequencer.submit(asker, Step::Request(ticket, request), now, mailbox);
                }
            }
            Message::Leave(membership) => {
                sequencer.submit(from, Step::Leave(membership), now, mailbox)
            }
            Message::Sync => sequencer.submit(from, Step::Sync, now, mailbox),
            Message::Survey { ticket, survey } => sequencer.survey(from, ticket, survey, mailbox),
            Message::Listen { channel, listener, after } => {
                self.owner.listen(&channel, listener, after, now, mailbox)
            }
            Message::Unlisten { channel } => {
                self.owner.unlisten(from, &channel, now.moment, mailbox)
            }
            Message::Recount(channel) => self.owner.recount(&channel, now.moment, mailbox),
            Message::Lag { digest, is_lagging } => mailbox.note_lag(digest, is_lagging),
            Message::Evict => self.owner.resume_eviction(mailbox),

            Message::Backlog { feed, backlog } => feeds.fill(feed, *backlog),
            Message::Restart { feed, backlog } => feeds.restart(feed, *backlog),
            Message::Event { feed, event, dropped } => {
                feeds.append(feed, event, dropped);
                feeds.report_lag(mailbox);
            }
            Message::Dropped { feed, dropped } => feeds.drop_through(feed, dropped),
            Message::Count { feed, count } => feeds.set_count(feed, count),
            Message::Synced(synced) => self.frontend.confirm_watermark(synced),
        }
        None
    }

    /// Does the work that time, or the messages since the last call, have made due.
    pub fn maintain(&mut self) {
        self.owner.maintain(self.frontend.log_time(), &mut self.frontend.mailbox);
        self.frontend.maintain();
    }

    pub fn next_deadline(&self) -> Moment {
        self.owner.next_deadline(self.frontend.log_time()).min(self.frontend.next_deadline())
    }

    /// To be called after a turn's writes, with the time that they have taken included.
    pub fn update_meter(&mut self) {
        self.frontend.update_meter();
        self.frontend.meter().history_bytes.set(self.owner.sequencer().live_bytes());
    }

    /// The channels that have come or gone, of apps that have a lifecycle channel.
    pub fn take_channel_changes(&mut self) -> Vec<ChannelChange> {
        std::mem::take(&mut self.owner.channels_mut().changes)
    }

    /// Puts back what was stored. A cluster's logs are with its backend, so it takes nothing.
    pub fn restore(&mut self, facts: Vec<Fact>) {
        if let Owner::Local(local) = &mut self.owner {
            local.restore(facts, self.frontend.now, &mut self.frontend.mailbox);
        }
    }

    /// What a journal works with. A cluster has none.
    pub fn journal_source(&mut self) -> Option<JournalSource<'_>> {
        let Owner::Local(local) = &mut self.owner else { return None };
        Some(JournalSource::new(local, &mut self.frontend))
    }

    pub fn take_commands(&mut self) -> Vec<Command> {
        let Owner::Cluster(mirror) = &mut self.owner else { return Vec::new() };
        mirror.take_commands()
    }

    pub fn handle_report(&mut self, report: Report) {
        if let Owner::Cluster(mirror) = &mut self.owner {
            mirror.handle_report(report, &mut self.frontend.mailbox);
        }
    }

    /// Channels that take up memory on this shard, as their owner or as a listener.
    #[cfg(feature = "internals")]
    pub fn channel_count(&self) -> usize {
        self.owner.sequencer().channels().len() + self.frontend.feeds.len()
    }
}
