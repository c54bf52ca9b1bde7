//! The way from a request to its effect.
//!
//! Each step is stamped when it arrives. With a journal, a step that changes history waits until
//! its fact is on disk, and all later steps wait behind it. Nothing has taken effect by then, so a
//! failed write has nothing to undo.

use crate::broker::rules::publish::{Admission, Precedent, admit};
use std::sync::Arc;

use super::queue::{Decision, Waiting};
use super::state::Local;
use crate::broker::channel::Channel;
use crate::broker::event::Kind;
use crate::broker::fact::Fact;
use crate::broker::ids::ShardId;
use crate::broker::mailbox::Mailbox;
use crate::broker::owner::sequencer::Step;
use crate::broker::request::{Draft, Request, RequestError};
use crate::broker::stamp::Stamp;
use crate::time::Now;

impl Local {
    pub(super) fn commit(&mut self, from: ShardId, step: Step, now: Now, mailbox: &mut Mailbox) {
        let stamp = self.timeline.clock.next(now);
        let decision = self.decide(step, stamp, now);
        let fact = match &decision {
            Decision::Apply(step) if self.commits.is_journaled => self.fact_of(step, stamp),
            _ => None,
        };
        if fact.is_none() && self.commits.waiting.is_empty() {
            return self.apply(from, decision, stamp, now, mailbox);
        }
        self.commits.waiting.push_back(Waiting { from, stamp, decision, has_fact: fact.is_some() });
        self.commits.facts.extend(fact);
    }

    pub fn finish_commit(&mut self, failure: Option<Arc<str>>, now: Now, mailbox: &mut Mailbox) {
        let mut covered = std::mem::take(&mut self.commits.sealed);
        while let Some(Waiting { from, stamp, mut decision, has_fact }) =
            self.commits.waiting.pop_front_if(|waiting| covered > 0 || !waiting.has_fact)
        {
            covered = covered.saturating_sub(1);
            if has_fact
                && let Some(cause) = &failure
                && let Decision::Apply(Step::Request(ticket, request)) = &decision
            {
                if let Request::Publish(draft) = request
                    && let Some(key) = draft.idempotency
                {
                    self.recent_keys.remove(key);
                }
                decision = Decision::Refuse(*ticket, RequestError::Unavailable(cause.clone()));
            }
            self.apply(from, decision, stamp, now, mailbox);
        }
    }

    fn decide(&mut self, step: Step, stamp: Stamp, now: Now) -> Decision {
        match step {
            Step::Request(ticket, Request::Publish(ref draft)) => {
                match self.check_publish(draft, stamp, now) {
                    Ok(None) => Decision::Apply(step),
                    Ok(Some(key)) => Decision::Repeat(ticket, key),
                    Err(error) => Decision::Refuse(ticket, error),
                }
            }
            Step::Request(ticket, Request::Take { channel, after, through }) => {
                let through = self.end_of_take(&channel, after, stamp.min(through));
                Decision::Apply(Step::Request(ticket, Request::Take { channel, after, through }))
            }
            _ => Decision::Apply(step),
        }
    }

    /// Returns the idempotency key, if the publish repeats an earlier one.
    fn check_publish(
        &mut self,
        draft: &Draft,
        stamp: Stamp,
        now: Now,
    ) -> Result<Option<u128>, RequestError> {
        if draft.replaces.is_some() && self.commits.is_replacing(draft) {
            return Err(RequestError::Conflict);
        }
        let precedent = Precedent {
            retained: draft.replaces.and_then(|_| self.channels.retained_event(&draft.channel)),
            is_retained_full: draft.replaces.is_some() && self.channels.is_retained_full(),
            first_with_key: draft.idempotency.and_then(|key| self.recent_keys.stamp_of(key)),
            are_keys_full: self.recent_keys.is_full(),
        };
        if let Admission::Repeat(_) = admit(draft, &precedent)? {
            return Ok(draft.idempotency);
        }
        if let Some(key) = draft.idempotency {
            self.recent_keys.insert(key, draft.channel.digest, stamp, now);
        }
        Ok(None)
    }

    /// A take is cut to a page here, so that every replay of its fact takes the same events.
    fn end_of_take(&self, channel: &Channel, after: Stamp, through: Stamp) -> Stamp {
        let Some(id) = self.channels.find(channel) else { return through };
        let page_end = |after| self.channels[id].log.page_end(after, through);
        page_end(after)
            .and_then(|_| page_end(self.commits.taken_through(channel).max(after)))
            .unwrap_or(through)
    }

    fn fact_of(&self, step: &Step, stamp: Stamp) -> Option<Fact> {
        match step {
            Step::Request(_, Request::Publish(draft)) if draft.content.kind != Kind::Terminate => {
                Some(Fact::Event { stamp, draft: draft.clone() })
            }
            Step::Request(_, Request::Take { channel, after, through }) => {
                let id = self.channels.find(channel);
                let may_take = self.commits.first_stamp().is_some()
                    || id.is_some_and(|id| self.channels[id].log.len() > 0);
                may_take.then(|| Fact::Taken {
                    stamp,
                    channel: channel.clone(),
                    after: *after,
                    through: *through,
                })
            }
            _ => None,
        }
    }
}
