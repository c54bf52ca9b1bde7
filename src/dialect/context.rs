//! What a dialect may use while it serves one connection.

use std::sync::Arc;

use super::api::BodyParser;
use super::output::{Buffers, Outgoing, Output};
use crate::broker::{Broker, ConnectionId, Message, Request, ShardId, Shared, Ticket};
use crate::time::{Moment, Now};
use crate::wire::http::{Date, Style};

/// A shard's means, lent to one connection at a time.
pub struct Services {
    pub broker: Broker,
    pub buffers: Buffers,
    shared: Arc<Shared>,
    date: Date,
    scratch: Scratch,
}

/// Working memory that is reused, so that serving a request allocates nothing.
#[derive(Default)]
pub struct Scratch {
    pub body: Vec<u8>,
    pub parser: BodyParser,
}

impl Services {
    pub fn new(shared: Arc<Shared>, shard: ShardId, now: Now) -> Self {
        Self {
            broker: Broker::new(shared.clone(), shard, now),
            buffers: Buffers::default(),
            shared,
            date: Date::from_unix(now.unix_seconds()),
            scratch: Scratch::default(),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        if now.unix_seconds() != self.broker.now.unix_seconds() {
            self.date = Date::from_unix(now.unix_seconds());
        }
        self.broker.now = now;
    }

    pub(super) fn context<'a>(&'a mut self, id: ConnectionId, line: &'a mut Line) -> Context<'a> {
        let now = self.broker.now;
        Context {
            id,
            now,
            shared: &self.shared,
            broker: &mut self.broker,
            out: Output {
                outgoing: &mut line.outgoing,
                buffers: &mut self.buffers,
                style: &mut line.style,
                date: &self.date,
                now: now.moment,
            },
            scratch: &mut self.scratch,
            wake: &mut line.wake,
            unanswered: &mut line.unanswered,
        }
    }
}

/// The part of a connection that its session may see.
#[derive(Default)]
pub struct Line {
    pub outgoing: Outgoing,
    pub last_heard: Moment,
    pub(super) style: Style,
    pub(super) wake: Wake,
    pub(super) unanswered: u32,
}

/// A session's wish to be woken although no feed has news.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Wake {
    #[default]
    No,
    /// In the next flush, when all input and mail that is ready has been taken.
    Soon,
    WhenDrained,
}

pub struct Context<'a> {
    pub id: ConnectionId,
    pub now: Now,
    pub shared: &'a Shared,
    pub broker: &'a mut Broker,
    pub out: Output<'a>,
    pub scratch: &'a mut Scratch,
    pub wake: &'a mut Wake,
    unanswered: &'a mut u32,
}

impl Context<'_> {
    /// Sends a request to its channel's owner. The answers to all requests made in one call of
    /// the session come back together, in order, and no input is read until then.
    pub fn ask(&mut self, request: Request) {
        let owner = self.broker.mailbox.owner_of(request.channel());
        let ticket = Ticket { connection: self.id, part: *self.unanswered };
        *self.unanswered += 1;
        self.broker.mailbox.send(owner, Message::Ask { ticket, request });
    }
}
