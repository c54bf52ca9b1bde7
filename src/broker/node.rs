//! What all shards have in common for as long as the process runs. No delivery writes to any of it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::channel::Channel;
use super::event::Content;
use super::health::Health;
use super::ids::ShardId;
use super::leaves::Leaves;
use super::stamp::Stamp;
use super::subscriber_counts::SubscriberCounts;
use super::tap::Tap;
use super::timeline::Timeline;

pub struct Node {
    pub shard_count: usize,
    pub timeline: Timeline,
    pub health: Health,
    /// The most descriptors that the process may have.
    pub file_limit: usize,

    pub tap: Option<Arc<Tap>>,
    /// Seeds the hashes that clients must not be able to predict.
    entropy: u64,
    /// What each shard's history takes up.
    pub(super) history_usage: Box<[CachePadded<HistoryUsage>]>,
    pub(super) leaves: Leaves,
    pub(super) subscriber_counts: Box<[Arc<SubscriberCounts>]>,
}

#[derive(Default)]
pub struct HistoryUsage {
    pub bytes: AtomicUsize,
    /// The stamp of the shard's oldest event.
    pub oldest: AtomicU64,
}

impl Node {
    pub fn new(shard_count: usize, timeline: Timeline, entropy: u64) -> Self {
        Self {
            shard_count,
            timeline,
            health: Health::new(shard_count),
            file_limit: usize::MAX,

            tap: None,
            entropy,
            history_usage: (0..shard_count).map(|_| CachePadded::default()).collect(),
            leaves: Leaves::default(),
            subscriber_counts: (0..shard_count).map(|_| Arc::default()).collect(),
        }
    }

    /// Hashes `bytes` to a number that looks random, and that differs from one run to the next.
    pub fn scatter(&self, bytes: &[u8]) -> u64 {
        xxh3_64_with_seed(bytes, self.entropy)
    }

    /// Counts an event that has entered its log, and hands it to the add-on.
    pub fn note_published(
        &self,
        shard: ShardId,
        channel: &Channel,
        stamp: Stamp,
        content: &Arc<Content>,
    ) {
        if content.kind.is_message() {
            self.health.meters[shard.index()].publishes.add(1);
            if let Some(tap) = &self.tap {
                tap.offer(channel, stamp, content);
            }
        }
    }
}
