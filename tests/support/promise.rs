//! The promise as a check: every event, once and in order, or an explicit gap.

/// What a subscriber has to get next on one channel, whose events are numbered from zero.
#[derive(Clone, Copy, Debug, Default)]
pub struct Expectation {
    pub next: u32,
    /// A gap has excused the events before this one.
    excused_below: u32,
    pub gaps: usize,
}

impl Expectation {
    /// A gap can only stand for the `sent` events that were published before it.
    pub fn see_gap(&mut self, sent: u32) {
        self.excused_below = sent;
        self.gaps += 1;
    }

    /// For a gap after which the broker sends all that it holds.
    pub fn rewind(&mut self) {
        self.next = 0;
    }

    #[track_caller]
    pub fn see(&mut self, number: u32) {
        assert!(number >= self.next, "{number} came again or late: {self:?}");
        assert!(
            number == self.next || number <= self.excused_below,
            "{number} came after a silent loss: {self:?}"
        );
        self.next = number + 1;
    }
}
