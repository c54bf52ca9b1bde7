//! An app's settings and secrets, and the table of all apps.

use std::collections::BTreeSet;
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;
use hmac::{Hmac, KeyInit, Mac};
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;
use xxhash_rust::xxh3::xxh3_64;

use super::key_set::KeySet;
use super::signer::{Signer, Signers};
use super::usage::Usage;
use super::webhooks::{Hooks, WebhookOutbox, WebhookTarget};
use crate::broker::ids::AppId;
use crate::config::{AppSettings, HistoryOverride, Settings, Size, WebhookSettings};

/// An app that is only known from the journal keeps its history this long, in case it arrives.
pub const DORMANT_RETENTION: Retention =
    Retention { events: usize::MAX, ttl: Duration::from_secs(7 * 86_400) };

pub struct App {
    pub id: AppId,
    pub settings: AppSettings,
    pub retention: Retention,
    /// The most bytes that an event's `data` may have.
    pub data_limit: usize,
    /// The same for an event from a client.
    pub client_data_limit: usize,
    pub usage: Arc<Usage>,
    pub hooks: Hooks,
    pub key_set: Option<Arc<KeySet>>,
    /// The channels that tell of other channels as they come and go.
    pub lifecycle_channels: Vec<String>,
    /// Seeds the hashes that have to be the same in every run: see a channel's digest.
    pub(in crate::broker) seed: u64,
    /// For each secret, an HMAC that has absorbed it, and its digest.
    secrets: Vec<(Hmac<Sha256>, [u8; 32])>,
    token_macs: Vec<Hmac<Sha256>>,
    pub(super) signers: Signers,
}

/// How much of a channel's past is kept.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Retention {
    pub events: usize,
    pub ttl: Duration,
}

impl Retention {
    pub fn overridden_by(self, history: &HistoryOverride) -> Self {
        Self {
            events: history.events.map_or(self.events, |count| count.0),
            ttl: history.ttl.map_or(self.ttl, |span| span.0),
        }
    }
}

impl App {
    fn new(
        id: AppId,
        app: &AppSettings,
        settings: &Settings,
        usage: Arc<Usage>,
        hooks: Hooks,
    ) -> Self {
        let usual = Retention { events: settings.history.events.0, ttl: settings.history.ttl.0 };
        let within_limit = |quota: Option<Size>| {
            quota.map_or(usize::MAX, |size| size.0).min(settings.limits.data.0)
        };

        Self {
            id,
            settings: app.clone(),
            retention: usual.overridden_by(&app.history),
            data_limit: within_limit(app.quotas.data),
            client_data_limit: within_limit(app.quotas.client_data.or(app.quotas.data)),
            usage,
            hooks,
            key_set: None,
            lifecycle_channels: settings.lifecycle_channels_of(app.id()),
            seed: xxh3_64(app.id().as_bytes()),
            secrets: app
                .secrets()
                .map(|secret| (keyed(secret), Sha256::digest(secret).into()))
                .collect(),
            token_macs: app.token_secrets().map(keyed).collect(),
            signers: Signers::new(app),
        }
    }

    /// An HMAC-SHA256 for each of the secrets that may sign a token.
    pub(super) fn token_macs(&self) -> impl Iterator<Item = Hmac<Sha256>> {
        self.token_macs.iter().cloned()
    }

    /// An HMAC-SHA256 to sign with.
    pub fn mac(&self) -> Hmac<Sha256> {
        self.secrets[0].0.clone()
    }

    /// An HMAC-SHA256 for each of the secrets that are accepted.
    pub fn macs(&self) -> impl Iterator<Item = Hmac<Sha256>> {
        self.secrets.iter().map(|(mac, _)| mac.clone())
    }

    /// Returns the secret under which `signature` is that of what `write` feeds in.
    pub fn signer_of(&self, signature: &[u8], write: impl Fn(&mut Hmac<Sha256>)) -> Option<Signer> {
        let index = self.macs().position(|mut mac| {
            write(&mut mac);
            mac.verify_slice(signature).is_ok()
        })?;
        Some(self.signers.of_secret(index))
    }

    /// Whether what `signer` has signed is still good.
    pub fn trusts(&self, signer: Signer) -> bool {
        let is_signer = |key: &_| self.signers.of_key(key) == signer;
        self.signers.has_secret(signer)
            || self.settings.token_key.as_ref().is_some_and(is_signer)
            || self
                .key_set
                .as_ref()
                .and_then(|set| set.keys())
                .is_some_and(|keys| keys.iter().any(is_signer))
    }

    /// Compares digests, so that timing reveals neither the secret nor its length.
    pub fn has_secret(&self, offered: &[u8]) -> bool {
        let offered = Sha256::digest(offered);
        self.secrets.iter().any(|(_, digest)| offered.as_slice().ct_eq(digest).into())
    }
}

fn keyed(secret: &str) -> Hmac<Sha256> {
    Hmac::new_from_slice(secret.as_bytes()).expect("HMAC takes a key of any length")
}

fn webhook_targets(app: &AppSettings) -> Vec<WebhookTarget> {
    let target = |(number, settings): (usize, &WebhookSettings)| WebhookTarget {
        settings: settings.clone(),
        label: format!("webhook {number} of app `{}`", app.id()),
        key: app.key().to_owned(),
        mac: keyed(&app.secret.0),
    };
    (1..).zip(&app.webhooks).map(target).collect()
}

pub struct Apps {
    pub webhook_outbox: Arc<WebhookOutbox>,
    apps: Vec<App>,
    /// Also those that are gone or have yet to arrive.
    places: AHashMap<String, AppId>,
    by_id: AHashMap<String, AppId>,
    by_key: AHashMap<String, AppId>,
}

impl Apps {
    /// An app of `before` keeps its place and its usage. If it is gone it stays as a disabled one
    /// that no name leads to, since channels and connections still refer to it.
    pub fn new(settings: &Settings, shard_count: usize, before: Option<&Self>) -> Self {
        let outbox = before
            .map_or_else(|| Arc::new(WebhookOutbox::new()), |apps| apps.webhook_outbox.clone());
        let old_apps = before.map_or(&[][..], |apps| &apps.apps);
        let mut apps = Vec::new();
        let mut places = AHashMap::new();
        for old in old_apps {
            let mut retired = old.settings.clone();
            retired.enabled = false;
            retired.webhooks = Vec::new();
            let hooks = Hooks::new(Vec::new(), Some(&old.hooks), &outbox);
            let app = App::new(old.id, &retired, settings, old.usage.clone(), hooks);
            apps.push(App { retention: old.retention, ..app });
            places.insert(old.settings.id(), old);
        }
        // Apps that name one URL share its keys, and keep them through a reload.
        let old_sets = old_apps.iter().filter_map(|old| old.key_set.as_ref());
        let mut key_sets: AHashMap<_, _> = old_sets.map(|set| (&set.url.0, set.clone())).collect();
        let mut by_id = AHashMap::new();
        let mut by_key = AHashMap::new();
        for app in settings.apps() {
            let old = places.get(app.id());
            let id = old.map_or(AppId(apps.len() as u32), |old| old.id);
            let usage =
                old.map_or_else(|| Arc::new(Usage::new(shard_count)), |old| old.usage.clone());
            let hooks = Hooks::new(webhook_targets(app), old.map(|old| &old.hooks), &outbox);
            let mut new = App::new(id, app, settings, usage, hooks);
            new.key_set = app.token_jwks.as_ref().map(|url| {
                let make = || Arc::new(KeySet::new(url.clone()));
                key_sets.entry(&url.0).or_insert_with(make).clone()
            });
            match apps.get_mut(id.0 as usize) {
                Some(place) => *place = new,
                None => apps.push(new),
            }
            by_id.insert(app.id().to_owned(), id);
            by_key.insert(app.key().to_owned(), id);
        }
        let places = apps.iter().map(|app| (app.settings.id().to_owned(), app.id)).collect();
        Self { webhook_outbox: outbox, apps, places, by_id, by_key }
    }

    /// Makes places for apps that may arrive later, so that their stored data can be held meanwhile.
    pub fn add_dormant(&mut self, ids: BTreeSet<String>, settings: &Settings, shard_count: usize) {
        for name in ids {
            let id = AppId(self.apps.len() as u32);
            let usage = Arc::new(Usage::new(shard_count));
            let hooks = Hooks::new(Vec::new(), None, &self.webhook_outbox);
            let app = App::new(id, &AppSettings::disabled(&name), settings, usage, hooks);
            self.apps.push(App { retention: DORMANT_RETENTION, ..app });
            self.places.insert(name, id);
        }
    }

    /// Like [`Self::by_id`], but it also finds an app that is not being served.
    pub fn by_stored_id(&self, id: &str) -> Option<&App> {
        self.places.get(id).map(|&id| &self[id])
    }

    pub fn iter(&self) -> impl Iterator<Item = &App> + Clone {
        self.apps.iter().filter(|app| self.by_id.contains_key(app.settings.id()))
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
