//! The periods and thresholds that hold for every channel, whether an owner or a backend orders it.

use std::time::Duration;

/// A member that is back within this time causes no webhook at all.
pub const DEPARTURE_GRACE: Duration = Duration::from_secs(3);
/// Above this many subscribers, their number is announced only at intervals.
pub const EAGER_COUNT: u32 = 100;
pub const COUNT_INTERVAL: Duration = Duration::from_secs(5);
/// The misses of a cache channel within this time are announced as one.
pub const MISS_INTERVAL: Duration = Duration::from_secs(1);
/// A publish that is repeated with its idempotency key within this time adds no event.
pub const IDEMPOTENCY_WINDOW: Duration = Duration::from_secs(300);
/// The weight of events in one response, or in one write to a stream that is catching up.
pub const PAGE_BYTES: usize = 256 * 1024;
