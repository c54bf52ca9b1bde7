//! The steps that wait for the journal.

use std::collections::VecDeque;

use crate::broker::channel::Channel;
use crate::broker::fact::Fact;
use crate::broker::ids::ShardId;
use crate::broker::message::Ticket;
use crate::broker::owner::sequencer::Step;
use crate::broker::request::{Draft, Request, RequestError};
use crate::broker::stamp::Stamp;

/// What is to become of a step, as decided when it was stamped.
pub enum Decision {
    Apply(Step),
    /// A publish whose idempotency key is known. It shares the fate of the first.
    Repeat(Ticket, u128),
    Refuse(Ticket, RequestError),
}

#[derive(Default)]
pub struct CommitQueue {
    pub is_journaled: bool,
    pub waiting: VecDeque<Waiting>,
    pub facts: Vec<Fact>,
    /// How many of the waiting steps the write in progress covers.
    pub sealed: usize,
}

pub struct Waiting {
    pub from: ShardId,
    pub stamp: Stamp,
    pub decision: Decision,
    pub has_fact: bool,
}

impl CommitQueue {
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

    pub fn taken_through(&self, channel: &Channel) -> Stamp {
        let ends = self.waiting.iter().filter_map(|waiting| match &waiting.decision {
            Decision::Apply(Step::Request(_, Request::Take { channel: other, through, .. }))
                if other == channel =>
            {
                Some(*through)
            }
            _ => None,
        });
        ends.max().unwrap_or_default()
    }

    pub fn is_replacing(&self, draft: &Draft) -> bool {
        self.waiting.iter().any(|waiting| match &waiting.decision {
            Decision::Apply(Step::Request(_, Request::Publish(other))) => {
                other.replaces.is_some() && other.channel == draft.channel
            }
            _ => false,
        })
    }
}
