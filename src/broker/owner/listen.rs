//! What an owner does in the same way under either sequencer: listeners, expiry and eviction.

use std::sync::Arc;

use super::channels::Channels;
use super::local::Local;
use super::mirror::Mirror;
use super::sequencer::Sequencer;
use crate::broker::channel::Channel;
use crate::broker::ids::ShardId;
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Listener, Message};
use crate::broker::revision::Revision;
use crate::broker::stamp::Stamp;
use crate::time::{Moment, Now};

pub enum Owner {
    Local(Box<Local>),
    Cluster(Box<Mirror>),
}

impl Owner {
    pub fn new(revision: Arc<Revision>, shard: ShardId) -> Self {
        let timeline = revision.node.timeline.local().cloned();
        let channels = Channels::new(revision, shard);
        match timeline {
            Some(timeline) => Self::Local(Box::new(Local::new(channels, timeline))),
            None => Self::Cluster(Box::new(Mirror::new(channels))),
        }
    }

    pub fn sequencer(&self) -> &dyn Sequencer {
        match self {
            Self::Local(local) => &**local,
            Self::Cluster(mirror) => &**mirror,
        }
    }

    pub fn sequencer_mut(&mut self) -> &mut dyn Sequencer {
        match self {
            Self::Local(local) => &mut **local,
            Self::Cluster(mirror) => &mut **mirror,
        }
    }

    pub fn channels_mut(&mut self) -> &mut Channels {
        self.sequencer_mut().channels_mut()
    }

    /// A shard that already listens calls this again to get older events.
    pub fn listen(
        &mut self,
        channel: &Channel,
        listener: Listener,
        after: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        let sequencer = self.sequencer_mut();
        let id = sequencer.open(channel);
        // Without a head the listener gets the log when the backend has sent it.
        if let Some(head) = sequencer.head(id, now) {
            let backlog = sequencer.channels()[id].backlog(after, head);
            mailbox.send(listener.shard, Message::Backlog { feed: listener.feed, backlog });
        }
        if sequencer.channels_mut().add_listener(id, listener, mailbox) {
            sequencer.update_usage(id, now.moment, mailbox);
        }
    }

    pub fn unlisten(
        &mut self,
        shard: ShardId,
        channel: &Channel,
        now: Moment,
        mailbox: &mut Mailbox,
    ) {
        if let Some(id) = self.channels_mut().find(channel) {
            self.channels_mut().remove_listener(id, shard);
            self.sequencer_mut().update_usage(id, now, mailbox);
        }
    }

    pub fn recount(&mut self, channel: &Channel, now: Moment, mailbox: &mut Mailbox) {
        if let Some(id) = self.channels_mut().find(channel) {
            self.sequencer_mut().recount(id, now, mailbox);
        }
    }

    pub fn resume_eviction(&mut self, mailbox: &mut Mailbox) {
        self.channels_mut().resume_eviction(mailbox);
        self.forget_emptied();
    }

    pub fn maintain(&mut self, now: Now, mailbox: &mut Mailbox) {
        self.channels_mut().apply_limits(now, mailbox);
        self.forget_emptied();
        self.sequencer_mut().maintain(now.moment, mailbox);
    }

    pub fn next_deadline(&self, now: Now) -> Moment {
        let sequencer = self.sequencer();
        let expiry = sequencer.channels().next_expiry();
        expiry.map_or(Moment::NEVER, |stamp| now.moment_of(stamp.0)).min(sequencer.next_deadline())
    }

    fn forget_emptied(&mut self) {
        while let Some(id) = self.channels_mut().take_emptied() {
            self.sequencer_mut().forget_if_unused(id);
        }
    }
}
