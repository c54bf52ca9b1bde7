//! Stamps: an event's id, and a position between events.

use std::num::{NonZeroU32, NonZeroU64};
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::time::Now;

/// Microseconds since 1970, pushed forward where needed so that no two events share one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp(pub u64);

impl Stamp {
    pub const ZERO: Self = Self(0);
    pub const MAX: Self = Self(u64::MAX);
    /// A JavaScript number holds every stamp up to this one, which lies in the year 2255.
    pub const LIMIT: Self = Self(1 << 53);

    /// Returns the position just before the event with this stamp.
    pub fn previous(self) -> Self {
        Self(self.0.saturating_sub(1))
    }

    pub fn plus(self, span: Duration) -> Self {
        Self(self.0.saturating_add(span.as_micros().try_into().unwrap_or(u64::MAX)))
    }
}

/// Names one life of a backend's log. Events may have been lost between two generations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Generation(NonZeroU32);

/// The stamp at which a generation began. Events before it were kept from earlier generations.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct GenerationStart(NonZeroU64);

impl GenerationStart {
    pub fn new(stamp: u64) -> Option<Self> {
        NonZeroU64::new(stamp).map(Self)
    }

    pub fn stamp(self) -> Stamp {
        Stamp(self.0.get())
    }

    /// The lowest bit is always set, which leaves zero to mean "none" in a cursor.
    pub fn generation(self) -> Generation {
        Generation(NonZeroU32::MIN | (self.0.get() % (1 << Generation::BITS)) as u32)
    }
}

impl Generation {
    /// A cursor has room for this many bits of it.
    const BITS: u32 = 24;

    pub fn from_bits(bits: u32) -> Option<Self> {
        NonZeroU32::new(bits).map(Self)
    }

    pub fn to_bits(self) -> u32 {
        self.0.get()
    }
}

/// The one source of stamps for all shards.
///
/// It costs an atomic operation for each publish, and none for a delivery. In return any shard
/// can hand out "now" without asking a channel's owner, and stamps order events across channels.
#[derive(Debug)]
pub struct Clock(AtomicU64);

impl Clock {
    pub fn starting_at(stamp: Stamp) -> Self {
        Self(AtomicU64::new(stamp.0))
    }

    /// Returns a stamp above all earlier results, even if the wall clock has stepped back.
    pub fn next(&self, now: Now) -> Stamp {
        let after = |last: u64| now.unix_micros.max(last + 1);
        let (Ok(last) | Err(last)) =
            self.0.fetch_update(Ordering::AcqRel, Ordering::Acquire, |last| Some(after(last)));
        Stamp(after(last))
    }

    /// Returns a position at or above every stamp so far, and below every later one.
    pub fn now(&self, now: Now) -> Stamp {
        let mut last = self.0.load(Ordering::Acquire);
        if last < now.unix_micros {
            last = self.0.fetch_max(now.unix_micros, Ordering::AcqRel);
        }
        Stamp(last.max(now.unix_micros))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_rise_when_the_wall_clock_stalls_or_steps_back() {
        let at = |unix_micros| Now { unix_micros, ..Now::default() };
        let clock = Clock::starting_at(Stamp(10));
        assert_eq!(clock.next(at(100)), Stamp(100));
        assert_eq!(clock.next(at(100)), Stamp(101));
        assert_eq!(clock.now(at(200)), Stamp(200));
        assert_eq!(clock.next(at(50)), Stamp(201));
        assert_eq!(clock.now(at(50)), Stamp(201));
    }
}
