//! Time as plain values. Only a shard's driver reads a clock; everything else is told the time.

use std::ops::Add;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

pub const MICROS_PER_MILLI: u64 = 1000;
pub const MICROS_PER_SECOND: u64 = 1_000_000;

/// Milliseconds on a clock that never steps. Every deadline is one of these.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Moment(pub u64);

impl Moment {
    pub const NEVER: Self = Self(u64::MAX);

    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        let millis = span.as_nanos().div_ceil(1_000_000);
        Self(self.0.saturating_add(millis.try_into().unwrap_or(u64::MAX)))
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Now {
    pub moment: Moment,
    /// The wall clock, which may step in either direction.
    pub unix_micros: u64,
}

impl Now {
    pub fn unix_seconds(self) -> u64 {
        self.unix_micros / MICROS_PER_SECOND
    }

    /// When the wall clock will show `unix_micros`, unless it steps first.
    pub fn moment_of(self, unix_micros: u64) -> Moment {
        self.moment + Duration::from_micros(unix_micros.saturating_sub(self.unix_micros))
    }
}

pub fn wall_clock() -> Now {
    let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    Now { moment: Moment(0), unix_micros: wall.as_micros() as u64 }
}
