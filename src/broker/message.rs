//! What shards say to each other. Between two shards, messages arrive in the order sent.

use super::{Channel, Draft, Event, FeedId, Stamp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardId(pub u16);

impl ShardId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

slotmap::new_key_type! {
    /// A connection on one shard. A closed connection's id is never mistaken for a new one's.
    pub struct ConnectionId;
}

#[derive(Debug)]
pub enum Message {
    Ask {
        ticket: Ticket,
        request: Request,
    },
    Answer {
        ticket: Ticket,
        answer: Answer,
    },

    /// To an owner: send `feed` the events held after `after`, and then every new one.
    Listen {
        channel: Channel,
        feed: FeedId,
        after: Stamp,
    },
    Unlisten {
        channel: Channel,
    },
    /// To a listener: the reply to `Listen`.
    Backlog {
        feed: FeedId,
        backlog: Box<Backlog>,
    },
    /// To a listener: the channel's next event, and the newest stamp its log has dropped.
    Event {
        feed: FeedId,
        event: Event,
        dropped: Stamp,
    },
    /// To a listener: the log has dropped everything up to this stamp.
    Dropped {
        feed: FeedId,
        dropped: Stamp,
    },

    /// History is over its memory limit, and the receiver holds the oldest event.
    Evict,
    /// Asks for `Synced`, which arrives behind every event the receiver has stamped so far.
    Sync,
    Synced,
}

/// Every event of a channel in `(floor, head]`.
#[derive(Debug)]
pub struct Backlog {
    pub events: Vec<Event>,
    pub floor: Stamp,
    pub head: Stamp,
    pub dropped: Stamp,
}

/// Leads an answer back to the connection that asked.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    pub connection: ConnectionId,
    /// The request's place among those that the connection sent together.
    pub part: u32,
}

#[derive(Debug)]
pub enum Request {
    Publish(Draft),
    /// Asks for the position at which a new subscriber begins.
    Join(Channel),
}

impl Request {
    pub fn channel(&self) -> &Channel {
        match self {
            Self::Publish(draft) => &draft.channel,
            Self::Join(channel) => channel,
        }
    }
}

pub type Answer = Result<Reply, Refusal>;

#[derive(Debug, Default)]
pub struct Reply {
    /// The id of the event published, or else the channel's position when it answered.
    pub stamp: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("too many idempotency keys in the last 5 minutes (see limits.idempotency_keys)")]
    IdempotencyKeys,
}
