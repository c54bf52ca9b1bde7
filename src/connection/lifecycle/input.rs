//! Turning plaintext into requests and messages, a bounded amount at a time.
//!
//! New input is served on the spot while it is cheap. Whatever is left is held, and served only when
//! the engine gives the connection its turn.

use super::Connection;
use crate::broker::ConnectionId;
use crate::connection::deferred::Deferred;
use crate::connection::pipeline::Pipeline;
use crate::connection::router;
use crate::connection::work::{Mode, Work};
use crate::session::{AdmissionError, Context, Effort, Failure, Flow, Services, Session};
use crate::time::Moment;
use crate::wire::http::Decoded;
use crate::wire::tls::Tls;
use crate::wire::ws::MAX_INFLATION;
use crate::wire::{ByteQueue, Put, http, ws};

/// Reading pauses while more input than this waits to be served.
const MAX_WAITING_INPUT: usize = 128 * 1024;
/// No further pipelined request is taken while the unsent responses are longer than this.
const MAX_WAITING_OUTPUT: usize = 128 * 1024;
/// What new input may cost before the rest of it is deferred.
const IMMEDIATE_EFFORT: usize = 4 * Effort::STEP;

/// Input that could not be served yet.
pub(super) struct Held {
    pub bytes: ByteQueue,
    /// When the first request in the bytes began.
    pub since: Moment,
    decoder: http::Decoder,
    /// The bytes are known to begin with an unfinished request or frame.
    is_incomplete: bool,
    may_inflate: bool,
}

/// How far a pass over some input has come.
struct Progress {
    used: usize,
    is_incomplete: bool,
}

impl Connection {
    /// The queue in which it has to wait for [`Self::resume`], if it has input that can be served.
    pub fn deferred(&self) -> Option<Deferred> {
        if let Some(tls) = self.tls().filter(|tls| tls.unprocessed() > 0 && !self.is_closing()) {
            return Some(if tls.awaits_hello() { Deferred::Handshake } else { Deferred::Medium });
        }
        let held = self
            .unfinished
            .held
            .as_ref()
            .filter(|held| !held.is_incomplete && self.takes_input())?;
        Some(Deferred::of_effort(self.most_effort_for(held.bytes.len(), held.may_inflate)))
    }

    /// Serves a quantum of the deferred input.
    pub fn resume(&mut self, services: &mut Services, id: ConnectionId) {
        if self.tls().is_some_and(|tls| tls.unprocessed() > 0) {
            return self.continue_handshake(services, id);
        }
        if let Some(mut held) = self.unfinished.existing_mut().and_then(|it| it.held.take()) {
            services.effort.allow(Effort::QUANTUM);
            let progress = self.consume(services, id, &mut held.decoder, &mut held.bytes);
            if progress.used > 0 {
                held.bytes.consume(progress.used);
                held.since = services.broker.now().moment;
            }
            held.is_incomplete = progress.is_incomplete;
            if !held.bytes.is_empty() && !self.is_closing() {
                self.unfinished.to_mut().held = Some(held);
            }
        }
        self.settle(services, id);
    }

    pub(super) fn handle_plaintext(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        input: &mut [u8],
    ) {
        let now = services.broker.now().moment;
        self.client.last_heard = now;
        let may_inflate = self.may_inflate(input);
        if let Some(held) = self.held_mut() {
            held.may_inflate |= may_inflate;
            held.bytes.push(input);
            held.is_incomplete &= input.is_empty();
        } else if !self.is_closing() {
            let mut decoder = http::Decoder::default();
            let is_cheap = self.most_effort_for(input.len(), may_inflate) <= Effort::QUANTUM;
            services.effort.allow(if is_cheap { IMMEDIATE_EFFORT } else { 0 });
            let Progress { used, is_incomplete } = self.consume(services, id, &mut decoder, input);
            if used < input.len() && !self.is_closing() {
                let mut bytes = ByteQueue::default();
                bytes.push(&input[used..]);
                self.unfinished.to_mut().held =
                    Some(Held { bytes, since: now, decoder, is_incomplete, may_inflate });
            }
        }
        self.settle(services, id);
    }

    pub(super) fn takes_input(&self) -> bool {
        match self.work.mode() {
            _ if self.is_closing() => true,
            Mode::Streaming => true,
            _ if self.client.unanswered > 0 => false,
            Mode::Idle => self.client.outgoing.len() < MAX_WAITING_OUTPUT,
            Mode::Upgraded => true,
            Mode::Responding => false,
        }
    }

    /// Whether too much input waits. One request that is still arriving has limits of its own.
    pub(super) fn is_flooded(&self) -> bool {
        let waiting =
            self.unfinished.held.as_ref().filter(|held| !held.is_incomplete || !self.takes_input());
        let unprocessed = self.tls().map_or(0, Tls::unprocessed);
        waiting.map_or(0, |held| held.bytes.len()) + unprocessed > MAX_WAITING_INPUT
    }

    /// Whether input may hold a compressed body, which is never text.
    fn may_inflate(&self, input: &[u8]) -> bool {
        matches!(self.work.mode(), Mode::Idle | Mode::Responding) && str::from_utf8(input).is_err()
    }

    /// An upper bound on what `length` bytes of input can cost, with the fragments before them.
    fn most_effort_for(&self, length: usize, may_inflate: bool) -> usize {
        let factor =
            if may_inflate || self.client.outgoing.is_compressed { MAX_INFLATION } else { 1 };
        (length + self.unfinished.frames.gathered()).saturating_mul(factor)
    }

    /// Serves requests or messages for as long as the state and the allowed effort permit.
    fn consume(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        decoder: &mut http::Decoder,
        input: &mut [u8],
    ) -> Progress {
        let mut used = 0;
        while used < input.len() && self.takes_input() && services.effort.has_left() {
            let unsent = self.client.outgoing.len();
            let step = match self.work.mode() {
                _ if self.is_closing() => Some(input.len() - used),
                Mode::Streaming => Some(input.len() - used),
                Mode::Upgraded => self.take_frame(services, id, &mut input[used..]),
                _ => self.take_request(services, id, decoder, &mut input[used..]),
            };
            self.charge_step(services, unsent);
            let Some(length) = step else { return Progress { used, is_incomplete: true } };
            services.effort.spend(length);
            used += length;
        }
        Progress { used, is_incomplete: false }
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
            let may_lead =
                sole_handler.is_none() && cx.shed.is_none() && router::is_publish(&cx, request);
            (router::route(&mut cx, request, sole_handler), may_lead)
        });

        match decoded {
            Ok(Decoded::Complete((Work::Pending(first), true), length))
                if length < input.len()
                    && let Some(owner) = Pipeline::first_owner(&cx) =>
            {
                let (session, more) = Pipeline::extend(&mut cx, first, owner, &input[length..]);
                self.work = Work::Pending(session);
                return Some(length + more);
            }
            Ok(Decoded::Complete((work, _), length)) => {
                self.work = work;
                if self.work.session().is_none() && !self.client.style.keep_alive {
                    self.close(services, id);
                }
                return Some(length);
            }
            Ok(Decoded::Partial) => {}
            Ok(Decoded::AwaitsContinue) => {
                let mut cx = services.context(id, &mut self.client);
                cx.out.buffer().put("HTTP/1.1 100 Continue\r\n\r\n");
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
        let unfinished = self.unfinished.existing_mut();
        let mut frames = unfinished.map(|it| std::mem::take(&mut it.frames)).unwrap_or_default();
        let decoded =
            frames.decode(input, cx.settings.limits.message_bytes(), deflate.as_mut(), |message| {
                flow = handle_message(session, &mut cx, message);
            });
        if !frames.is_between_messages() {
            self.unfinished.to_mut().frames = frames;
        }
        let used = decoded.unwrap_or_else(|error| {
            ws::put_close(cx.out.buffer(), Some(error.close_code()), &error.to_string());
            flow = Flow::Finished;
            Some(input.len())
        });
        if let Some(mut deflate) = deflate {
            services.effort.spend(deflate.take_work());
            services.inflater = deflate;
        }
        if flow == Flow::Finished {
            self.close(services, id);
        }
        used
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
