//! The keys at an app's JWKS URL. A thread outside the shards fetches them, and the shards read them.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, RwLock};

use crate::config::{PublicKey, Url};

pub struct KeySet {
    pub url: Url,
    keys: RwLock<Option<Arc<[PublicKey]>>>,
    is_key_missing: AtomicBool,
}

impl KeySet {
    pub(super) fn new(url: Url) -> Self {
        Self { url, keys: RwLock::default(), is_key_missing: AtomicBool::default() }
    }

    /// Returns `None` until a fetch has succeeded.
    pub fn keys(&self) -> Option<Arc<[PublicKey]>> {
        self.keys.read().expect("nothing panics while it holds the keys").clone()
    }

    /// Returns whether a key has left the set.
    pub fn replace(&self, keys: Vec<PublicKey>) -> bool {
        let is_kept = |old: &PublicKey| keys.iter().any(|key| key.fingerprint == old.fingerprint);
        let has_lost_key = self.keys().is_some_and(|before| !before.iter().all(is_kept));
        *self.keys.write().expect("nothing panics while it holds the keys") = Some(keys.into());
        has_lost_key
    }

    /// Notes that no key fitted a token, which is how a rotation first shows.
    pub(super) fn note_missing_key(&self) {
        self.is_key_missing.store(true, Ordering::Relaxed);
    }

    pub fn take_missing_key(&self) -> bool {
        self.is_key_missing.swap(false, Ordering::Relaxed)
    }
}
