//! What an app uses of its quotas and rates, over all shards.

use std::sync::OnceLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use crossbeam_utils::CachePadded;
use serde::{Deserialize, Serialize};

use super::bucket::{Bucket, SharedBucket};
use crate::broker::ids::ShardId;
use crate::time::Moment;

const BUCKET_COUNT: usize = 4;
const SENDER_BUCKETS: usize = 1 << 16;

#[derive(Default)]
pub struct Usage {
    /// Each shard writes only its own, so an app without a quota causes no contention.
    by_shard: Box<[CachePadded<ShardUsage>]>,
    /// Connections on other nodes.
    elsewhere: AtomicUsize,
    pub requests: SharedBucket,
    pub events: SharedBucket,
    pub reads: SharedBucket,
    pub subscribes: SharedBucket,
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
        let spent = self.buckets().map(SharedBucket::spent);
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

    fn buckets(&self) -> [&SharedBucket; BUCKET_COUNT] {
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
}
