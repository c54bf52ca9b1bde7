//! The little that all shards have in common. No delivery touches any of its atomics.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock};

use crossbeam_utils::CachePadded;
use rustls::ServerConfig;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::app::{App, Apps};
use super::health::Health;
use super::owner::HistoryUsage;
use super::stamp::{Clock, Stamp};
use super::tap::Tap;
use crate::config::Settings;
use crate::time::Now;

pub struct Shared {
    pub settings: Settings,
    pub apps: Apps,
    pub shard_count: usize,
    /// Tells this run's cursors from those of a run whose events are gone.
    pub epoch: u64,
    pub started: Stamp,
    /// Whatever was published before this is lost.
    pub(super) origin: Stamp,
    /// Runs whose events were restored, and whose cursors therefore hold.
    pub(super) earlier_runs: Vec<EarlierRun>,
    pub(super) losses: Losses,
    pub health: Arc<Health>,
    /// What has replaced this, once the settings were loaded again.
    pub successor: OnceLock<Arc<Shared>>,
    pub tls: Option<Arc<ServerConfig>>,
    /// The most descriptors that the process may have.
    pub file_limit: usize,
    pub tap: Option<Arc<Tap>>,
    pub(super) entropy: u64,
    pub(super) clock: Arc<CachePadded<Clock>>,
    pub(super) history_usage: Arc<[CachePadded<HistoryUsage>]>,
}

/// Descriptors for the shards, for storage, and for telling new arrivals to come back later.
pub fn file_reserve(file_limit: usize, shard_count: usize) -> usize {
    8 * shard_count + (file_limit / 32).clamp(64, 1024)
}

/// Any event up to these stamps may be missing from what was restored.
#[derive(Clone, Default)]
pub struct Losses {
    pub of_all: Stamp,
    pub by_app: BTreeMap<String, Stamp>,
}

impl Losses {
    pub(super) fn through(&self, app: &App) -> Stamp {
        self.by_app.get(app.settings.id()).map_or(self.of_all, |&stamp| stamp.max(self.of_all))
    }
}

#[derive(Clone)]
pub struct EarlierRun {
    pub epoch: u64,
    /// All of its events are up to here, and all of later runs are after.
    pub ended: Stamp,
}

impl Shared {
    pub fn continue_from(
        &mut self,
        origin: Stamp,
        earlier_runs: Vec<EarlierRun>,
        losses: Losses,
        started: Stamp,
    ) {
        self.origin = origin;
        self.earlier_runs = earlier_runs;
        self.losses = losses;
        self.started = Stamp(started.0 + 1);
        self.stay_after(self.started);
    }

    /// The same run with other settings.
    pub fn with_settings(&self, settings: Settings, tls: Option<Arc<ServerConfig>>) -> Self {
        Self {
            apps: Apps::new(&settings, self.shard_count, Some(&self.apps)),
            settings,
            tls,
            successor: OnceLock::new(),
            earlier_runs: self.earlier_runs.clone(),
            losses: self.losses.clone(),
            health: self.health.clone(),
            tap: self.tap.clone(),
            clock: self.clock.clone(),
            history_usage: self.history_usage.clone(),
            ..*self
        }
    }

    pub fn latest(self: &Arc<Self>) -> Arc<Self> {
        std::iter::successors(Some(self), |shared| shared.successor.get())
            .last()
            .unwrap_or(self)
            .clone()
    }

    pub fn connection_limit(&self) -> usize {
        let reserve = file_reserve(self.file_limit, self.shard_count);
        let possible = self.file_limit.saturating_sub(reserve).max(self.file_limit / 4);
        self.settings.limits.connections.map_or(possible, |limit| limit.0.min(possible))
    }

    /// Whether the logs are held by a backend.
    pub fn is_clustered(&self) -> bool {
        self.settings.redis.is_some()
    }

    pub fn node_id(&self, session: u64) -> u64 {
        xxh3_64_with_seed(&[session.to_le_bytes(), self.epoch.to_le_bytes()].concat(), self.entropy)
    }

    /// Keeps new stamps above one that was restored.
    pub fn stay_after(&self, stamp: Stamp) {
        self.clock.now(Now { unix_micros: stamp.0, ..Now::default() });
    }

    pub fn new(settings: Settings, shard_count: usize, random: u128, now: Now) -> Self {
        let started = Stamp(now.unix_micros);
        Self {
            apps: Apps::new(&settings, shard_count, None),
            settings,
            shard_count,
            epoch: random as u64,
            entropy: (random >> 64) as u64,
            started,
            health: Arc::new(Health::new(shard_count)),
            tls: None,
            file_limit: usize::MAX,
            successor: OnceLock::new(),
            tap: None,
            origin: started,
            earlier_runs: Vec::new(),
            losses: Losses::default(),
            clock: Arc::new(Clock::starting_at(started).into()),
            history_usage: (0..shard_count).map(|_| CachePadded::default()).collect(),
        }
    }
}
