//! How much may be read in one go.

use std::ops::Range;

use super::event::Event;
use super::feed::Tail;
use super::policy::PAGE_BYTES;

/// The weight of events that may still be read. The event that uses it up is included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(Option<usize>);

impl Budget {
    pub const UNLIMITED: Self = Self(None);

    pub const PAGE: Self = Self(Some(PAGE_BYTES));

    pub fn is_spent(self) -> bool {
        self.0 == Some(0)
    }

    pub(super) fn afford(&mut self, event: &Event) -> bool {
        let was_spent = self.is_spent();
        self.0 = self.0.map(|left| left.saturating_sub(event.content.weight()));
        !was_spent
    }

    /// Shortens `range` to what is affordable.
    pub(super) fn spend(&mut self, tail: &Tail, range: &mut Range<usize>) {
        let Some(left) = &mut self.0 else { return };
        for index in range.clone() {
            *left = left.saturating_sub(tail.event(index).content.weight());
            if *left == 0 {
                range.end = index + 1;
                break;
            }
        }
    }
}
