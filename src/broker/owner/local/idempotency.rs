//! Idempotency keys: a publish that is repeated gets the first one's id and adds no event.

use std::collections::VecDeque;

use ahash::AHashMap;

use crate::broker::fact::Fact;
use crate::broker::policy::IDEMPOTENCY_WINDOW;
use crate::broker::stamp::Stamp;
use crate::time::{Moment, Now};

/// What one key takes up, in memory or in the journal.
const KEY_BYTES: usize = 64;

pub struct RecentKeys {
    /// The id that each key was given, and the digest of its channel.
    entries: AHashMap<u128, (Stamp, u64)>,
    expiries: VecDeque<(Moment, u128, Stamp)>,
    limit: usize,
}

impl RecentKeys {
    pub fn new(limit: usize) -> Self {
        Self { entries: AHashMap::new(), expiries: VecDeque::new(), limit }
    }

    pub fn bytes(&self) -> usize {
        KEY_BYTES * self.entries.len()
    }

    pub fn is_full(&self) -> bool {
        self.expiries.len() >= self.limit
    }

    pub fn stamp_of(&self, key: u128) -> Option<Stamp> {
        self.entries.get(&key).map(|&(stamp, _)| stamp)
    }

    /// A restored key gets what is left of its time.
    pub fn insert(&mut self, key: u128, digest: u64, stamp: Stamp, now: Now) {
        let expiry =
            now.moment_of(stamp.plus(IDEMPOTENCY_WINDOW).0).min(now.moment + IDEMPOTENCY_WINDOW);
        if expiry <= now.moment {
            return;
        }
        let previous = self.entries.insert(key, (stamp, digest));
        if previous != Some((stamp, digest)) {
            self.expiries.push_back((expiry, key, stamp));
        }
    }

    pub fn remove(&mut self, key: u128) {
        self.entries.remove(&key);
    }

    pub fn expire(&mut self, now: Moment) {
        while let Some((_, key, stamp)) = self.expiries.pop_front_if(|(expiry, ..)| *expiry <= now)
        {
            if self.stamp_of(key) == Some(stamp) {
                self.remove(key);
            }
        }
    }

    pub fn next_expiry(&self) -> Moment {
        self.expiries.front().map_or(Moment::NEVER, |&(expiry, ..)| expiry)
    }

    pub fn facts(&self, before: Stamp) -> Vec<Fact> {
        let committed = self.entries.iter().filter(|(_, (stamp, _))| *stamp < before);
        committed.map(|(&key, &(stamp, digest))| Fact::Key { stamp, digest, key }).collect()
    }
}
