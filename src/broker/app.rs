//! Apps: tenants that share a process and nothing else.

use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use hmac::{Hmac, KeyInit};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use xxhash_rust::xxh3::xxh3_64;

use super::hooks::Hooks;
use super::usage::Usage;
use crate::config::{AppSettings, Settings};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct AppId(u32);

pub struct App {
    pub id: AppId,
    pub settings: AppSettings,
    pub retention: Retention,
    /// The most bytes that an event's `data` may have.
    pub data_limit: usize,
    pub usage: Arc<Usage>,
    pub hooks: Hooks,
    /// The channels on which push-stream mounts tell of other channels.
    pub events_channels: Vec<String>,
    /// Seeds the hashes that have to be the same in every run: see [`super::Channel`].
    pub(super) seed: u64,
    keyed_mac: Hmac<Sha256>,
    secret_digest: [u8; 32],
}

/// How much of a channel's past is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub events: usize,
    pub ttl: Duration,
}

impl App {
    fn new(id: AppId, app: &AppSettings, settings: &Settings, shard_count: usize) -> Self {
        let mounts = settings.mounts.iter().filter(|mount| settings.app_id_of(mount) == app.id());
        let mut events_channels: Vec<_> =
            mounts.filter_map(|mount| mount.events_channel().map(String::from)).collect();
        events_channels.sort();
        events_channels.dedup();
        let secret = app.secret.0.as_bytes();
        Self {
            id,
            settings: app.clone(),
            retention: Retention {
                events: app.history.events.unwrap_or(settings.history.events).0,
                ttl: app.history.ttl.unwrap_or(settings.history.ttl).0,
            },
            data_limit: app
                .quotas
                .data
                .map_or(usize::MAX, |size| size.0)
                .min(settings.limits.data.0),
            usage: Arc::new(Usage::new(shard_count)),
            hooks: Hooks::new(&app.webhooks),
            events_channels,
            seed: xxh3_64(app.id().as_bytes()),
            keyed_mac: Hmac::new_from_slice(secret).expect("HMAC takes a key of any length"),
            secret_digest: Sha256::digest(secret).into(),
        }
    }

    /// An HMAC-SHA256 that has already absorbed the secret.
    pub fn mac(&self) -> Hmac<Sha256> {
        self.keyed_mac.clone()
    }

    /// Compares digests, so that timing reveals neither the secret nor its length.
    pub fn has_secret(&self, offered: &[u8]) -> bool {
        Sha256::digest(offered).as_slice().ct_eq(&self.secret_digest).into()
    }
}

pub struct Apps {
    apps: Vec<App>,
    by_id: AHashMap<String, AppId>,
    by_key: AHashMap<String, AppId>,
}

impl Apps {
    pub fn new(settings: &Settings, shard_count: usize) -> Self {
        let numbered = (0..).map(AppId).zip(settings.apps());
        Self {
            apps: numbered
                .clone()
                .map(|(id, app)| App::new(id, app, settings, shard_count))
                .collect(),
            by_id: numbered.clone().map(|(id, app)| (app.id().to_owned(), id)).collect(),
            by_key: numbered.map(|(id, app)| (app.key().to_owned(), id)).collect(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &App> + Clone {
        self.apps.iter()
    }

    pub fn by_id(&self, id: &str) -> Option<&App> {
        self.by_id.get(id).map(|&id| &self[id])
    }

    pub fn by_key(&self, key: &str) -> Option<&App> {
        self.by_key.get(key).map(|&id| &self[id])
    }
}

impl Index<AppId> for Apps {
    type Output = App;

    fn index(&self, id: AppId) -> &App {
        &self.apps[id.0 as usize]
    }
}
