//! A Pusher client whose output waits in its connection's buffer until a request collects it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::frames;
use super::inbox::Inbox;
use super::messages::{Frames, Receipt, ToTunnel};
use crate::broker::{Answer, AppId, Revision};
use crate::dialect::pusher::client::Client;
use crate::dialect::pusher::protocol::CloseReason;
use crate::session::{
    Address, ClientState, Context, Effort, Ending, Flow, Outcome, Parcel, Pass, Peer, Session, Wake,
};
use crate::time::Moment;
use crate::wire::Put;

/// The most tunnels on one shard. They have no socket, so the limit on open files does not bound them.
const MAX_TUNNELS: usize = 200_000;
/// pusher-js drops a stream that is longer than this, with whatever follows the frame it is at.
const STREAM_BYTES: usize = 262_144;
const PARCEL_BYTES: usize = 64 * 1024;
/// Makes proxies that gather the first bytes of a response pass it on.
const PRELUDE_BYTES: usize = 2048;
/// How long a client has to come back after it dropped a request, which is also how it leaves.
const DROP_GRACE: Duration = Duration::from_secs(5);
/// How long it has after a complete response, which it may still be downloading.
const RESPONSE_GRACE: Duration = Duration::from_secs(30);

struct Tunnel {
    name: Arc<str>,
    /// Gone once it has written its close.
    client: Option<Client>,
    inbox: Inbox,
    attached: Option<AttachedRequest>,
    /// When an idle request gets a heartbeat, or a client without one is given up.
    due: Moment,
    /// The serial number of the latest request that was given frames.
    answered: Option<u64>,
    is_opened: bool,
    owes_pong: bool,
}

/// The request that gets the output.
struct AttachedRequest {
    peer: Peer,
    serial: Option<u64>,
    is_stream: bool,
    has_room: bool,
    bytes_sent: usize,
}

/// Takes a parcel for a tunnel that does not exist.
pub fn open(cx: &mut Context, Parcel { from, to, contents }: Parcel) -> Outcome {
    let Address::Name(name) = to else { return Outcome::Responded };
    let Ok(message) = contents.downcast() else { return Outcome::Responded };
    match *message {
        ToTunnel::Attach { app, address, serial, .. } => {
            match Tunnel::new(cx, name, app, address, serial) {
                Ok(mut tunnel) => {
                    _ = tunnel.handle(cx, from, *message);
                    return Outcome::Upgraded(Box::new(tunnel));
                }
                Err(reason) => {
                    cx.post(from, Frames { bytes: frames::refusal(reason), is_last: true })
                }
            }
        }
        ToTunnel::Send { .. } => cx.post(from, Receipt { has_tunnel: false }),
        ToTunnel::Pull => cx.post(from, Frames { bytes: Vec::new(), is_last: true }),
        ToTunnel::Detach => {}
    }
    Outcome::Responded
}

impl Tunnel {
    fn new(
        cx: &mut Context,
        name: Arc<str>,
        app: AppId,
        address: Option<IpAddr>,
        serial: Option<u64>,
    ) -> Result<Self, CloseReason> {
        if cx.named.len() >= MAX_TUNNELS {
            return Err(CloseReason::OverCapacity);
        }
        cx.address = address;
        let pass = Pass::for_tunnel(cx, &cx.apps[app])?;
        // Nothing sends this connection's output, so it must not stay in the shard's arena.
        cx.out.outgoing.is_blocked = true;
        let client = Client::open(cx, &pass);
        cx.named.insert(name.clone(), cx.id);
        Ok(Self {
            name,
            client: Some(client),
            inbox: Inbox::starting_at(serial),
            attached: None,
            due: Moment::NEVER,
            answered: None,
            is_opened: false,
            owes_pong: false,
        })
    }

    fn handle(&mut self, cx: &mut Context, from: Peer, message: ToTunnel) -> Flow {
        let heartbeat = cx.now.moment + cx.settings.timeouts.heartbeat.0;
        match (message, self.attached.as_mut().filter(|attached| attached.peer == from)) {
            (ToTunnel::Attach { serial, is_stream, .. }, _) => {
                self.end_attached_request(cx);
                if serial.is_some() && serial == self.answered && self.client.is_some() {
                    // A browser has repeated a request whose response was cut, so frames are lost.
                    cx.out.outgoing.advance(cx.out.outgoing.len(), cx.out.buffers);
                    self.call(cx, |client, cx| client.close(cx, CloseReason::Gap));
                }
                self.attached = Some(AttachedRequest {
                    peer: from,
                    serial,
                    is_stream,
                    has_room: true,
                    bytes_sent: 0,
                });
                self.due = heartbeat;
                self.receive(cx, serial, Vec::new());
            }
            (ToTunnel::Send { serial, messages }, _) => {
                cx.post(from, Receipt { has_tunnel: true });
                self.owes_pong |= messages.is_empty();
                self.receive(cx, serial, messages);
            }
            (ToTunnel::Pull, Some(attached)) if attached.bytes_sent <= STREAM_BYTES => {
                attached.has_room = true;
                self.due = heartbeat;
            }
            (ToTunnel::Detach, Some(_)) => {
                self.attached = None;
                self.due = cx.now.moment + DROP_GRACE;
            }
            _ => {}
        }
        self.proceed(cx)
    }

    fn call(&mut self, cx: &mut Context, call: impl FnOnce(&mut Client, &mut Context) -> Flow) {
        if let Some(client) = &mut self.client
            && call(client, cx) == Flow::Finished
        {
            client.release(cx);
            self.client = None;
        }
    }

    /// Gives the client a quantum of its messages, and the attached request the client's output.
    fn proceed(&mut self, cx: &mut Context) -> Flow {
        cx.effort.allow(Effort::QUANTUM);
        while cx.effort.has_left()
            && !cx.awaits_answers()
            && let Some(text) = self.inbox.take()
        {
            cx.effort.spend(Effort::STEP + text.len());
            self.call(cx, |client, cx| client.on_text(cx, &text));
        }
        self.send_output(cx)
    }

    fn send_output(&mut self, cx: &mut Context) -> Flow {
        if self.inbox.has_ready() && !cx.awaits_answers() {
            *cx.wake = Wake::Soon;
        }
        let Some(attached) = self.attached.as_mut().filter(|attached| attached.has_room) else {
            return Flow::Continue;
        };
        let mut bytes = Vec::new();
        if attached.is_stream && attached.bytes_sent == 0 {
            bytes.resize(PRELUDE_BYTES, b'h');
            bytes.put("\n");
        }
        if !std::mem::replace(&mut self.is_opened, true) {
            bytes.put(frames::OPEN);
        }
        let enough = PARCEL_BYTES.min(STREAM_BYTES - attached.bytes_sent);
        let (used, is_closed) =
            frames::translate(cx.out.outgoing.bytes(cx.out.buffers), &mut bytes, enough);
        cx.out.outgoing.advance(used, cx.out.buffers);
        if *cx.wake == Wake::WhenDrained && cx.out.outgoing.is_empty() {
            *cx.wake = Wake::Soon;
        }
        if std::mem::take(&mut self.owes_pong) && bytes.is_empty() {
            bytes.put(frames::NO_MESSAGES);
        }
        if bytes.is_empty() {
            if cx.now.moment < self.due {
                return Flow::Continue;
            }
            bytes.put(frames::HEARTBEAT);
        }
        if used > 0 {
            self.answered = attached.serial;
        }
        attached.bytes_sent += bytes.len();
        attached.has_room = false;
        let is_last = is_closed || !attached.is_stream;
        cx.post(attached.peer, Frames { bytes, is_last });
        self.attached.take_if(|_| is_last);
        self.due = cx.now.moment + RESPONSE_GRACE;
        if is_closed { Flow::Finished } else { Flow::Continue }
    }

    fn receive(&mut self, cx: &mut Context, serial: Option<u64>, messages: Vec<String>) {
        *cx.last_heard = cx.now.moment;
        if self.client.is_some() && !self.inbox.add(serial, messages, cx.now.moment) {
            self.inbox = Inbox::default();
            self.call(cx, |client, cx| client.close(cx, CloseReason::OverCapacity));
        }
    }

    fn end_attached_request(&mut self, cx: &mut Context) {
        if let Some(AttachedRequest { peer, .. }) = self.attached.take() {
            cx.post(peer, Frames { bytes: Vec::new(), is_last: true });
        }
    }
}

impl Session for Tunnel {
    fn on_parcel(&mut self, cx: &mut Context, parcel: Parcel) -> Flow {
        let Ok(message) = parcel.contents.downcast() else { return Flow::Continue };
        self.handle(cx, parcel.from, *message)
    }

    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        self.call(cx, Client::on_wake);
        self.proceed(cx)
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        self.call(cx, |client, cx| client.on_answers(cx, answers));
        // The next message waits for a wake, or a chain of requests and answers would never end the turn.
        self.send_output(cx)
    }

    fn deadline(&self, state: &ClientState, revision: &Revision) -> Moment {
        let client =
            self.client.as_ref().map_or(Moment::NEVER, |client| client.deadline(state, revision));
        self.due.min(self.inbox.deadline()).min(client)
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        let now = cx.now.moment;
        if self.due <= now && !self.attached.as_ref().is_some_and(|attached| attached.has_room) {
            return Flow::Finished;
        }
        self.inbox.release(now);
        if self.client.as_ref().is_some_and(|client| client.due(*cx.last_heard, cx.apps) <= now) {
            self.call(cx, |client, cx| client.on_deadline(cx));
        }
        self.proceed(cx)
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        self.call(cx, |client, cx| client.on_ending(cx, ending));
        let flow = self.proceed(cx);
        if ending == Ending::SlowConsumer { flow } else { Flow::Finished }
    }

    fn held_bytes(&self) -> usize {
        self.inbox.capacity() + self.client.as_ref().map_or(0, Client::held_bytes)
    }

    fn release(&mut self, cx: &mut Context) {
        self.call(cx, |_, _| Flow::Finished);
        self.end_attached_request(cx);
        cx.named.remove(&self.name);
        cx.out.outgoing.advance(cx.out.outgoing.len(), cx.out.buffers);
    }
}
