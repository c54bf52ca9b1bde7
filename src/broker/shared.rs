//! The little that all shards have in common. No delivery touches any of its atomics.

use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::Tap;
use super::app::Apps;
use super::owner::Holdings;
use super::stamp::{Clock, Stamp};
use crate::config::Settings;
use crate::time::Now;

pub struct Shared {
    pub settings: Settings,
    pub apps: Apps,
    pub shard_count: usize,
    /// Tells this run's cursors from those of a run whose events are gone.
    pub epoch: u64,
    /// Whatever was published before this is lost.
    pub started: Stamp,
    pub tap: Option<Arc<Tap>>,
    pub(super) entropy: u64,
    pub(super) clock: CachePadded<Clock>,
    pub(super) holdings: Box<[CachePadded<Holdings>]>,
}

impl Shared {
    /// Keeps new stamps above one that was restored.
    pub fn stay_after(&self, stamp: Stamp) {
        self.clock.now(Now { unix_micros: stamp.0, ..Now::default() });
    }

    pub fn new(settings: Settings, shard_count: usize, random: u128, now: Now) -> Self {
        let started = Stamp(now.unix_micros);
        Self {
            apps: Apps::new(&settings, shard_count),
            settings,
            shard_count,
            epoch: random as u64,
            entropy: (random >> 64) as u64,
            started,
            tap: None,
            clock: Clock::starting_at(started).into(),
            holdings: (0..shard_count).map(|_| CachePadded::default()).collect(),
        }
    }
}
