//! What an app uses of its quotas and rates, over all shards.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use crate::broker::ids::ShardId;
use crate::config::Rate;
use crate::time::Moment;

const NANOS_PER_MILLI: u64 = 1_000_000;
const BUCKET_COUNT: usize = 4;
const SENDER_BUCKETS: usize = 1 << 16;

#[derive(Default)]
pub struct Usage {
    /// Each shard writes only its own, so an app without a quota causes no contention.
    by_shard: Box<[CachePadded<ShardUsage>]>,
    /// Connections on other nodes.
    elsewhere: AtomicUsize,
    pub requests: Bucket,
    pub events: Bucket,
    pub reads: Bucket,
    pub subscribes: Bucket,
    senders: OnceLock<Box<[Bucket]>>,
}

#[derive(Default)]
struct ShardUsage {
    connections: AtomicUsize,
    channels: AtomicUsize,
}

/// What one node uses of an app's limits.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(from = "StoredShare", into = "StoredShare")]
pub struct Share {
    connections: usize,
    /// The nanoseconds taken from each bucket, in the order of [`Usage::buckets`].
    spent: [u64; BUCKET_COUNT],
}

/// Nodes of different releases read each other's shares, so the JSON must stay an array.
type StoredShare = (usize, [u64; BUCKET_COUNT]);

impl From<StoredShare> for Share {
    fn from((connections, spent): StoredShare) -> Self {
        Self { connections, spent }
    }
}

impl From<Share> for StoredShare {
    fn from(share: Share) -> Self {
        (share.connections, share.spent)
    }
}

impl Usage {
    pub fn share(&self) -> Share {
        let spent = self.buckets().map(|bucket| bucket.spent.load(Relaxed));
        Share { connections: self.connections(), spent }
    }

    /// Takes in each other node's share, with the one it had the last time.
    pub fn absorb<'a>(
        &self,
        news: impl Iterator<Item = (Option<&'a Share>, &'a Share)>,
        now: Moment,
    ) {
        let mut connections = 0;
        for (before, share) in news {
            connections += share.connections;
            let before = before.unwrap_or(share);
            for (index, bucket) in self.buckets().into_iter().enumerate() {
                bucket.charge(share.spent[index].wrapping_sub(before.spent[index]), now);
            }
        }
        self.elsewhere.store(connections, Relaxed);
    }

    pub fn connections_everywhere(&self) -> usize {
        self.connections() + self.elsewhere.load(Relaxed)
    }

    fn buckets(&self) -> [&Bucket; BUCKET_COUNT] {
        [&self.requests, &self.events, &self.reads, &self.subscribes]
    }

    /// Returns the bucket for the client events of a sender that has no connection to count them
    /// on. The table has a fixed size, so two senders may have to share one.
    pub fn bucket_of_sender(&self, digest: u64) -> &Bucket {
        let make = || (0..SENDER_BUCKETS).map(|_| Bucket::default()).collect();
        &self.senders.get_or_init(make)[digest as usize % SENDER_BUCKETS]
    }

    pub fn new(shard_count: usize) -> Self {
        Self {
            by_shard: (0..shard_count).map(|_| CachePadded::default()).collect(),
            ..Self::default()
        }
    }

    pub fn connections(&self) -> usize {
        self.by_shard.iter().map(|usage| usage.connections.load(SeqCst)).sum()
    }

    /// Counts the channels that have a subscriber, or had one a moment ago.
    pub fn channels(&self) -> usize {
        self.by_shard.iter().map(|usage| usage.channels.load(Relaxed)).sum()
    }

    /// Counts a connection, unless that passes `quota`. Counting before checking means that two
    /// shards cannot both take the last place.
    pub fn connect(&self, shard: ShardId, quota: Option<usize>) -> bool {
        self.by_shard[shard.index()].connections.fetch_add(1, SeqCst);
        let fits = quota.is_none_or(|quota| self.connections_everywhere() <= quota);
        if !fits {
            self.disconnect(shard);
        }
        fits
    }

    pub fn disconnect(&self, shard: ShardId) {
        self.by_shard[shard.index()].connections.fetch_sub(1, SeqCst);
    }

    pub(in crate::broker) fn count_channel(&self, shard: ShardId, is_added: bool) {
        let channels = &self.by_shard[shard.index()].channels;
        if is_added {
            channels.fetch_add(1, Relaxed);
        } else {
            channels.fetch_sub(1, Relaxed);
        }
    }
}

/// A token bucket, kept as the nanosecond at which it will be full again.
#[derive(Default)]
pub struct Bucket {
    full_at: AtomicU64,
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
        if retry_in.is_none() {
            self.spent.fetch_add(cost, Relaxed);
        }
        Allowance {
            limit: rate.count,
            remaining: (capacity.saturating_sub(full_at - now) / each) as u32,
            full_in: Duration::from_nanos(full_at - now),
            retry_in,
        }
    }

    /// Takes what another node has spent, whether or not the bucket holds that much.
    fn charge(&self, nanos: u64, now: Moment) {
        let now = now.0 * NANOS_PER_MILLI;
        let charged = |full_at: u64| Some(full_at.max(now).saturating_add(nanos));
        _ = self.full_at.fetch_update(Relaxed, Relaxed, charged);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_stored_as_an_array() {
        let json = "[7,[1,2,3,4]]";
        let share: Share = serde_json::from_str(json).unwrap();
        assert_eq!((share.connections, share.spent), (7, [1, 2, 3, 4]));
        assert_eq!(serde_json::to_string(&share).unwrap(), json);
    }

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
