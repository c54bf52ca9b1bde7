//! A request that outlives the call that parsed it.

use std::time::Duration;

use super::context::{ClientState, Context};
use super::parcel::Parcel;
use crate::broker::{Answer, Revision};
use crate::time::Moment;
use crate::wire::ws;

/// How long past its time a poll waits for channels that have not answered.
pub const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[must_use]
pub enum Flow {
    Continue,
    /// The response is complete, or the WebSocket has been sent its close frame.
    Finished,
}

/// Why the broker ends a session.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Ending {
    #[error("the broker is shutting down; reconnect")]
    Shutdown,
    #[error("slow consumer: the client has fallen too far behind; reconnect")]
    SlowConsumer,
    #[error("the app has been removed or disabled")]
    AppRemoved,
    #[error("the secret or key that let this client in has been withdrawn")]
    Revoked,
}

pub trait Session {
    /// A feed may have news, or the session asked to be woken.
    fn on_wake(&mut self, _: &mut Context) -> Flow {
        Flow::Continue
    }

    fn on_answers(&mut self, _: &mut Context, _: &mut [Answer]) -> Flow {
        Flow::Continue
    }

    fn on_parcel(&mut self, _: &mut Context, _: Parcel) -> Flow {
        Flow::Continue
    }

    /// A WebSocket text message.
    fn on_text(&mut self, _: &mut Context, _: &str) -> Flow {
        Flow::Continue
    }

    fn on_binary(&mut self, cx: &mut Context, _: &[u8]) -> Flow {
        ws::put_close(
            cx.out.buffer(),
            Some(ws::close::UNSUPPORTED_DATA),
            "only text is understood",
        );
        Flow::Finished
    }

    /// Asked after every other call. [`Self::on_deadline`] must move it, or finish.
    fn deadline(&self, _: &ClientState, _: &Revision) -> Moment {
        Moment::NEVER
    }

    fn on_deadline(&mut self, _: &mut Context) -> Flow {
        Flow::Continue
    }

    /// Writes a farewell. Only a response that is about to be complete may continue.
    fn on_ending(&mut self, _: &mut Context, _: Ending) -> Flow {
        Flow::Continue
    }

    /// Whether it only waits for events, and so is pointless once the client stops sending.
    fn is_parked(&self) -> bool {
        true
    }

    /// The memory that it holds at its client's wish, which counts against `limits.buffers`.
    fn held_bytes(&self) -> usize {
        0
    }

    /// Called once, however the session ends.
    fn release(&mut self, _: &mut Context) {}
}

/// What became of a request.
pub enum Outcome {
    Responded,

    /// The response comes later, and another request may follow it.
    Pending(Box<dyn Session>),
    /// The response is the connection's last, and further input is ignored.
    Streaming(Box<dyn Session>),
    Upgraded(Box<dyn Session>),
}

impl Outcome {
    /// Responds with `respond` once the requests just sent are answered.
    pub fn after_answers(respond: impl FnOnce(&mut Context, &mut [Answer]) + 'static) -> Self {
        Self::Pending(Box::new(AfterAnswers(Some(respond))))
    }
}

struct AfterAnswers<F>(Option<F>);

impl<F: FnOnce(&mut Context, &mut [Answer])> Session for AfterAnswers<F> {
    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        if let Some(respond) = self.0.take() {
            respond(cx, answers);
        }
        Flow::Finished
    }

    fn is_parked(&self) -> bool {
        false
    }
}
