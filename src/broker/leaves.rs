//! How often each member has left its room, on all shards together.

use std::sync::Mutex;

use ahash::RandomState;

use super::app::Bucket;
use super::member::Membership;
use crate::config::Rate;
use crate::time::Moment;

/// Each join and leave is an event for the whole room, and takes a place in its history.
const USUAL_LEAVES: Rate = Rate::new(10, 300);
/// A further member takes the place of whoever has its slot.
const SLOTS: usize = 4096;

pub struct Leaves {
    /// Each has the hash of a member, and the bucket for its leaves.
    slots: Box<[Mutex<(u64, Bucket)>]>,
    hasher: RandomState,
}

impl Default for Leaves {
    fn default() -> Self {
        Self { slots: (0..SLOTS).map(|_| Mutex::default()).collect(), hasher: RandomState::new() }
    }
}

impl Leaves {
    /// Counts a leave, and returns whether that is one too many.
    pub fn count(&self, membership: &Membership, now: Moment) -> bool {
        let hash = self.hasher.hash_one(membership);
        let mut slot =
            self.slots[hash as usize % SLOTS].lock().expect("a panic aborts the process");
        if slot.0 != hash {
            *slot = (hash, Bucket::default());
        }
        slot.1.take(USUAL_LEAVES, 1, now).is_refusal()
    }
}
