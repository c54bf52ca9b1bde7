//! The state of the process, which any thread may read.

use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::Instant;

use crossbeam_utils::CachePadded;

use super::addresses::Addresses;
use super::meter::Meter;
use crate::time::Moment;

pub struct Health {
    pub is_backend_up: AtomicBool,
    pub is_draining: AtomicBool,
    /// The name of what runs the shards.
    pub driver: &'static str,
    /// How many microseconds the backend's clock, which makes the stamps, is ahead of ours.
    pub clock_offset: AtomicI64,
    /// One for each shard.
    pub meters: Box<[CachePadded<Meter>]>,
    pub sockets: CachePadded<AtomicUsize>,
    /// The connections that came while there were too many.
    pub shed: AtomicU64,
    pub app_list_failures: AtomicU64,
    pub addresses: Addresses,
    started: Instant,
}

impl Health {
    pub fn new(shard_count: usize) -> Self {
        Self {
            is_backend_up: false.into(),
            is_draining: false.into(),
            driver: "none",
            clock_offset: 0.into(),
            meters: (0..shard_count).map(|_| CachePadded::default()).collect(),
            sockets: CachePadded::default(),
            shed: 0.into(),
            app_list_failures: 0.into(),
            addresses: Addresses::default(),
            started: Instant::now(),
        }
    }

    /// For drivers and other threads. Whatever runs on a shard is told the time.
    pub fn moment(&self) -> Moment {
        Moment(self.started.elapsed().as_millis() as u64)
    }
}
