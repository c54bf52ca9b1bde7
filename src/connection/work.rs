//! What a connection is busy with.

use crate::dialect::native::{Poll, Stream};
use crate::dialect::pusher::Client;
use crate::session::{Outcome, Session};

/// The common sessions are kept inline. A box would cost each subscriber its memory and each
/// delivery a cache miss, and a poller an allocation for each request.
#[derive(Default)]
pub enum Work {
    /// Waits for the next request.
    #[default]
    Idle,
    Poll(Poll),
    Native(Stream),
    Pusher(Client),
    Pending(Box<dyn Session>),
    Streaming(Box<dyn Session>),
    Upgraded(Box<dyn Session>),
}

/// What becomes of a connection's input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    Idle,
    /// It waits until the response is complete.
    Responding,
    /// It is ignored.
    Streaming,
    Upgraded,
}

impl From<Outcome> for Work {
    fn from(outcome: Outcome) -> Self {
        match outcome {
            Outcome::Responded => Self::Idle,
            Outcome::Pending(session) => Self::Pending(session),
            Outcome::Streaming(session) => Self::Streaming(session),
            Outcome::Upgraded(session) => Self::Upgraded(session),
        }
    }
}

impl Work {
    pub fn mode(&self) -> Mode {
        match self {
            Self::Idle => Mode::Idle,
            Self::Poll(_) | Self::Pending(_) => Mode::Responding,
            Self::Native(stream) if stream.is_websocket() => Mode::Upgraded,
            Self::Native(_) | Self::Streaming(_) => Mode::Streaming,
            Self::Pusher(_) | Self::Upgraded(_) => Mode::Upgraded,
        }
    }

    pub fn session(&self) -> Option<&dyn Session> {
        match self {
            Self::Idle => None,
            Self::Poll(poll) => Some(poll),
            Self::Native(stream) => Some(stream),
            Self::Pusher(client) => Some(client),
            Self::Pending(boxed) | Self::Streaming(boxed) | Self::Upgraded(boxed) => Some(&**boxed),
        }
    }

    pub fn session_mut(&mut self) -> Option<&mut dyn Session> {
        match self {
            Self::Idle => None,
            Self::Poll(poll) => Some(poll),
            Self::Native(stream) => Some(stream),
            Self::Pusher(client) => Some(client),
            Self::Pending(boxed) | Self::Streaming(boxed) | Self::Upgraded(boxed) => {
                Some(&mut **boxed)
            }
        }
    }
}
