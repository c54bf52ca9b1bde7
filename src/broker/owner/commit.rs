//! The way from a request to its effect.
//!
//! Each step is stamped when it arrives. With a journal, a step that changes history waits until
//! its fact is on disk, and all later steps wait behind it. Nothing has taken effect by then, so a
//! failed write has nothing to undo.

use std::collections::VecDeque;
use std::sync::Arc;

use super::Owner;
use crate::broker::channel::Channel;
use crate::broker::event::Kind;
use crate::broker::fact::Fact;
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, ShardId, Ticket};
use crate::broker::presence::Membership;
use crate::broker::request::{Detail, Draft, Reply, Request, RequestError};
use crate::broker::stamp::Stamp;
use crate::time::Now;

pub enum Step {
    Request(Ticket, Request),
    Leave(Membership),
    Sync,
    /// A publish whose idempotency key is known. It shares the fate of the first.
    Repeat(Ticket, u128),
    Refuse(Ticket, RequestError),
}

#[derive(Default)]
pub struct Commit {
    pub is_journaled: bool,
    waiting: VecDeque<Waiting>,
    facts: Vec<Fact>,
    /// How many of the waiting steps the write in progress covers.
    sealed: usize,
}

struct Waiting {
    from: ShardId,
    stamp: Stamp,
    step: Step,
    has_fact: bool,
}

impl Commit {
    pub fn first_stamp(&self) -> Option<Stamp> {
        self.waiting.front().map(|waiting| waiting.stamp)
    }

    pub fn has_facts(&self) -> bool {
        !self.facts.is_empty()
    }

    pub fn seal(&mut self) -> Vec<Fact> {
        self.sealed = self.waiting.len();
        std::mem::take(&mut self.facts)
    }

    fn taken_through(&self, channel: &Channel) -> Stamp {
        let ends = self.waiting.iter().filter_map(|waiting| match &waiting.step {
            Step::Request(_, Request::Take { channel: other, through, .. }) if other == channel => {
                Some(*through)
            }
            _ => None,
        });
        ends.max().unwrap_or_default()
    }

    fn is_replacing(&self, draft: &Draft) -> bool {
        self.waiting.iter().any(|waiting| match &waiting.step {
            Step::Request(_, Request::Publish(other)) => {
                other.replaces.is_some() && other.channel == draft.channel
            }
            _ => false,
        })
    }
}

impl Owner {
    pub fn admit(&mut self, from: ShardId, step: Step, now: Now, mailbox: &mut Mailbox) {
        if self.mirror.is_some() {
            return self.forward(from, step, mailbox);
        }
        let stamp = self.shared.clock.next(now);
        let step = match &step {
            Step::Request(ticket, Request::Publish(draft)) => {
                match self.check_publish(draft, stamp, now) {
                    Ok(None) => step,
                    Ok(Some(key)) => Step::Repeat(*ticket, key),
                    Err(refusal) => Step::Refuse(*ticket, refusal),
                }
            }
            Step::Request(ticket, Request::Take { channel, after, through }) => {
                let through = self.end_of_take(channel, *after, stamp.min(*through));
                Step::Request(
                    *ticket,
                    Request::Take { channel: channel.clone(), after: *after, through },
                )
            }
            _ => step,
        };
        let fact = if self.commit.is_journaled { self.fact_of(&step, stamp) } else { None };
        if fact.is_none() && self.commit.waiting.is_empty() {
            return self.apply(from, step, stamp, now, mailbox);
        }
        self.commit.waiting.push_back(Waiting { from, stamp, step, has_fact: fact.is_some() });
        self.commit.facts.extend(fact);
    }

    pub fn finish_commit(&mut self, fault: Option<Arc<str>>, now: Now, mailbox: &mut Mailbox) {
        let mut covered = std::mem::take(&mut self.commit.sealed);
        while let Some(Waiting { from, stamp, mut step, has_fact }) =
            self.commit.waiting.pop_front_if(|waiting| covered > 0 || !waiting.has_fact)
        {
            covered = covered.saturating_sub(1);
            if let (Some(cause), true, Step::Request(ticket, request)) = (&fault, has_fact, &step) {
                if let Request::Publish(draft) = request {
                    draft.idempotency.inspect(|&key| self.recent_keys.remove(key));
                }
                step = Step::Refuse(*ticket, RequestError::Unavailable(cause.clone()));
            }
            self.apply(from, step, stamp, now, mailbox);
        }
    }

    /// The position up to which everything has taken effect.
    pub(super) fn present(&self, now: Now) -> Stamp {
        self.commit.first_stamp().map_or_else(|| self.shared.clock.now(now), Stamp::previous)
    }

    /// Returns the idempotency key, if the publish repeats an earlier one.
    fn check_publish(
        &mut self,
        draft: &Draft,
        stamp: Stamp,
        now: Now,
    ) -> Result<Option<u128>, RequestError> {
        if draft.replaces.is_some() && self.commit.is_replacing(draft) {
            return Err(RequestError::Conflict);
        }
        self.check_replacement(draft)?;
        match draft.idempotency {
            Some(key) if self.recent_keys.stamp_of(key).is_some() => return Ok(Some(key)),
            // Forgetting an old key early could let a duplicate through.
            Some(_) if self.recent_keys.is_full() => return Err(RequestError::IdempotencyKeys),
            Some(key) => self.recent_keys.insert(key, draft.channel.digest, stamp, now),
            None => {}
        }
        Ok(None)
    }

    /// A take is cut to a page here, so that its fact takes the same events whenever it is replayed.
    fn end_of_take(&self, channel: &Channel, after: Stamp, through: Stamp) -> Stamp {
        let Some(id) = self.channels.find(channel.app, &channel.name) else { return through };
        let page_end = |after| self.channels[id].log.page_end(after, through);
        page_end(after)
            .and_then(|_| page_end(self.commit.taken_through(channel).max(after)))
            .unwrap_or(through)
    }

    fn fact_of(&self, step: &Step, stamp: Stamp) -> Option<Fact> {
        match step {
            Step::Request(_, Request::Publish(draft)) if draft.content.kind != Kind::Terminate => {
                Some(Fact::Event { stamp, draft: draft.clone() })
            }
            Step::Request(_, Request::Take { channel, after, through }) => {
                let id = self.channels.find(channel.app, &channel.name);
                let may_take = self.commit.first_stamp().is_some()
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

    fn apply(&mut self, from: ShardId, step: Step, stamp: Stamp, now: Now, mailbox: &mut Mailbox) {
        let with = |detail| Ok(Reply { stamp, detail: Some(Box::new(detail)) });
        let (ticket, answer) = match step {
            Step::Sync => return mailbox.send(from, Message::Synced(stamp)),
            Step::Leave(membership) => {
                return self.remove_member(from, &membership, stamp, now, mailbox);
            }
            Step::Refuse(ticket, refusal) => (ticket, Err(refusal)),
            Step::Repeat(ticket, key) => {
                let first = self.recent_keys.stamp_of(key).filter(|&first| first < stamp);
                let failed =
                    || RequestError::Unavailable("the first publish with this key failed".into());
                (ticket, first.map(|stamp| Reply { stamp, detail: None }).ok_or_else(failed))
            }
            Step::Request(ticket, Request::Publish(draft)) => {
                let answer =
                    Ok(Reply { stamp: self.publish(*draft, stamp, mailbox), detail: None });
                return mailbox.acknowledge(from, Message::Answer { ticket, answer });
            }
            Step::Request(ticket, Request::Join { channel, member, wants_members }) => {
                let id = self.open(&channel);
                let answer = self.join(
                    id,
                    member.map(|member| (from, member)),
                    wants_members,
                    stamp,
                    now,
                    mailbox,
                );
                self.update_usage(id);
                (ticket, answer)
            }
            Step::Request(ticket, Request::Take { channel, after, through }) => {
                let mut detail = Detail::default();
                if let Some(id) = self.channels.find(channel.app, &channel.name) {
                    let events = self.take(id, after, through, mailbox);
                    detail
                        .events
                        .extend(events.into_iter().map(|event| (channel.name.clone(), event)));
                    self.forget_if_unused(id);
                }
                (ticket, with(detail))
            }
            Step::Request(ticket, Request::Inspect(channel, aspect)) => {
                (ticket, with(self.inspect(&channel, aspect)))
            }
        };
        mailbox.send(from, Message::Answer { ticket, answer });
    }
}
