//! Where stamps come from, and so what this process can know of a position by itself.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;

use super::app::App;
use super::stamp::{Clock, Stamp};
use crate::config::Settings;
use crate::time::Now;

/// The one place that tells a single node from a cluster, as far as readers are concerned.
pub enum Timeline {
    /// This process stamps every event.
    Local(Arc<LocalTimeline>),
    /// A backend stamps them, and only a channel's feed knows how far its log has come.
    Cluster,
}

pub struct LocalTimeline {
    /// Tells this run's cursors from those of a run whose events are gone.
    pub epoch: u64,
    /// This run's events all come after this.
    pub started: Stamp,
    /// Whatever was published before this is lost.
    pub origin: Stamp,
    /// The runs whose events were restored, and whose cursors therefore hold.
    pub earlier_runs: Vec<EarlierRun>,
    pub losses: Losses,
    pub(super) clock: CachePadded<Clock>,
}

#[derive(Clone)]
pub struct EarlierRun {
    pub epoch: u64,
    /// All of its events are up to here, and all of later runs are after.
    pub ended: Stamp,
}

/// Any event up to these stamps may be missing from what was restored.
#[derive(Clone, Default)]
pub struct Losses {
    pub of_all: Stamp,
    pub by_app: BTreeMap<String, Stamp>,
}

impl Timeline {
    /// `local` is used unless the settings name a backend.
    pub fn new(settings: &Settings, local: LocalTimeline) -> Self {
        if settings.backend().is_some() { Self::Cluster } else { Self::Local(Arc::new(local)) }
    }

    /// A position after every event acknowledged so far and before every later one, if this
    /// process can know one.
    pub(super) fn present(&self, now: Now) -> Option<Stamp> {
        self.local().map(|local| local.clock.now(now))
    }

    /// How far a subscription with nothing to read may move on, beyond its feed's last event.
    ///
    /// A backend's clock might step back, and its logs know their gaps without this help.
    pub(super) fn idle_position(&self, settled: Stamp) -> Option<Stamp> {
        self.local().map(|_| settled)
    }

    /// Whether events after `position` may be missing from what was restored.
    pub(super) fn has_loss_after(&self, app: &App, position: Stamp) -> bool {
        self.local().is_some_and(|local| {
            let of_app = local.losses.by_app.get(app.settings.id()).copied();
            let lost_through = of_app.unwrap_or_default().max(local.losses.of_all);
            lost_through > Stamp::ZERO && position <= lost_through
        })
    }

    /// Whether the logs hold every join and leave after `position`. A restart of a single node
    /// ends all memberships without an entry.
    pub(super) fn has_members_since(&self, position: Stamp) -> bool {
        self.local().is_none_or(|local| position >= local.started)
    }

    pub fn local(&self) -> Option<&Arc<LocalTimeline>> {
        match self {
            Self::Local(local) => Some(local),
            Self::Cluster => None,
        }
    }
}

impl LocalTimeline {
    /// A run with no past.
    pub fn new(epoch: u64, now: Now) -> Self {
        let started = Stamp(now.unix_micros);
        Self {
            epoch,
            started,
            origin: started,
            earlier_runs: Vec::new(),
            losses: Losses::default(),
            clock: Clock::starting_at(started).into(),
        }
    }

    /// Begins this run after `end`, which no stamp of an earlier run exceeds.
    pub fn start_after(&mut self, end: Stamp) {
        self.started = Stamp(end.0 + 1);
        self.stay_after(self.started);
    }

    /// Keeps new stamps above one that was restored.
    pub fn stay_after(&self, stamp: Stamp) {
        self.clock.now(Now { unix_micros: stamp.0, ..Now::default() });
    }
}
