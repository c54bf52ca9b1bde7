//! What each client address uses. It is touched only if there is a limit, and never for a delivery.

use std::net::IpAddr;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;

use ahash::{AHashMap, RandomState};

use super::app::{Allowance, Bucket};
use super::ids::AppId;
use crate::config::Rate;
use crate::time::Moment;

const STRIPES: usize = 64;
/// While a stripe has this many buckets in use, a further address has only its app's rate.
const MAX_BUCKETS_PER_STRIPE: usize = 4096;
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);

pub struct Addresses {
    stripes: [Mutex<Stripe>; STRIPES],
    hasher: RandomState,
}

#[derive(Default)]
struct Stripe {
    connections: AHashMap<IpAddr, usize>,
    subscribes: AHashMap<(IpAddr, AppId), Bucket>,
    next_sweep: Moment,
}

impl Default for Addresses {
    fn default() -> Self {
        Self { stripes: std::array::from_fn(|_| Mutex::default()), hasher: RandomState::new() }
    }
}

impl Addresses {
    /// Counts a connection, unless its address has `limit` already.
    pub fn enter(&self, address: IpAddr, limit: usize) -> bool {
        self.with_count(address, |count| {
            let fits = *count < limit;
            *count += usize::from(fits);
            fits
        })
    }

    pub fn leave(&self, address: IpAddr) {
        self.with_count(address, |count| *count -= 1);
    }

    /// Counts a subscriber against its address's rate. Returns `None` if there is no room to.
    pub fn subscribe(
        &self,
        address: IpAddr,
        app: AppId,
        rate: Rate,
        now: Moment,
    ) -> Option<Allowance> {
        let (key, mut stripe) = self.stripe_of(address);
        if stripe.next_sweep <= now {
            stripe.next_sweep = now + SWEEP_INTERVAL;
            stripe.subscribes.retain(|_, bucket| !bucket.is_full(now));
        }
        let buckets = &mut stripe.subscribes;
        let has_room = buckets.len() < MAX_BUCKETS_PER_STRIPE || buckets.contains_key(&(key, app));
        has_room.then(|| buckets.entry((key, app)).or_default().take(rate, 1, now))
    }

    fn with_count<T>(&self, address: IpAddr, change: impl FnOnce(&mut usize) -> T) -> T {
        let (key, mut stripe) = self.stripe_of(address);
        let count = stripe.connections.entry(key).or_default();
        let result = change(count);
        if *count == 0 {
            stripe.connections.remove(&key);
        }
        result
    }

    fn stripe_of(&self, address: IpAddr) -> (IpAddr, MutexGuard<'_, Stripe>) {
        // One IPv6 customer has a whole /64.
        let key = match address {
            IpAddr::V6(full) => IpAddr::V6((full.to_bits() >> 64 << 64).into()),
            IpAddr::V4(_) => address,
        };
        let stripe = &self.stripes[self.hasher.hash_one(key) as usize % STRIPES];
        (key, stripe.lock().expect("a panic aborts the process"))
    }
}
