//! One shard's counters. No two shards write the same cache line, and a scrape only reads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// The upper bounds of the latency histogram's buckets.
pub const LATENCY_MICROS: [u64; 14] = [
    50, 100, 250, 500, 1000, 2500, 5000, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
    5_000_000,
];
pub const MAX_TRANSPORTS: usize = 8;
pub const REFUSAL_REASONS: [&str; 8] = [
    "malformed",
    "unauthorized",
    "forbidden",
    "not_found",
    "timeout",
    "too_large",
    "over_limit",
    "unavailable",
];

#[derive(Default)]
pub struct Number(AtomicU64);

impl Number {
    pub fn add(&self, amount: u64) {
        if amount > 0 {
            self.0.fetch_add(amount, Relaxed);
        }
    }

    pub fn decrement(&self) {
        self.0.fetch_sub(1, Relaxed);
    }

    pub fn set(&self, value: usize) {
        self.0.store(value as u64, Relaxed);
    }

    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub struct Meter {
    pub connections: Number,
    /// The dialects number their transports.
    pub subscribers: [Number; MAX_TRANSPORTS],
    pub feeds: Number,
    pub publishes: Number,
    pub deliveries: Number,
    pub gaps: Number,
    pub refusals: [Number; REFUSAL_REASONS.len()],
    pub slow_consumers: Number,
    /// The last is for all beyond the bounds.
    pub latencies: [Number; LATENCY_MICROS.len() + 1],
    pub latency_micros: Number,
    pub busy_micros: Number,
    pub ring_depth: Number,
    pub buffered_bytes: Number,
    pub history_bytes: Number,
    pub journal_bytes: Number,
    pub journal_writes: Number,
    pub journal_failures: Number,
    pub journal_is_failing: Number,
}

impl Meter {
    pub fn refuse(&self, status: u16) {
        let reason = match status {
            ..=399 => return,
            401 => 1,
            403 => 2,
            404 => 3,
            408 => 4,
            413 | 414 | 431 => 5,
            429 => 6,
            500.. => 7,
            _ => 0,
        };
        self.refusals[reason].add(1);
    }

    pub fn observe_latency(&self, micros: u64) {
        self.latencies[LATENCY_MICROS.partition_point(|&bound| bound < micros)].add(1);
        self.latency_micros.add(micros);
    }
}
