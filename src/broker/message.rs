//! What shards say to each other. Between two shards, messages arrive in the order sent.

use std::any::Any;

use super::channel::Channel;
use super::event::Event;
use super::ids::{ConnectionId, FeedId, ShardId};
use super::member::Membership;
use super::request::{Answer, Request, Survey};
use super::stamp::{GenerationStart, Stamp};

#[derive(Debug)]
pub enum Message {
    Ask {
        ticket: Ticket,
        request: Request,
    },
    /// Requests that have to be stamped in this order. Each owner takes its own from the front and
    /// passes the rest on, so none waits for an answer. The answers go to `asker`.
    AskInOrder {
        asker: ShardId,
        requests: Box<std::vec::IntoIter<(Ticket, Request)>>,
    },
    Survey {
        ticket: Ticket,
        survey: Survey,
    },
    Answer {
        ticket: Ticket,
        answer: Answer,
    },

    /// Asks an owner to send the feed the events held after `after`, and then every new one.
    Listen {
        channel: Channel,
        listener: Listener,
        after: Stamp,
    },
    Unlisten {
        channel: Channel,
    },
    /// Tells an owner that the sender's last connection for this member has gone.
    Leave(Membership),
    /// Tells an owner that the number of subscribers has changed.
    Recount(Channel),
    /// Tells an owner that the sender's feed of a channel has begun or ceased to lag.
    Lag {
        digest: u64,
        is_lagging: bool,
    },

    /// Answers a listener's `Listen`.
    Backlog {
        feed: FeedId,
        backlog: Box<Backlog>,
    },
    /// Tells a listener that the log begins, or begins again, so all that the feed holds is void.
    Restart {
        feed: FeedId,
        backlog: Box<Backlog>,
    },
    /// Gives a listener the channel's next event, and the newest stamp its log has dropped.
    Event {
        feed: FeedId,
        event: Event,
        dropped: Stamp,
    },
    /// Tells a listener that the log has dropped everything up to this stamp.
    Dropped {
        feed: FeedId,
        dropped: Stamp,
    },
    /// Tells a listener the number of subscribers on all shards.
    Count {
        feed: FeedId,
        count: u32,
    },

    /// History is over its memory limit, and the receiver holds the oldest event.
    Evict,
    /// Asks for `Synced`, which arrives behind all of the receiver's events up to that stamp.
    Sync,
    Synced(Synced),

    /// Something that only the layers above the broker understand.
    Opaque(Payload),
}

pub type Payload = Box<dyn Any + Send>;

#[derive(Debug)]
pub struct Listener {
    pub shard: ShardId,
    pub feed: FeedId,
}

/// Every event of a channel in `(floor, head]`.
#[derive(Debug)]
pub struct Backlog {
    pub events: Vec<Event>,
    pub floor: Stamp,
    pub head: Stamp,
    /// Only a backend's log has one.
    pub generation: Option<GenerationStart>,
    pub dropped: Stamp,
    /// Once `dropped` is beyond this, the channel is known to have dropped events of its own.
    pub origin: Stamp,
}

/// An owner's answer to [`Message::Sync`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Synced {
    /// Every event up to this stamp has been sent before this answer.
    Through(Stamp),
    /// The backend is away or behind, so nothing can be promised.
    Unavailable,
}

/// Leads an answer back to the connection that asked.
#[derive(Clone, Copy, Debug, Default)]
pub struct Ticket {
    pub connection: ConnectionId,
    /// The request's place among those that the connection sent together.
    pub part: u32,
}

/// A message that is meant for a connection.
pub enum Delivery {
    Answer(Ticket, Answer),
    Opaque(Payload),
}
