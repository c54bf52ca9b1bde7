//! The state of the process, which any thread may read.

use std::sync::atomic::{AtomicBool, AtomicI64};
use std::time::Instant;

use crate::time::Moment;

pub struct Health {
    pub is_backend_up: AtomicBool,
    /// How many microseconds the backend's clock, which makes the stamps, is ahead of ours.
    pub clock_offset: AtomicI64,
    pub started: Instant,
}

impl Default for Health {
    fn default() -> Self {
        Self { is_backend_up: false.into(), clock_offset: 0.into(), started: Instant::now() }
    }
}

impl Health {
    /// For drivers and other threads. Whatever runs on a shard is told the time.
    pub fn moment(&self) -> Moment {
        Moment(self.started.elapsed().as_millis() as u64)
    }
}
