//! One channel, as its owner holds it.

use smallvec::SmallVec;

use super::log::Log;

use crate::broker::channel::Channel;
use crate::broker::ids::{FeedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::member::Members;
use crate::broker::message::{Backlog, Listener, Message};
use crate::broker::node::Node;
use crate::broker::request::{Retained, Summary};
use crate::broker::rules::Room;
use crate::broker::stamp::{GenerationStart, Stamp};

/// The estimated size of a channel's entries in the tables and indexes, and of its log's own.
const TABLE_ENTRY_BYTES: usize = 256;
/// A channel's own cost while its history keeps it alive.
pub const CHANNEL_BYTES: usize = size_of::<Owned>() + TABLE_ENTRY_BYTES;

/// A channel exists only while it holds something or is in use.
pub struct Owned {
    pub channel: Channel,
    pub log: Log,

    pub listeners: SmallVec<[Listener; 1]>,

    pub retained: Option<Box<Retained>>,
    pub room: Option<Box<Room<ShardId>>>,
}

impl AsRef<Channel> for Owned {
    fn as_ref(&self) -> &Channel {
        &self.channel
    }
}

impl Owned {
    pub fn tell_listeners(&self, mailbox: &mut Mailbox, message: impl Fn(FeedId) -> Message) {
        for listener in &self.listeners {
            mailbox.send(listener.shard, message(listener.feed));
        }
    }

    /// Where the log ends. A generation that has no event of its own yet ends where it began.
    pub fn newest(&self) -> Stamp {
        self.log.newest().max(self.log.generation().map_or(Stamp::ZERO, GenerationStart::stamp))
    }

    pub fn backlog(&self, after: Stamp, head: Stamp) -> Box<Backlog> {
        Box::new(self.log.backlog(after, head))
    }

    /// Returns whether nothing would be lost by forgetting the channel.
    pub fn is_unused(&self) -> bool {
        !self.is_in_use() && self.log.index_keys().is_none() && self.retained.is_none()
    }

    pub fn summary(&self, node: &Node) -> Summary {
        Summary {
            name: self.channel.name.clone(),
            subscribers: self.subscriber_count(node),
            users: self.user_count() as u32,
            published: self.log.serial,
            stored: self.log.len() as u32,
        }
    }

    pub fn subscriber_count(&self, node: &Node) -> u32 {
        let count = |it: &Listener| node.subscriber_counts[it.shard.index()].get(it.feed);
        self.listeners.iter().map(count).sum()
    }

    /// Returns the number of subscribers that the listeners were last told.
    pub fn announced_count(&self) -> u32 {
        self.room.as_ref().map_or(0, |room| room.announced.count)
    }

    pub fn tell_count(&self, count: u32, mailbox: &mut Mailbox) {
        self.tell_listeners(mailbox, |feed| Message::Count { feed, count });
    }

    pub fn user_count(&self) -> usize {
        self.room.as_ref().map_or(0, |room| room.members.len())
    }

    pub fn member_snapshot(&mut self) -> Members {
        self.room.as_mut().map_or_else(Members::default, |room| room.members.snapshot())
    }

    /// Feeds linger, so this stays true through a brief absence of subscribers.
    pub fn is_in_use(&self) -> bool {
        !self.listeners.is_empty() || self.room.as_ref().is_some_and(|room| room.is_attended())
    }
}
