//! How many subscribers each of a shard's feeds has. The feed writes the number, and the owner reads
//! it when asked, so that polls send no reports.

use std::sync::OnceLock;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::ids::FeedId;
use super::table::split_id;

/// The first segment has two to the power of this many cells, and each later one twice as many.
const FIRST_SEGMENT_BITS: u32 = 8;

/// It grows without moving, so that other shards can read it without a lock. A cell also holds the
/// version of its feed, since the next feed in the same place may be another channel's.
#[derive(Default)]
pub struct SubscriberCounts([OnceLock<Box<[AtomicU64]>>; 32]);

impl SubscriberCounts {
    pub fn set(&self, feed: FeedId, count: u32) {
        let (index, version) = split_id(feed);
        self.cell(index).store(u64::from(version) << u32::BITS | u64::from(count), Relaxed);
    }

    pub fn get(&self, feed: FeedId) -> u32 {
        let (index, version) = split_id(feed);
        let value = self.cell(index).load(Relaxed);
        if value >> u32::BITS == u64::from(version) { value as u32 } else { 0 }
    }

    fn cell(&self, index: usize) -> &AtomicU64 {
        let position = index + (1 << FIRST_SEGMENT_BITS);
        let length = 1 << position.ilog2();
        let segment = &self.0[(position.ilog2() - FIRST_SEGMENT_BITS) as usize];
        &segment.get_or_init(|| (0..length).map(|_| AtomicU64::new(0)).collect())[position - length]
    }
}
