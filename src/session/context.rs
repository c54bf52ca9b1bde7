//! What a dialect may use while it serves one connection.

use std::any::Any;
use std::net::IpAddr;
use std::sync::Arc;

use ahash::AHashMap;

use super::body::BodyParser;
use super::deltas::Deltas;
use super::effort::Effort;
use super::gate::{Access, AdmissionError, HeldRequests};
use super::handler::Outcome;
use super::output::{Buffers, Outgoing, Output};
use super::parcel::{Address, Parcel, Peer};
use super::routing::Handler;
use crate::broker::meter::Meter;
use crate::broker::{
    Apps, Authority, Broker, ConnectionId, Frontend, Health, Payload, Revision, ShardId,
    SignatureCache,
};
use crate::config::Settings;
use crate::time::{Moment, Now};
use crate::wire::http::{Date, Style};
use crate::wire::ws::Deflate;
use crate::wire::ws::handshake::Handshake;

/// A shard's means, lent to one connection at a time.
pub struct Services {
    pub broker: Broker,
    pub buffers: Buffers,
    pub effort: Effort,
    /// Takes what a connection's TLS has decrypted.
    pub plaintext: Vec<u8>,
    pub inflater: Deflate,
    /// Takes the place of all routes, so that a conformance suite can reach the framing.
    pub sole_handler: Option<Handler>,
    pub revision: Arc<Revision>,
    date: Date,
    scratch: Scratch,
    named: NamedSessions,
}

type NamedSessions = AHashMap<Arc<str>, ConnectionId>;

/// Takes a parcel for a name that no session has, and may start one under that name.
pub type Opener = fn(&mut Context, Parcel) -> Outcome;

/// A parcel as it crosses the broker.
struct Envelope {
    parcel: Parcel,
    opener: Option<Opener>,
}

/// Where a parcel that has arrived goes next.
pub enum Recipient {
    Connection(ConnectionId),
    Opener(Opener),
}

/// A buffer that one request has grown beyond this is not kept for the next.
pub const MAX_SCRATCH_BYTES: usize = 1 << 20;

/// Working memory that is reused, so that serving a request allocates nothing.
#[derive(Default)]
pub struct Scratch {
    pub body: Vec<u8>,
    pub parser: BodyParser,
    pub signatures: SignatureCache,
    pub deltas: Deltas,
}

impl Scratch {
    /// Takes back the body's buffer, unless one response has made it huge.
    pub fn keep_body(&mut self, buffer: Vec<u8>) {
        if buffer.capacity() <= MAX_SCRATCH_BYTES {
            self.body = buffer;
        }
    }
}

impl Services {
    pub fn new(revision: Arc<Revision>, shard: ShardId, now: Now) -> Self {
        Self {
            broker: Broker::new(revision.clone(), shard, now),
            buffers: Buffers::default(),
            effort: Effort::default(),
            plaintext: Vec::new(),
            inflater: Deflate::default(),
            sole_handler: None,
            revision,
            date: Date::from_unix(now.unix_seconds()),
            scratch: Scratch::default(),
            named: NamedSessions::default(),
        }
    }

    pub fn set_time(&mut self, now: Now) {
        if now.unix_seconds() != self.broker.now().unix_seconds() {
            self.date = Date::from_unix(now.unix_seconds());
        }
        self.broker.set_time(now);
    }

    pub fn meter(&self) -> &Meter {
        self.broker.frontend.meter()
    }

    pub fn follow_reload(&mut self) {
        self.revision = self.revision.latest();
        self.broker.set_revision(self.revision.clone());
    }

    /// Unwraps what a session has sent through the broker.
    pub fn receive_parcel(&self, payload: Payload) -> Option<(Recipient, Parcel)> {
        let Envelope { parcel, opener } = *payload.downcast().ok()?;
        let connection = match &parcel.to {
            Address::Connection(peer) => Some(peer.connection),
            Address::Name(name) => self.named.get(name).copied(),
        };
        let recipient = connection.map(Recipient::Connection).or(opener.map(Recipient::Opener))?;
        Some((recipient, parcel))
    }

    pub fn context<'a>(&'a mut self, id: ConnectionId, client: &'a mut ClientState) -> Context<'a> {
        let now = self.broker.now();
        Context {
            id,
            now,
            settings: &self.revision.settings,
            apps: &self.revision.apps,
            health: &self.revision.node.health,
            authority: self.broker.authority(),
            broker: &mut self.broker.frontend,
            out: Output {
                outgoing: &mut client.outgoing,
                buffers: &mut self.buffers,
                style: &mut client.style,
                date: &self.date,
                now: now.moment,
            },
            scratch: &mut self.scratch,
            effort: &mut self.effort,
            wake: &mut client.wake,
            named: &mut self.named,
            last_heard: &mut client.last_heard,
            access: &mut client.access,
            kept_bytes: &mut client.kept_bytes,
            shed: client.shed.as_ref().map(|shed| shed.reason),
            address: None,
            last_owner: None,
            held_requests: None,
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
    pub access: Access,
    /// The weight of the dropped events that feeds keep until the client takes them.
    pub kept_bytes: u32,
    pub shed: Option<Box<Shed>>,
}

/// A connection beyond the limits. It may make one request, but not subscribe.
pub struct Shed {
    pub reason: AdmissionError,
    /// It is closed at this time whatever it does.
    pub close_by: Moment,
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
    pub settings: &'a Settings,
    pub apps: &'a Apps,
    pub health: &'a Health,
    pub broker: &'a mut Frontend,
    pub out: Output<'a>,
    pub scratch: &'a mut Scratch,
    pub effort: &'a mut Effort,
    pub wake: &'a mut Wake,
    /// When the client last showed that it is alive.
    pub last_heard: &'a mut Moment,
    /// The sessions of this shard that [`Address::Name`] can reach.
    pub named: &'a mut NamedSessions,
    pub shed: Option<AdmissionError>,
    pub address: Option<IpAddr>,
    /// Where the last request of this call has gone.
    pub last_owner: Option<ShardId>,
    /// While this is there, requests are gathered in it and not sent.
    pub held_requests: Option<HeldRequests>,
    pub(super) authority: Authority,
    pub(super) access: &'a mut Access,
    pub(super) kept_bytes: &'a mut u32,
    pub(super) unanswered: &'a mut u32,
}

impl Context<'_> {
    pub fn upgrade(&mut self, handshake: &Handshake) {
        self.out.outgoing.is_compressed =
            handshake.accept(self.out.buffer(), self.settings.compression);
    }

    pub fn unanswered(&self) -> usize {
        *self.unanswered as usize
    }

    pub fn awaits_answers(&self) -> bool {
        *self.unanswered > 0
    }

    pub fn post(&mut self, to: Peer, contents: impl Any + Send) {
        self.send_parcel(to.shard, Address::Connection(to), Box::new(contents), None);
    }

    pub fn post_to_name(&mut self, name: Arc<str>, contents: impl Any + Send, opener: Opener) {
        let shard = self.broker.shard_for_name(&name);
        self.send_parcel(shard, Address::Name(name), Box::new(contents), Some(opener));
    }

    fn send_parcel(
        &mut self,
        shard: ShardId,
        to: Address,
        contents: Payload,
        opener: Option<Opener>,
    ) {
        let from = Peer { shard: self.broker.shard(), connection: self.id };
        let envelope = Envelope { parcel: Parcel { from, to, contents }, opener };
        self.broker.send_opaque(shard, Box::new(envelope));
    }
}
