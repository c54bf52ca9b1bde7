//! What a connection is busy with.

use crate::dialect::native::Poll;
use crate::session::{Outcome, Session};

#[derive(Default)]
pub enum Work {
    /// Waits for the next request.
    #[default]
    Idle,
    /// Kept inline, since a poller makes a new request for each delivery and a box would cost an
    /// allocation each time.
    Poll(Poll),
    Pending(Box<dyn Session>),
    Streaming(Box<dyn Session>),
    Upgraded(Box<dyn Session>),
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
    pub fn session(&self) -> Option<&dyn Session> {
        match self {
            Self::Idle => None,
            Self::Poll(poll) => Some(poll),
            Self::Pending(boxed) | Self::Streaming(boxed) | Self::Upgraded(boxed) => Some(&**boxed),
        }
    }

    pub fn session_mut(&mut self) -> Option<&mut dyn Session> {
        match self {
            Self::Idle => None,
            Self::Poll(poll) => Some(poll),
            Self::Pending(boxed) | Self::Streaming(boxed) | Self::Upgraded(boxed) => {
                Some(&mut **boxed)
            }
        }
    }
}
