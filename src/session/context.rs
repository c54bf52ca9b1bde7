//! What a dialect may use while it serves one connection.

use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;

use super::admission::AdmissionError;
use super::body::BodyParser;
use super::output::{Buffers, Outgoing, Output};
use super::routing::Handler;
use crate::broker::meter::Transport;
use crate::broker::{
    Address, AppId, Broker, ConnectionId, Contents, Message, Parcel, Peer, Request, ShardId,
    Shared, Subject, Survey, Ticket,
};
use crate::time::{Moment, Now};
use crate::wire::http::{Date, Style};
use crate::wire::ws::Deflate;
use crate::wire::ws::handshake::Handshake;

/// A shard's means, lent to one connection at a time.
pub struct Services {
    pub broker: Broker,
    pub buffers: Buffers,
    /// Where a gate leaves what it has decrypted.
    pub plaintext: Vec<u8>,
    pub inflater: Deflate,
    /// Takes the place of all routes, so that a conformance suite can reach the framing.
    pub sole_handler: Option<Handler>,
    shared: Arc<Shared>,
    date: Date,
    scratch: Scratch,
    tunnels: Tunnels,
}

type Tunnels = AHashMap<Arc<str>, ConnectionId>;

/// Working memory that is reused, so that serving a request allocates nothing.
#[derive(Default)]
pub struct Scratch {
    pub body: Vec<u8>,
    pub parser: BodyParser,
}

impl Scratch {
    /// Takes back the body's buffer, unless one response has made it huge.
    pub fn keep_body(&mut self, buffer: Vec<u8>) {
        if buffer.capacity() <= 1 << 20 {
            self.body = buffer;
        }
    }
}

impl Services {
    pub fn new(shared: Arc<Shared>, shard: ShardId, now: Now) -> Self {
        Self {
            broker: Broker::new(shared.clone(), shard, now),
            buffers: Buffers::default(),
            plaintext: Vec::new(),
            inflater: Deflate::default(),
            sole_handler: None,
            shared,
            date: Date::from_unix(now.unix_seconds()),
            scratch: Scratch::default(),
            tunnels: Tunnels::default(),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        if now.unix_seconds() != self.broker.now.unix_seconds() {
            self.date = Date::from_unix(now.unix_seconds());
        }
        self.broker.now = now;
    }

    pub fn follow_reload(&mut self) {
        self.shared = self.shared.latest();
        self.broker.adopt(self.shared.clone());
    }

    pub fn addressee(&self, parcel: &Parcel) -> Option<ConnectionId> {
        match &parcel.to {
            Address::Request(peer) => Some(peer.connection),
            Address::Tunnel(name) => self.tunnels.get(name).copied(),
        }
    }

    pub fn context<'a>(&'a mut self, id: ConnectionId, client: &'a mut ClientState) -> Context<'a> {
        let now = self.broker.now;
        Context {
            id,
            now,
            shared: &self.shared,
            broker: &mut self.broker,
            out: Output {
                outgoing: &mut client.outgoing,
                buffers: &mut self.buffers,
                style: &mut client.style,
                date: &self.date,
                now: now.moment,
            },
            scratch: &mut self.scratch,
            wake: &mut client.wake,
            tunnels: &mut self.tunnels,
            admitted: &mut client.admitted,
            shed: client.shed.as_ref().map(|shed| shed.0),
            address: None,
            unanswered: &mut client.unanswered,
        }
    }
}

/// The part of a connection that its session may see.
#[derive(Default)]
pub struct ClientState {
    pub outgoing: Outgoing,
    pub last_heard: Moment,
    pub style: Style,
    pub wake: Wake,
    pub unanswered: u32,
    /// The app whose quota this connection counts against.
    pub admitted: Option<(AppId, Transport)>,

    /// Why it may not subscribe, and when it is closed whatever it does.
    pub shed: Option<Box<(AdmissionError, Moment)>>,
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
    pub tunnels: &'a mut Tunnels,
    pub admitted: &'a mut Option<(AppId, Transport)>,
    pub shed: Option<AdmissionError>,
    pub address: Option<IpAddr>,
    unanswered: &'a mut u32,
}

impl Context<'_> {
    /// Sends a request to its channel's owner. The answers to all requests made in one call of
    /// the session come back together, in order, and no input is read until then.
    pub fn ask(&mut self, request: Request) {
        let owner = self.broker.mailbox.owner_of(request.channel());
        let ticket = self.next_ticket();
        self.broker.mailbox.send(owner, Message::Ask { ticket, request });
    }

    /// Like [`Self::ask`], with one answer from each shard.
    pub fn survey(&mut self, app: AppId, subject: &Subject) {
        for shard in self.broker.mailbox.all_shards() {
            let ticket = self.next_ticket();
            let survey = Survey { app, subject: subject.clone() };
            self.broker.mailbox.send(shard, Message::Survey { ticket, survey });
        }
    }

    pub fn upgrade(&mut self, handshake: &Handshake) {
        self.out.outgoing.is_compressed =
            handshake.accept(self.out.buffer(), self.shared.settings.compression);
    }

    pub fn awaits_answers(&self) -> bool {
        *self.unanswered > 0
    }

    pub fn post(&mut self, to: Address, contents: Contents) {
        let from = Peer { shard: self.broker.mailbox.shard(), connection: self.id };
        self.broker.post(Parcel { from, to, contents });
    }

    fn next_ticket(&mut self) -> Ticket {
        *self.unanswered += 1;
        Ticket { connection: self.id, part: *self.unanswered - 1 }
    }
}
