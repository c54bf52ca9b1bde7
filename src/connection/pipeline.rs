//! Publishes that a backend has sent without waiting for their responses.
//!
//! They travel from owner to owner together, so the backend does not wait for each answer in turn,
//! and their ids still rise in the order in which they were sent.

use super::router;
use crate::broker::{Answer, ShardId};
use crate::session::{Context, Effort, Failure, Flow, HeldRequests, Session};
use crate::wire::http::Request;

/// A pipeline takes no more requests once it has this many, this many answers to wait for, or this
/// many bytes. The rest waits for the next one.
const MAX_REQUESTS: usize = 64;
const MAX_ANSWERS: usize = 128;
const MAX_BYTES: usize = 32 * 1024;
/// Few bytes may be much work, if they are compressed.
const MAX_EFFORT: u64 = 16 * Effort::QUANTUM as u64;

pub struct Pipeline(Vec<Step>);

enum Step {
    Pending { session: Box<dyn Session>, answers: usize },
    Refused(Failure),
}

impl Pipeline {
    /// Returns the owner of the one event that has just been published, if a pipeline behind it is
    /// worth while. A shard's own memory answers at once, and a cluster would not keep the order.
    pub fn first_owner(cx: &Context) -> Option<ShardId> {
        let is_slow =
            |owner: &ShardId| *owner != cx.broker.shard() || cx.settings.data_dir.is_some();
        cx.last_owner
            .filter(|_| cx.unanswered() == 1 && cx.settings.backend().is_none())
            .filter(is_slow)
    }

    /// Starts the publishes at the beginning of `input`, behind the one that `first` is waiting for.
    /// Returns the session that responds to all, and how many bytes it has taken.
    pub fn extend(
        cx: &mut Context,
        first: Box<dyn Session>,
        first_owner: ShardId,
        input: &[u8],
    ) -> (Box<dyn Session>, usize) {
        let mut steps = vec![Step::Pending { session: first, answers: 1 }];
        let mut asks = HeldRequests::default();
        let mut used = 0;
        let effort_limit = cx.effort.spent() + MAX_EFFORT;
        while steps.len() < MAX_REQUESTS
            && asks.count() < MAX_ANSWERS
            && cx.effort.spent() < effort_limit
        {
            let allowed = &input[used..input.len().min(MAX_BYTES)];
            let next = Request::parse_whole(allowed, cx.settings.limits.body_bytes());
            let Some((request, length)) = next.filter(|(it, _)| router::is_publish(cx, it)) else {
                break;
            };
            let start = asks.count();
            cx.held_requests = Some(asks);
            let routed = router::route_publish(cx, &request);
            asks = cx.held_requests.take().unwrap_or_default();
            // The events of one request have no order across channels, so each owner is visited once.
            asks.group_by_owner(start, cx.broker);
            steps.push(match routed {
                Ok(session) => Step::Pending { session, answers: asks.count() - start },
                Err(failure) => Step::Refused(failure),
            });
            cx.effort.spend(Effort::STEP);
            used += length;
        }
        cx.send_in_order(first_owner, asks);
        (Box::new(Self(steps)), used)
    }
}

impl Session for Pipeline {
    fn on_answers(&mut self, cx: &mut Context, mut all_answers: &mut [Answer]) -> Flow {
        // A shutdown may have come meanwhile. The client would ignore what follows its notice.
        let keeps_alive = cx.out.style.keep_alive;
        let count = self.0.len();
        for (index, step) in self.0.drain(..).enumerate() {
            cx.out.style.keep_alive = keeps_alive || index + 1 < count;
            match step {
                Step::Pending { mut session, answers } => {
                    let own = all_answers.split_off_mut(..answers).expect("each has its answers");
                    _ = session.on_answers(cx, own);
                }
                Step::Refused(failure) => failure.respond(cx),
            }
        }
        Flow::Finished
    }

    fn is_parked(&self) -> bool {
        false
    }
}
