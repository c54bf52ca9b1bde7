//! The state of the process, which any thread may read.

use std::net::IpAddr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, AtomicUsize};
use std::time::Instant;

use ahash::{AHashMap, RandomState};
use crossbeam_utils::CachePadded;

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
    pub addresses: AddressCounts,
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
            addresses: AddressCounts {
                stripes: std::array::from_fn(|_| Mutex::default()),
                hasher: RandomState::new(),
            },
            started: Instant::now(),
        }
    }

    /// For drivers and other threads. Whatever runs on a shard is told the time.
    pub fn moment(&self) -> Moment {
        Moment(self.started.elapsed().as_millis() as u64)
    }
}

/// Connections by client address. It is touched only if there is a limit, and never for a delivery.
pub struct AddressCounts {
    stripes: [Mutex<AHashMap<IpAddr, usize>>; 64],
    hasher: RandomState,
}

impl AddressCounts {
    /// Counts a connection, unless its address has `limit` already.
    pub fn enter(&self, address: IpAddr, limit: usize) -> bool {
        self.with(address, |count| {
            let fits = *count < limit;
            *count += usize::from(fits);
            fits
        })
    }

    pub fn leave(&self, address: IpAddr) {
        self.with(address, |count| *count -= 1);
    }

    fn with<T>(&self, address: IpAddr, change: impl FnOnce(&mut usize) -> T) -> T {
        // One IPv6 customer has a whole /64.
        let key = match address {
            IpAddr::V6(full) => IpAddr::V6((full.to_bits() >> 64 << 64).into()),
            IpAddr::V4(_) => address,
        };
        let stripe = &self.stripes[self.hasher.hash_one(key) as usize % self.stripes.len()];
        let mut counts = stripe.lock().expect("a panic aborts the process");
        let count = counts.entry(key).or_default();
        let result = change(count);
        if *count == 0 {
            counts.remove(&key);
        }
        result
    }
}
