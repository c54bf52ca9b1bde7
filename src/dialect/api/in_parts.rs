//! A publish of so many events that it is sent to their owners over several turns.

use crate::broker::{Answer, Aspect, Draft};
use crate::session::{Context, Flow, PublishPermit, Session, Wake};

/// The owners take about a millisecond for this many.
pub const PART: usize = 1024;

/// The drafts of one request that have yet to be sent.
pub struct Unsent {
    pub permit: PublishPermit,
    pub drafts: smallvec::IntoIter<[Box<Draft>; 1]>,
    /// Whether each publish is followed by a question for its channel's summary.
    pub wants_summaries: bool,
}

pub struct InParts {
    unsent: Unsent,
    answers: Vec<Answer>,
    /// It gets all the answers at the end.
    responder: Box<dyn Session>,
}

impl Unsent {
    pub fn send(&mut self, cx: &mut Context, count: usize) {
        for draft in self.drafts.by_ref().take(count) {
            let channel = self.wants_summaries.then(|| draft.channel.clone());
            cx.publish(self.permit, draft);
            if let Some(channel) = channel {
                cx.inspect(channel, Aspect::Summary);
            }
        }
    }
}

impl InParts {
    /// The first part must have been sent.
    pub fn new(unsent: Unsent, responder: Box<dyn Session>) -> Self {
        Self { unsent, answers: Vec::new(), responder }
    }
}

impl Session for InParts {
    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        self.answers.extend_from_slice(answers);
        if self.unsent.drafts.len() == 0 {
            return self.responder.on_answers(cx, &mut self.answers);
        }
        *cx.wake = Wake::Soon;
        Flow::Continue
    }

    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if !cx.awaits_answers() {
            self.unsent.send(cx, PART);
        }
        Flow::Continue
    }

    fn is_parked(&self) -> bool {
        false
    }

    /// A request that was accepted is published whole, even if its client has gone.
    fn release(&mut self, cx: &mut Context) {
        self.unsent.send(cx, usize::MAX);
    }
}
