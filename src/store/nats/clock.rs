//! The clock of the stream's leader, as far as its messages show it. A node's own wall clock is
//! never used.

use std::cell::Cell;
use std::time::{Duration, Instant};

use crate::broker::Stamp;
use crate::time::{MICROS_PER_MILLI, Moment};

/// A smaller step back is not worth a line in the log.
const NOTABLE_STEP: Duration = Duration::from_millis(10);

pub struct Clock {
    /// The time of the last message, and when it was heard.
    heard: Cell<(Stamp, Instant)>,
    highest: Cell<Stamp>,
    promised: Cell<Stamp>,
}

impl Default for Clock {
    fn default() -> Self {
        Self {
            heard: Cell::new((Stamp::ZERO, Instant::now())),
            highest: Cell::default(),
            promised: Cell::default(),
        }
    }
}

impl Clock {
    pub fn hear(&self, time: Stamp) {
        let (before, _) = self.heard.get();
        if time.plus(NOTABLE_STEP) < before {
            let step = Duration::from_micros(before.0 - time.0);
            tracing::warn!(
                "the clock of NATS has stepped back by {step:.1?}, and subscribers with one \
                 position for several channels wait that long; keep the servers' clocks in step"
            );
        }
        self.highest.set(self.floor().max(time));
        self.heard.set((time, Instant::now()));
    }

    /// Notes the time of a tick. Its node may tell readers that no earlier stamp is to come.
    pub fn hear_promise(&self, time: Stamp) {
        self.promised.update(|promised| promised.max(time));
    }

    pub fn promised(&self) -> Stamp {
        self.promised.get()
    }

    /// The leader's clock shows at least this, unless it has stepped back.
    pub fn now(&self) -> Stamp {
        let (time, heard_at) = self.heard.get();
        time.plus(heard_at.elapsed())
    }

    /// The least stamp for a new event. It holds its value while a new leader's clock is behind.
    pub fn floor(&self) -> Stamp {
        self.now().max(self.highest.get())
    }
}

/// The rules count in milliseconds.
pub fn moment_of(stamp: Stamp) -> Moment {
    Moment(stamp.0 / MICROS_PER_MILLI)
}

pub fn span_between(earlier: Stamp, later: Stamp) -> Duration {
    Duration::from_micros(later.0.saturating_sub(earlier.0))
}
