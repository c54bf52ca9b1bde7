//! What a connection may ask of a channel's owner, and what it is told.

use std::sync::Arc;
use std::time::Duration;

use super::app::{App, Retention, cache_ttl, retention_of};
use super::channel::Channel;
use super::event::{Content, Event, Kind};
use super::ids::AppId;
use super::member::{Member, Members};
use super::stamp::{GenerationStart, Stamp};

#[derive(Debug)]
pub enum Request {
    Publish(Box<Draft>),
    /// Asks for the position at which a new subscriber begins, and for the retained event.
    Join {
        channel: Channel,
        member: Option<Member>,
        /// Asks for the members as they are at that position.
        wants_members: bool,
    },
    Inspect(Channel, Aspect),
    /// Marks a page of the untaken messages in `(after, through]` as taken, and returns them.
    Take {
        channel: Channel,
        after: Stamp,
        through: Stamp,
    },
}

#[derive(Clone, Copy, Debug)]
pub enum Aspect {
    /// The summary, and the retained event.
    Summary,
    Members,
    /// Where the log ends. A backend begins a generation if there is none, and names it.
    Position,
    /// Up to `count` events on either side of `pivot`, which belongs to the older side.
    History {
        pivot: Stamp,
        count: usize,
    },
}

impl Request {
    pub fn channel(&self) -> &Channel {
        match self {
            Self::Publish(draft) => &draft.channel,
            Self::Join { channel, .. } | Self::Take { channel, .. } | Self::Inspect(channel, _) => {
                channel
            }
        }
    }
}

/// A question about all of an app's channels. Every owner answers for its own.
#[derive(Clone, Debug)]
pub struct Survey {
    pub app: AppId,
    pub subject: Subject,
}

#[derive(Clone, Debug)]
pub enum Subject {
    /// Summaries of the channels that hold anything or have a subscriber.
    Channels {
        prefix: Arc<str>,
    },
    RecentEvents {
        count: usize,
    },
}

/// An event on its way to its channel's owner, who stamps it.
#[derive(Clone, Debug)]
pub struct Draft {
    pub channel: Channel,
    pub content: Arc<Content>,
    /// A digest of the publisher's idempotency key and the channel.
    pub idempotency: Option<u128>,
    /// Applies to the channel's whole history from now on.
    pub retention: Retention,
    /// Makes this the channel's retained event, which history's limits do not touch.
    pub retain_for: Option<Duration>,
    /// Publishes only if the channel's retained event is this one.
    pub replaces: Option<Predecessor>,
}

/// The retained event that a publisher has seen.
#[derive(Clone, Copy, Debug)]
pub enum Predecessor {
    Absent,
    Event(Stamp),
}

impl Predecessor {
    pub fn stamp(self) -> Option<Stamp> {
        match self {
            Self::Absent => None,
            Self::Event(stamp) => Some(stamp),
        }
    }
}

impl Draft {
    pub fn new(app: &App, name: &str, content: Arc<Content>) -> Box<Self> {
        Box::new(Self {
            channel: Channel::new(app, name),
            idempotency: None,
            replaces: None,
            retention: retention_of(app, name),
            retain_for: cache_ttl(app, name).filter(|_| content.kind == Kind::Published),
            content,
        })
    }
}

pub type Answer = Result<Reply, RequestError>;

#[derive(Clone, Debug, Default)]
pub struct Reply {
    /// The id of the event published, or else the channel's position when it answered.
    pub stamp: Stamp,
    pub detail: Option<Box<Detail>>,
}

/// Only what was asked for is filled in.
#[derive(Clone, Debug, Default)]
pub struct Detail {
    pub summaries: Vec<Summary>,
    pub members: Option<Members>,
    pub retained: Option<Retained>,
    pub generation: Option<GenerationStart>,
    /// The events come oldest first, each with its channel's name.
    pub events: Vec<(Arc<str>, Event)>,
}

#[derive(Clone, Debug, Default)]
pub struct Summary {
    pub name: Arc<str>,
    pub subscribers: u32,
    pub users: u32,
    pub published: u32,
    pub stored: u32,
}

#[derive(Clone, Debug)]
pub struct Retained {
    pub event: Event,
    pub expiry: Stamp,
}

impl Retained {
    /// The expiry of an event that is retained for [`Duration::MAX`].
    pub const PERMANENT: Stamp = Stamp::MAX;
}

impl Reply {
    pub fn at(stamp: Stamp) -> Self {
        Self { stamp, detail: None }
    }

    pub fn with_detail(stamp: Stamp, detail: Detail) -> Self {
        Self { stamp, detail: Some(Box::new(detail)) }
    }

    pub fn take_detail(&mut self) -> Detail {
        self.detail.take().map_or_else(Detail::default, |detail| *detail)
    }
}

impl Summary {
    pub fn exists(&self) -> bool {
        self.is_occupied() || self.stored > 0 || self.published > 0
    }

    pub fn is_occupied(&self) -> bool {
        self.subscribers > 0 || self.users > 0
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RequestError {
    #[error("too many idempotency keys in the last 5 minutes (see limits.idempotency_keys)")]
    IdempotencyKeys,
    #[error("the channel has reached its quota of {0} members")]
    Members(usize),
    #[error("others keep changing this at the same time")]
    Conflict,
    #[error("there is no more room for user properties (see history.retained)")]
    Full,
    #[error("there is no such channel to delete")]
    NoSuchChannel,
    #[error("{0}")]
    Unavailable(Arc<str>),
}
