//! When one node may take another for dead.

use std::time::{Duration, Instant};

/// A node that has not renewed its lease for this long is dead, and its members leave.
pub const LEASE: Duration = Duration::from_secs(10);
/// A longer time between two renewals counts as an outage.
const LONGEST_PAUSE: Duration = Duration::from_secs(3);

/// The first and the last of this node's own renewals since the last outage.
#[derive(Clone, Copy, Default)]
pub struct Renewals(Option<(Instant, Instant)>);

impl Renewals {
    pub fn note(&mut self) {
        let now = Instant::now();
        let first = self.0.filter(|_| self.is_current()).map_or(now, |(first, _)| first);
        self.0 = Some((first, now));
    }

    pub fn has_begun(self) -> bool {
        self.0.is_some()
    }

    pub fn is_current(self) -> bool {
        self.0.is_some_and(|(_, last)| last.elapsed() < LONGEST_PAUSE)
    }

    /// After an outage every lease has lapsed, and the others need time to come back.
    pub fn may_judge_others(self) -> bool {
        self.is_current() && self.0.is_some_and(|(first, last)| last - first > LEASE)
    }
}
