//! Idempotency keys: a publish that is repeated gets the first one's id and adds no event.

use std::collections::VecDeque;
use std::time::Duration;

use ahash::AHashMap;

use crate::broker::{Refusal, Stamp};
use crate::time::Moment;

const WINDOW: Duration = Duration::from_secs(300);

pub struct RecentKeys {
    stamps: AHashMap<u128, Stamp>,
    expiries: VecDeque<(Moment, u128)>,
    limit: usize,
}

impl RecentKeys {
    pub fn new(limit: usize) -> Self {
        Self { stamps: AHashMap::new(), expiries: VecDeque::new(), limit }
    }

    /// The id that `key` was given. A new key is refused when the table is full, because
    /// forgetting an old one early could let a duplicate through.
    pub fn look_up(&self, key: u128) -> Result<Option<Stamp>, Refusal> {
        match self.stamps.get(&key) {
            None if self.stamps.len() >= self.limit => Err(Refusal::IdempotencyKeys),
            found => Ok(found.copied()),
        }
    }

    pub fn insert(&mut self, key: u128, stamp: Stamp, now: Moment) {
        self.stamps.insert(key, stamp);
        self.expiries.push_back((now + WINDOW, key));
    }

    pub fn expire(&mut self, now: Moment) {
        while let Some((_, key)) = self.expiries.pop_front_if(|(expiry, _)| *expiry <= now) {
            self.stamps.remove(&key);
        }
    }

    pub fn next_expiry(&self) -> Moment {
        self.expiries.front().map_or(Moment::NEVER, |&(expiry, _)| expiry)
    }
}
