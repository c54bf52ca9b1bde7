//! One client connection, from its first byte to its close.

mod input;
mod socket;

use std::time::Duration;

use super::layers::SocketLayers;
use super::read_state::ReadState;
use super::work::{Mode, Work};
use crate::broker::{Answer, AppId, ConnectionId, Reply, Revision};
use crate::session::{
    Access, ClientState, Context, Effort, Ending, Failure, Flow, Outcome, Parcel, Services,
    Session, Wake, dismiss,
};
use crate::sparse::{Blank, Sparse};
use crate::time::Moment;
use crate::wire::{http, ws};
use input::Held;

/// The least time that a shed connection has to take its response.
const MIN_SHED_LINGER: Duration = Duration::from_millis(200);

pub struct Connection {
    client: ClientState,
    layers: Option<Box<SocketLayers>>,
    work: Work,
    unfinished: Sparse<Unfinished>,
}

/// What a connection has only while something is half done, so that an idle one stays small.
#[derive(Default)]
struct Unfinished {
    held: Option<Held>,
    frames: ws::Decoder,
    /// Answers that came before the last of their group.
    answers: Vec<Answer>,
    /// When to stop waiting for the client to take our last bytes and close its side.
    closing_until: Option<Moment>,
    input_ended: bool,
}

impl Blank for Unfinished {
    fn blank() -> &'static Self {
        static BLANK: Unfinished = Unfinished {
            held: None,
            frames: ws::Decoder::new(),
            answers: Vec::new(),
            closing_until: None,
            input_ended: false,
        };
        &BLANK
    }
}

impl Unfinished {
    fn is_nothing(&self) -> bool {
        self.held.is_none()
            && self.frames.is_between_messages()
            && self.answers.is_empty()
            && self.closing_until.is_none()
            && !self.input_ended
    }
}

impl Connection {
    pub fn new(now: Moment) -> Self {
        let mut client = ClientState { last_heard: now, ..ClientState::default() };
        client.outgoing.last_active = now;
        Self { client, layers: None, work: Work::Idle, unfinished: Sparse::default() }
    }

    /// The app that it is subscribed to.
    pub fn app(&self) -> Option<AppId> {
        self.client.access.app()
    }

    pub fn access_mut(&mut self) -> &mut Access {
        &mut self.client.access
    }

    pub fn wants_wake(&self) -> bool {
        match self.client.wake {
            Wake::No => false,
            Wake::Soon => true,
            Wake::WhenDrained => self.client.outgoing.is_clear(),
        }
    }

    pub fn read_state(&self, now: Moment) -> ReadState {
        match self.unfinished.closing_until {
            Some(deadline) if deadline <= now => ReadState::Closed,
            Some(_) if self.has_output() => ReadState::Open,
            Some(_) if self.unfinished.input_ended => ReadState::Closed,
            Some(_) => ReadState::Lingering,
            None if self.is_flooded() => ReadState::Paused,
            None => ReadState::Open,
        }
    }

    pub fn deadline(&self, revision: &Revision) -> Moment {
        let timeouts = &revision.settings.timeouts;
        match (self.unfinished.closing_until, self.work.session(), &self.unfinished.held) {
            (Some(deadline), ..) => deadline,
            (_, Some(session), _) => session.deadline(&self.client, revision),
            _ if let Some(shed) = &self.client.shed => shed.close_by,
            (.., Some(held)) if self.takes_input() => held.since + timeouts.request.0,
            _ if let Some(since) = self.incomplete_since() => since + timeouts.request.0,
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

    /// The client has closed its sending side. It may still be reading.
    pub fn handle_end_of_input(&mut self, services: &mut Services, id: ConnectionId) {
        self.unfinished.to_mut().input_ended = true;
        self.settle(services, id);
    }

    pub fn handle_answer(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        part: usize,
        answer: Answer,
    ) {
        self.client.unanswered -= 1;
        if self.client.unanswered == 0 && self.unfinished.answers.is_empty() {
            self.call(services, id, |session, cx| session.on_answers(cx, &mut [answer]));
        } else {
            let answers = &mut self.unfinished.to_mut().answers;
            if answers.is_empty() {
                answers.resize_with(self.client.unanswered as usize + 1, || Ok(Reply::default()));
            }
            answers[part] = answer;
            if self.client.unanswered == 0 {
                let mut answers = std::mem::take(answers);
                self.call(services, id, |session, cx| session.on_answers(cx, &mut answers));
            }
        }
        self.settle(services, id);
    }

    pub fn handle_parcel(&mut self, services: &mut Services, id: ConnectionId, parcel: Parcel) {
        self.call(services, id, |session, cx| session.on_parcel(cx, parcel));
        self.settle(services, id);
    }

    pub fn wake(&mut self, services: &mut Services, id: ConnectionId) {
        let has_asked = std::mem::take(&mut self.client.wake) != Wake::No;
        if self.client.access.is_revoked() {
            // It gets nothing more. One that is idle can wait for its turn to be closed.
            if has_asked {
                self.end(services, id, Ending::Revoked);
            }
        } else if !self.end_if_too_slow(services, id) {
            self.call(services, id, |session, cx| session.on_wake(cx));
        }
        self.settle(services, id);
    }

    pub fn handle_deadline(&mut self, services: &mut Services, id: ConnectionId) {
        if self.client.access.is_revoked() {
            self.end(services, id, Ending::Revoked);
        } else if self.work.session().is_some() {
            self.call(services, id, |session, cx| session.on_deadline(cx));
            self.settle(services, id);
        } else if self.unfinished.held.is_some() && self.takes_input() {
            self.refuse(services, id, &Failure::new(408, "the request did not arrive in time"));
        } else {
            self.unfinished.to_mut().closing_until = Some(services.broker.now().moment);
        }
    }

    /// Says goodbye. A response that is about to be complete is waited for.
    pub fn end(&mut self, services: &mut Services, id: ConnectionId, ending: Ending) {
        self.client.style.keep_alive = false;
        match self.work.session() {
            Some(_) => self.call(services, id, |session, cx| session.on_ending(cx, ending)),
            // An idle client has no response to lose, and may not notice a close for a long time.
            None if !self.is_closing() && !self.has_output() => {
                self.unfinished.to_mut().closing_until = Some(services.broker.now().moment);
            }
            None => self.close(services, id),
        }
    }

    /// Must be called before the connection is dropped.
    pub fn release(&mut self, services: &mut Services, id: ConnectionId) {
        self.release_session(services, id);
        self.client.outgoing.advance(self.client.outgoing.len(), &mut services.buffers);
    }

    /// Follows every change of state, and every flush.
    pub fn settle(&mut self, services: &mut Services, id: ConnectionId) {
        if self.is_blocked() {
            self.client.outgoing.set_aside(&services.buffers);
        }
        let takes_input = self.takes_input();
        if !takes_input && let Some(held) = self.held_mut() {
            held.since = services.broker.now().moment;
        }
        // A paused socket would not report that the client of a parked request has left.
        let is_deaf = self.unfinished.input_ended || (!takes_input && self.is_flooded());
        if is_deaf && self.client.unanswered == 0 && self.deferred().is_none() {
            let is_parked = self.work.session().is_some_and(Session::is_parked);
            if is_parked || takes_input {
                self.close(services, id);
            }
        }
        self.unfinished.clear_if(Unfinished::is_nothing);
    }

    fn held_mut(&mut self) -> Option<&mut Held> {
        self.unfinished.existing_mut()?.held.as_mut()
    }

    fn is_closing(&self) -> bool {
        self.unfinished.closing_until.is_some()
    }

    /// Counts one step of work, with the output that it has added to the `unsent` bytes before it.
    fn charge_step(&self, services: &mut Services, unsent: usize) {
        let written = self.client.outgoing.len().saturating_sub(unsent);
        let operations = services.broker.take_operation_count() * Effort::OPERATION;
        let compression = services.buffers.deflate.take_work();
        let reading = services.broker.take_reading_work();
        services.effort.spend(Effort::STEP + written + operations + compression + reading);
    }

    fn call(
        &mut self,
        services: &mut Services,
        id: ConnectionId,
        call: impl FnOnce(&mut dyn Session, &mut Context) -> Flow,
    ) {
        let Some(session) = self.work.session_mut() else { return };
        let unsent = self.client.outgoing.len();
        let flow = call(session, &mut services.context(id, &mut self.client));
        self.charge_step(services, unsent);
        match (flow, self.work.mode()) {
            (Flow::Continue, _) => {}
            (Flow::Finished, Mode::Responding) if self.client.style.keep_alive => {
                self.release_session(services, id);
            }
            (Flow::Finished, _) => self.close(services, id),
        }
    }

    /// Only what the kernel has refused counts, so one large batch is no offence.
    fn end_if_too_slow(&mut self, services: &mut Services, id: ConnectionId) -> bool {
        let is_too_slow =
            self.is_blocked() && self.backlog() > services.revision.settings.limits.backlog.0;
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
        self.unfinished.to_mut().held = None;
        let now = services.broker.now().moment;
        let deadline = match &self.client.shed {
            Some(shed) => shed.close_by.max(now + MIN_SHED_LINGER),
            None => now + services.revision.settings.timeouts.request.0,
        };
        self.unfinished.to_mut().closing_until.get_or_insert(deadline);
    }

    fn release_session(&mut self, services: &mut Services, id: ConnectionId) {
        if let Some(session) = self.work.session_mut() {
            let mut cx = services.context(id, &mut self.client);
            session.release(&mut cx);
            dismiss(&mut cx);
        }
        self.work = Work::Idle;
        self.client.kept_bytes = 0;
        self.client.wake = Wake::No;
    }
}
