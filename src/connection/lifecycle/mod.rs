//! One client connection, from its first byte to its close.

mod socket;

use std::time::Duration;

use super::layers::SocketLayers;
use super::router;
use super::work::Work;
use crate::broker::{Answer, AppId, ConnectionId, Reply, Revision};
use crate::session::{
    AdmissionError, ClientState, Context, Ending, Failure, Flow, Outcome, Parcel, Services,
    Session, Wake, dismiss,
};
use crate::time::Moment;
use crate::wire::http::Decoded;
use crate::wire::{ByteQueue, Put, http, ws};

/// Input that may wait behind a request in progress, before reading stops.
const MAX_WAITING_INPUT: usize = 128 * 1024;
/// Unsent responses beyond which no further pipelined request is taken.
const MAX_WAITING_OUTPUT: usize = 128 * 1024;

/// The least time that a shed connection has to take its response.
const LAST_WORD: Duration = Duration::from_millis(200);

pub struct Connection {
    client: ClientState,
    layers: Option<Box<SocketLayers>>,
    work: Work,
    held: Option<Box<Held>>,
    frames: ws::Decoder,
    /// Answers that came before the last of their group.
    answers: Vec<Answer>,
    /// When to stop waiting for the client to take our last bytes and close its side.
    closing_until: Option<Moment>,
    input_ended: bool,
    has_socket: bool,
}

/// Input that could not be used yet.
struct Held {
    bytes: ByteQueue,
    decoder: http::Decoder,
    /// When the first request in the bytes began.
    since: Moment,
}

/// What a connection wants from the receiving side of its socket.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadState {
    Open,
    Paused,
    /// Everything has been sent. Closing with input unread would reset the connection and could
    /// destroy the last response, so the client gets time to close first.
    Lingering,
    Closed,
}

impl Connection {
    pub fn new(now: Moment) -> Self {
        let mut client = ClientState { last_heard: now, ..ClientState::default() };
        client.outgoing.last_active = now;
        Self {
            client,
            layers: None,
            work: Work::Idle,
            held: None,
            frames: ws::Decoder::default(),
            answers: Vec::new(),
            closing_until: None,
            input_ended: false,
            has_socket: false,
        }
    }

    /// The app that it is subscribed to.
    pub fn app(&self) -> Option<AppId> {
        self.client.admitted.map(|(app, _)| app)
    }

    pub fn wants_wake(&self) -> bool {
        match self.client.wake {
            Wake::No => false,
            Wake::Soon => true,
            Wake::WhenDrained => self.client.outgoing.is_clear(),
        }
    }

    pub fn read_state(&self, now: Moment) -> ReadState {
        match self.closing_until {
            Some(deadline) if deadline <= now => ReadState::Closed,
            Some(_) if self.has_output() => ReadState::Open,
            Some(_) if self.input_ended => ReadState::Closed,
            Some(_) => ReadState::Lingering,
            None if self.is_flooded() => ReadState::Paused,
            None => ReadState::Open,
        }
    }

    pub fn deadline(&self, revision: &Revision) -> Moment {
        let timeouts = &revision.settings.timeouts;
        match (self.closing_until, self.work.session(), &self.held) {
            (Some(deadline), ..) => deadline,
            (_, Some(session), _) => session.deadline(&self.client, revision),
            _ if let Some(shed) = &self.client.shed => shed.1,
            (.., Some(held)) if self.takes_input() => held.since + timeouts.request.0,
            _ => self.client.outgoing.last_active + timeouts.idle.0,
        }
    }

    /// Starts work that no client asked for, on a connection that has no socket.
    pub fn begin(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        start: impl FnOnce(&mut Context) -> Outcome,
    ) {
        self.work = start(&mut services.context(id, &mut self.client)).into();
        if self.work.session().is_none() {
            self.close(services, id);
        }
    }

    fn handle_plaintext(&mut self, services: &mut Services, id: ConnectionId, input: &mut [u8]) {
        let now = services.broker.now().moment;
        self.client.last_heard = now;
        if let Some(held) = &mut self.held {
            held.bytes.push(input);
        } else {
            let mut decoder = http::Decoder::default();
            let used = self.consume(services, id, &mut decoder, input);
            if used < input.len() {
                let mut bytes = ByteQueue::default();
                bytes.push(&input[used..]);
                self.held = Some(Box::new(Held { bytes, decoder, since: now }));
            }
        }
        self.proceed(services, id);
    }

    /// The client has closed its sending side. It may still be reading.
    pub fn handle_end_of_input(&mut self, services: &mut Services, id: ConnectionId) {
        self.input_ended = true;
        self.proceed(services, id);
    }

    pub fn handle_answer(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        part: usize,
        answer: Answer,
    ) {
        self.client.unanswered -= 1;
        if self.client.unanswered == 0 && self.answers.is_empty() {
            self.call(services, id, |session, cx| session.on_answers(cx, &mut [answer]));
        } else {
            if self.answers.is_empty() {
                self.answers
                    .resize_with(self.client.unanswered as usize + 1, || Ok(Reply::default()));
            }
            self.answers[part] = answer;
            if self.client.unanswered == 0 {
                let mut answers = std::mem::take(&mut self.answers);
                self.call(services, id, |session, cx| session.on_answers(cx, &mut answers));
            }
        }
        self.proceed(services, id);
    }

    pub fn handle_parcel(&mut self, services: &mut Services, id: ConnectionId, parcel: Parcel) {
        self.call(services, id, |session, cx| session.on_parcel(cx, parcel));
        self.proceed(services, id);
    }

    pub fn wake(&mut self, services: &mut Services, id: ConnectionId) {
        self.client.wake = Wake::No;
        if !self.end_if_too_slow(services, id) {
            self.call(services, id, |session, cx| session.on_wake(cx));
        }
        self.proceed(services, id);
    }

    pub fn handle_deadline(&mut self, services: &mut Services, id: ConnectionId) {
        if self.work.session().is_some() {
            self.call(services, id, |session, cx| session.on_deadline(cx));
            self.proceed(services, id);
        } else if self.held.is_some() && self.takes_input() {
            self.refuse(services, id, &Failure::new(408, "the request did not arrive in time"));
        } else {
            self.closing_until = Some(services.broker.now().moment);
        }
    }

    /// Says goodbye. A response that is about to be complete is waited for.
    pub fn end(&mut self, services: &mut Services, id: ConnectionId, ending: Ending) {
        self.client.style.keep_alive = false;
        match self.work.session() {
            Some(_) => self.call(services, id, |session, cx| session.on_ending(cx, ending)),
            // An idle client has no response to lose, and may not notice a close for a long time.
            None if self.closing_until.is_none() && !self.has_output() => {
                self.closing_until = Some(services.broker.now().moment);
            }
            None => self.close(services, id),
        }
    }

    /// Must be called before the connection is dropped.
    pub fn release(&mut self, services: &mut Services, id: ConnectionId) {
        self.release_socket(&services.revision);
        self.release_session(services, id);
        self.client.outgoing.advance(self.client.outgoing.len(), &mut services.buffers);
    }

    /// Takes held input as far as the connection's state allows. Follows every change of state.
    pub fn proceed(&mut self, services: &mut Services, id: ConnectionId) {
        if self.takes_input()
            && let Some(mut held) = self.held.take()
        {
            let used = self.consume(services, id, &mut held.decoder, &mut held.bytes);
            if used > 0 {
                held.bytes.consume(used);
                held.since = services.broker.now().moment;
            }
            self.held = (!held.bytes.is_empty()).then_some(held);
        } else if let Some(held) = &mut self.held {
            held.since = services.broker.now().moment;
        }
        if self.input_ended || self.is_flooded() {
            // A paused socket would not report that the client of a parked request has left.
            let is_parked = self.work.session().is_some_and(Session::is_parked);
            if self.client.unanswered == 0 && (is_parked || self.takes_input()) {
                self.close(services, id);
            }
        }
    }

    fn takes_input(&self) -> bool {
        match self.work {
            _ if self.closing_until.is_some() => true,
            Work::Streaming(_) => true,
            _ if self.client.unanswered > 0 => false,
            Work::Idle => self.client.outgoing.len() < MAX_WAITING_OUTPUT,
            Work::Upgraded(_) => true,
            Work::Poll(_) | Work::Pending(_) => false,
        }
    }

    fn is_flooded(&self) -> bool {
        self.held.as_ref().is_some_and(|held| held.bytes.len() > MAX_WAITING_INPUT)
            && !self.takes_input()
    }

    /// Returns how many bytes were used.
    fn consume(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        decoder: &mut http::Decoder,
        input: &mut [u8],
    ) -> usize {
        let mut used = 0;
        while used < input.len() && self.takes_input() {
            let step = match self.work {
                _ if self.closing_until.is_some() => return input.len(),
                Work::Streaming(_) => return input.len(),
                Work::Upgraded(_) => self.take_frame(services, id, &mut input[used..]),
                _ => self.take_request(services, id, decoder, &mut input[used..]),
            };
            let Some(length) = step else { break };
            used += length;
        }
        used
    }

    fn take_request(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        decoder: &mut http::Decoder,
        input: &mut [u8],
    ) -> Option<usize> {
        let sole_handler = services.sole_handler;
        let revision = self.layers.is_some().then(|| services.revision.clone());
        let mut cx = services.context(id, &mut self.client);
        let decoded = decoder.decode(input, cx.settings.limits.body_bytes(), |request| {
            if let Some((layers, revision)) = self.layers.as_mut().zip(revision.as_deref()) {
                layers.note_request(request, revision);
                cx.address = layers.client;
                cx.shed = cx.shed.or((!layers.count(revision)).then_some(AdmissionError::Address));
            }
            *cx.out.style = http::Style {
                keep_alive: request.style.keep_alive && cx.shed.is_none(),
                ..request.style
            };
            router::route(&mut cx, request, sole_handler)
        });

        match decoded {
            Ok(Decoded::Complete(work, length)) => {
                self.work = work;
                if self.work.session().is_none() && !self.client.style.keep_alive {
                    self.close(services, id);
                }
                return Some(length);
            }
            Ok(Decoded::Partial) => {}
            Ok(Decoded::AwaitsContinue) => {
                _ = services
                    .context(id, &mut self.client)
                    .out
                    .buffer()
                    .put("HTTP/1.1 100 Continue\r\n\r\n")
            }
            Err(error) => {
                self.refuse(services, id, &Failure::new(error.status(), error));
                return Some(input.len());
            }
        }
        None
    }

    fn take_frame(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        input: &mut [u8],
    ) -> Option<usize> {
        if self.end_if_too_slow(services, id) {
            return Some(input.len());
        }
        let session = self.work.session_mut()?;
        let mut flow = Flow::Continue;
        let mut deflate =
            self.client.outgoing.is_compressed.then(|| std::mem::take(&mut services.inflater));
        let mut cx = services.context(id, &mut self.client);
        let decoded = self.frames.decode(
            input,
            cx.settings.limits.message_bytes(),
            deflate.as_mut(),
            |message| {
                flow = handle_message(session, &mut cx, message);
            },
        );
        let used = decoded.unwrap_or_else(|error| {
            ws::put_close(cx.out.buffer(), Some(error.close_code()), &error.to_string());
            flow = Flow::Finished;
            Some(input.len())
        });
        if let Some(deflate) = deflate {
            services.inflater = deflate;
        }
        if flow == Flow::Finished {
            self.close(services, id);
        }
        used
    }

    fn call(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        call: impl FnOnce(&mut dyn Session, &mut Context) -> Flow,
    ) {
        let Some(session) = self.work.session_mut() else { return };
        match (call(session, &mut services.context(id, &mut self.client)), &self.work) {
            (Flow::Continue, _) => {}
            (Flow::Finished, Work::Poll(_) | Work::Pending(_)) if self.client.style.keep_alive => {
                self.release_session(services, id);
            }
            (Flow::Finished, _) => self.close(services, id),
        }
    }

    /// Only what the kernel has refused counts, so one large batch is no offence.
    fn end_if_too_slow(&mut self, services: &mut Services, id: ConnectionId) -> bool {
        let outgoing = &self.client.outgoing;
        let is_too_slow =
            outgoing.is_blocked && outgoing.len() > services.revision.settings.limits.backlog.0;
        if is_too_slow && self.work.session().is_some() {
            services.meter().slow_consumers.add(1);
        }
        if is_too_slow {
            self.end(services, id, Ending::SlowConsumer);
        }
        is_too_slow
    }

    /// Answers a request that could not be read, after which nothing else can be.
    fn refuse(&mut self, services: &mut Services, id: ConnectionId, failure: &Failure) {
        self.client.style = http::Style::default();
        failure.respond(&mut services.context(id, &mut self.client));
        self.close(services, id);
    }

    fn close(&mut self, services: &mut Services, id: ConnectionId) {
        self.release_session(services, id);
        self.held = None;
        let patience = services.revision.settings.timeouts.request.0;
        self.closing_until.get_or_insert(
            self.client.shed.as_ref().map_or(services.broker.now().moment + patience, |shed| {
                shed.1.max(services.broker.now().moment + LAST_WORD)
            }),
        );
    }

    fn release_session(&mut self, services: &mut Services, id: ConnectionId) {
        if let Some(session) = self.work.session_mut() {
            let mut cx = services.context(id, &mut self.client);
            session.release(&mut cx);
            dismiss(&mut cx);
        }
        self.work = Work::Idle;
        self.client.wake = Wake::No;
    }
}

fn handle_message(session: &mut dyn Session, cx: &mut Context, message: ws::Message) -> Flow {
    match message {
        ws::Message::Text(text) => session.on_text(cx, text),
        ws::Message::Binary(bytes) => session.on_binary(cx, bytes),
        ws::Message::Pong => Flow::Continue,
        ws::Message::Ping(payload) => {
            ws::put_frame(cx.out.buffer(), ws::Opcode::Pong, payload);
            Flow::Continue
        }
        ws::Message::Close(code) => {
            ws::put_close(cx.out.buffer(), code, "");
            Flow::Finished
        }
    }
}
