//! The `state` file: which runs have used a directory, whether any lost something, and which
//! segments it must hold.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::frame;
use super::frame::Piece;
use crate::broker::{EarlierRun, Stamp};
use crate::wire::json::PutJson;

/// This many runs are remembered. A cursor from an earlier one gets a gap.
const MAX_RUNS: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    /// Nothing is known of the time before this.
    pub origin: u64,
    /// The epoch and the first stamp of each run, oldest first.
    runs: Vec<(u64, u64)>,
    /// Any event up to here may be missing.
    pub lost_through: u64,
    /// For each app whose records were skipped, any event up to here may be missing.
    #[serde(default)]
    pub skipped_through: BTreeMap<String, u64>,
    /// Whether the latest run acknowledged only what it had synced.
    pub is_strict: bool,
    /// Whether it stopped with everything on disk.
    pub is_clean: bool,
    /// The segments that must exist, by number. Format 1 has no such list.
    pub segments: Option<BTreeMap<u64, Listing>>,
    /// Segments that a checkpoint has replaced. They are never read, so they may go in any order.
    #[serde(default)]
    pub obsolete: BTreeSet<u64>,
}

/// What is known of a segment. If less is found there, something was lost.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Listing {
    /// The file is at least this long.
    pub size: u64,
    /// Its records reach at least this far.
    pub filled: u64,
    /// Whatever follows `filled` was not acknowledged, and is not read.
    pub is_sealed: bool,
    /// A checkpoint has replaced it, and an operator has put it back.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_returned: bool,
}

impl State {
    pub fn new(origin: Stamp) -> Self {
        Self {
            origin: origin.0,
            runs: Vec::new(),
            lost_through: 0,
            skipped_through: BTreeMap::new(),
            is_strict: true,
            is_clean: true,
            segments: Some(BTreeMap::new()),
            obsolete: BTreeSet::new(),
        }
    }

    pub fn parse(file: &[u8]) -> Option<Self> {
        match frame::pieces(file).next()? {
            Piece::Record { payload, .. } => serde_json::from_slice(payload).ok(),
            _ => None,
        }
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut bytes = frame::header();
        frame::put_record(&mut bytes, |out| _ = out.put_value(self));
        bytes
    }

    pub fn listed(&mut self) -> &mut BTreeMap<u64, Listing> {
        self.segments.get_or_insert_default()
    }

    pub fn make_obsolete(&mut self, number: u64) {
        self.listed().remove(&number);
        self.obsolete.insert(number);
    }

    /// A stamp that no new one may precede, although the clock may have stepped back.
    pub fn latest_start(&self) -> Stamp {
        Stamp(self.runs.last().map_or(self.origin, |&(_, started)| started.max(self.origin)))
    }

    /// Returns the earlier runs.
    pub fn begin_run(&mut self, epoch: u64, started: Stamp) -> Vec<EarlierRun> {
        self.runs.drain(..self.runs.len().saturating_sub(MAX_RUNS));
        self.runs.push((epoch, started.0));
        self.runs
            .windows(2)
            .map(|pair| EarlierRun { epoch: pair[0].0, ended: Stamp(pair[1].1) })
            .collect()
    }
}

pub const STATE_NAME: &str = "state";
/// A file is written under this ending, and gets its real name when it is complete.
pub const DRAFT_ENDING: &str = ".new";

pub fn segment_name(number: u64) -> String {
    format!("{number:012}.journal")
}
