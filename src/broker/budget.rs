//! How much may be read in one go.

use std::ops::Range;

use super::event::{Content, Event};
use super::feed::Tail;
use super::policy::PAGE_BYTES;

/// One visit to one subscriber does about this much work, in units of parsing one byte.
const VISIT_WORK: usize = 1 << 20;

/// What may still be read. The event that uses it up is included.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    weight: usize,
    work: usize,
    work_per_event: usize,
    work_per_byte: usize,
}

/// What a dialect keeps for a subscription may make its events costly, as a filter does.
pub trait Options {
    /// Returns the most work that an event takes besides being written.
    fn cost(&self, content: &Content) -> usize;
}

impl Options for () {
    fn cost(&self, _: &Content) -> usize {
        0
    }
}

impl Budget {
    /// For a subscriber that keeps up, whose output is not expected to wait.
    pub const VISIT: Self =
        Self { weight: usize::MAX, work: VISIT_WORK, work_per_event: 0, work_per_byte: 1 };

    pub const PAGE: Self = Self { weight: PAGE_BYTES, ..Self::VISIT };

    /// For output that adds this many bytes to each event.
    #[must_use]
    pub fn with_envelope(self, bytes: usize) -> Self {
        Self { work_per_event: bytes, ..self }
    }

    /// For output that takes this much work for each byte.
    #[must_use]
    pub fn with_work_per_byte(self, work_per_byte: usize) -> Self {
        Self { work_per_byte, ..self }
    }

    pub fn is_spent(self) -> bool {
        self.weight == 0 || self.work == 0
    }

    pub(super) fn afford(&mut self, event: &Event) -> bool {
        let was_spent = self.is_spent();
        self.spend_on(&event.content, &());
        !was_spent
    }

    /// Shortens `range` to what is affordable, which is at least one event.
    pub(super) fn spend(&mut self, tail: &Tail, range: &mut Range<usize>, options: &impl Options) {
        for index in range.clone() {
            self.spend_on(&tail.event(index).content, options);
            if self.is_spent() {
                range.end = index + 1;
                break;
            }
        }
    }

    pub(super) fn spend_work(&mut self, units: usize) {
        self.work = self.work.saturating_sub(units);
    }

    fn spend_on(&mut self, content: &Content, options: &impl Options) {
        let weight = content.weight();
        self.weight = self.weight.saturating_sub(weight);
        self.spend_work(
            (weight + self.work_per_event) * self.work_per_byte + options.cost(content),
        );
    }
}
