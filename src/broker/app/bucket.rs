//! Token buckets, which keep to a rate.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::config::Rate;
use crate::time::Moment;

const NANOS_PER_MILLI: u64 = 1_000_000;

/// A token bucket, kept as the nanosecond at which it will be full again.
#[derive(Default)]
pub struct Bucket {
    full_at: AtomicU64,
}

/// A bucket that the nodes of a cluster have in common. Each tells the others what it has spent.
#[derive(Default)]
pub struct SharedBucket {
    bucket: Bucket,
    spent: AtomicU64,
}

/// The state of a bucket after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Allowance {
    pub limit: u32,
    pub remaining: u32,
    pub full_in: Duration,
    /// Only a request that was refused has a time to retry in.
    pub retry_in: Option<Duration>,
}

impl Allowance {
    pub fn is_refusal(&self) -> bool {
        self.retry_in.is_some()
    }
}

impl Bucket {
    /// A request for more than the bucket holds takes a full one, and leaves a debt.
    pub fn take(&self, rate: Rate, tokens: usize, now: Moment) -> Allowance {
        let now = now.0 * NANOS_PER_MILLI;
        let each = rate.nanos_each();
        let capacity = each * u64::from(rate.count);
        let cost = each.saturating_mul(tokens as u64);
        let wait = |full_at: u64| {
            (full_at.saturating_sub(now) + cost.min(capacity)).saturating_sub(capacity)
        };
        let taken = |full_at: u64| full_at.max(now).saturating_add(cost);
        let take_if_free = |full_at| (wait(full_at) == 0).then(|| taken(full_at));
        let (full_at, retry_in) = match self.full_at.fetch_update(Relaxed, Relaxed, take_if_free) {
            Ok(before) => (taken(before), None),
            Err(at) => (at, Some(Duration::from_nanos(wait(at)))),
        };
        Allowance {
            limit: rate.count,
            remaining: (capacity.saturating_sub(full_at - now) / each) as u32,
            full_in: Duration::from_nanos(full_at - now),
            retry_in,
        }
    }

    /// A full bucket is as good as a new one.
    pub fn is_full(&self, now: Moment) -> bool {
        self.full_at.load(Relaxed) <= now.0 * NANOS_PER_MILLI
    }
}

impl SharedBucket {
    pub fn take(&self, rate: Rate, tokens: usize, now: Moment) -> Allowance {
        let allowance = self.bucket.take(rate, tokens, now);
        if !allowance.is_refusal() {
            self.spent.fetch_add(rate.nanos_each().saturating_mul(tokens as u64), Relaxed);
        }
        allowance
    }

    /// Returns the nanoseconds that this node has taken so far.
    pub(super) fn spent(&self) -> u64 {
        self.spent.load(Relaxed)
    }

    /// Takes what another node has spent, whether or not the bucket holds that much.
    pub(super) fn charge(&self, nanos: u64, now: Moment) {
        let now = now.0 * NANOS_PER_MILLI;
        let charged = |full_at: u64| Some(full_at.max(now).saturating_add(nanos));
        _ = self.bucket.full_at.fetch_update(Relaxed, Relaxed, charged);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bucket_allows_a_burst_and_then_its_rate() {
        let bucket = Bucket::default();
        let rate = Rate::new(4, 1);
        let remaining: Vec<_> = (0..4).map(|_| bucket.take(rate, 1, Moment(0)).remaining).collect();
        assert_eq!(remaining, [3, 2, 1, 0]);
        assert_eq!(bucket.take(rate, 1, Moment(100)).retry_in, Some(Duration::from_millis(150)));
        assert_eq!(bucket.take(rate, 1, Moment(250)).retry_in, None);
        assert_eq!(bucket.take(rate, 8, Moment(60_000)).full_in, Duration::from_secs(2));
        assert!(bucket.take(rate, 1, Moment(61_000)).retry_in.is_some());
    }
}
