//! The `state` file: which runs have used a directory, and whether any lost something.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::frame::{self, Piece};
use crate::broker::{EarlierRun, Stamp};
use crate::wire::json::PutJson;

pub const NAME: &str = "state";
/// A cursor from before these gets a gap.
const MAX_RUNS: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct State {
    /// Nothing is known of the time before this.
    pub origin: u64,
    /// The epoch and the first stamp of each run, oldest first.
    runs: Vec<(u64, u64)>,
    /// Any event up to here may be missing.
    pub lost_through: u64,
    /// The same for apps whose records were skipped, by id.
    #[serde(default)]
    pub skipped_through: BTreeMap<String, u64>,
    /// Whether the latest run acknowledged only what it had synced.
    pub is_strict: bool,
    /// Whether it stopped with everything on disk.
    pub is_clean: bool,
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
        }
    }

    pub fn parse(file: &[u8]) -> Option<Self> {
        match frame::pieces(file).next()? {
            Piece::Record { payload, .. } => serde_json::from_slice(payload).ok(),
            _ => None,
        }
    }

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

    pub fn write(&self, directory: &Path) -> io::Result<()> {
        let draft = directory.join("state.new");
        let mut bytes = frame::header();
        frame::put_record(&mut bytes, |out| _ = out.put_value(self));
        let mut file = File::create(&draft)?;
        file.write_all(&bytes)?;
        file.sync_all()?;
        fs::rename(draft, directory.join(NAME))?;
        File::open(directory)?.sync_all()
    }
}
