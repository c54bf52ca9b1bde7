//! A data directory: taking it, reading it back, and what its shards have in common.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{BufWriter, Read, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::{fs, io};

use super::frame::{FORMAT, Piece};
use super::record::Unreadable;
use super::state::State;
use super::{frame, record, state};
use crate::broker::{Apps, Fact, FactsByShard, LocalTimeline, Losses, Stamp};
use crate::config::{Settings, SyncMode};
use crate::time::wall_clock;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("{0} is in use by another parkd; stop that one, or choose another --data-dir")]
    InUse(PathBuf),
    #[error("{0} has journal format {1}, and this parkd reads up to {FORMAT}; use a newer parkd")]
    Newer(PathBuf, u32),
    #[error("{0} already holds a journal; import into a new directory")]
    NotEmpty(PathBuf),
    #[error("cannot use {0}: {1}")]
    Io(PathBuf, io::Error),
}

fn at(path: &Path) -> impl Fn(io::Error) -> StoreError {
    move |error| StoreError::Io(path.to_owned(), error)
}

pub struct Directory {
    pub(super) path: PathBuf,
    _lock: File,
    state: Option<State>,
    next_number: AtomicU64,
    /// The segments of earlier runs, oldest first. They go when every shard has made a checkpoint.
    pub(super) earlier_segments: Vec<PathBuf>,
    pub(super) shards_without_checkpoint: AtomicUsize,
    pub(super) are_earlier_segments_gone: AtomicBool,
    /// Shards that may have acknowledged something that is not on disk.
    pub(super) unflushed: AtomicUsize,
}

/// What reading the segments brought to light.
#[derive(Default)]
struct Findings {
    torn: Vec<(PathBuf, usize)>,
    damaged: Vec<PathBuf>,
    unknown_apps: BTreeMap<String, usize>,
}

impl Directory {
    /// Changes nothing in a directory that it refuses.
    pub fn take(path: &Path) -> Result<Self, StoreError> {
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(at(path))?;
        // glommio opens directories by absolute path only.
        let path = &path.canonicalize().map_err(at(path))?;
        let lock = File::open(path).map_err(at(path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => StoreError::InUse(path.to_owned()),
            TryLockError::Error(error) => at(path)(error),
        })?;
        let mut segments = BTreeMap::new();
        let mut highest = 0;
        for entry in fs::read_dir(path).map_err(at(path))? {
            let file = entry.map_err(at(path))?.path();
            let number = file.file_stem().and_then(|stem| stem.to_str()?.parse::<u64>().ok());
            highest = highest.max(number.unwrap_or(0));
            if let Some(number) =
                number.filter(|_| file.extension().is_some_and(|end| end == "journal"))
            {
                segments.insert(number, file);
            }
        }
        let state_path = path.join(state::NAME);
        for file in segments.values().chain(state_path.exists().then_some(&state_path)) {
            let mut header = Vec::new();
            File::open(file)
                .and_then(|open| open.take(frame::HEADER_BYTES as u64).read_to_end(&mut header))
                .map_err(at(file))?;
            if let Some(format) = frame::format_of(&header).filter(|&format| format > FORMAT) {
                return Err(StoreError::Newer(file.clone(), format));
            }
        }
        Ok(Self {
            path: path.to_owned(),
            _lock: lock,
            state: fs::read(&state_path).ok().and_then(|bytes| State::parse(&bytes)),
            next_number: AtomicU64::new(highest + 1),
            earlier_segments: segments.into_values().collect(),
            shards_without_checkpoint: AtomicUsize::new(0),
            are_earlier_segments_gone: AtomicBool::new(false),
            unflushed: AtomicUsize::new(0),
        })
    }

    /// Reads every fact into `facts`, and tells `revision` of the runs before this one.
    pub fn begin_run(
        &mut self,
        settings: &Settings,
        apps: &Apps,
        timeline: &mut LocalTimeline,
        facts: &mut FactsByShard,
    ) -> Result<(), StoreError> {
        let mut findings = Findings::default();
        for path in &self.earlier_segments {
            findings.read(path, apps, facts).map_err(at(path))?;
        }
        let known = self.state.take();
        let started = timeline
            .started
            .max(facts.newest)
            .max(known.as_ref().map_or(Stamp::ZERO, State::latest_start));
        let has_lost = match &known {
            // After a clean stop nothing can be torn, unless something else has cut the file.
            Some(state) if state.is_clean => !findings.torn.is_empty(),
            Some(state) => !state.is_strict,
            None => !self.earlier_segments.is_empty(),
        };
        let mut state = known.unwrap_or_else(|| State::new(started));
        if has_lost || !findings.damaged.is_empty() {
            tracing::warn!(
                "events may have been lost, so cursors from before this start get a gap"
            );
            state.lost_through = started.0;
        }
        state
            .skipped_through
            .extend(findings.unknown_apps.keys().map(|id| (id.clone(), started.0)));
        let by_app = state.skipped_through.iter().map(|(id, &stamp)| (id.clone(), Stamp(stamp)));
        timeline.losses = Losses { of_all: Stamp(state.lost_through), by_app: by_app.collect() };
        timeline.earlier_runs = state.begin_run(timeline.epoch, started);
        timeline.origin = Stamp(state.origin);
        timeline.start_after(started);
        state.is_strict = settings.journal.sync == SyncMode::Always;
        state.is_clean = false;
        // The loss is on record before its evidence is cut.
        state.write(&self.path).map_err(at(&self.path))?;
        findings.act().map_err(at(&self.path))?;
        self.state = Some(state);
        self.shards_without_checkpoint.store(facts.by_shard.len(), SeqCst);
        self.unflushed.store(facts.by_shard.len(), SeqCst);
        Ok(())
    }

    /// To be called once the shards have stopped.
    pub fn end_run(&self) {
        let Some(mut state) = self.state.clone().filter(|_| self.unflushed.load(SeqCst) == 0)
        else {
            return;
        };
        state.is_clean = true;
        if let Err(error) = state.write(&self.path) {
            tracing::warn!("cannot note the clean stop in {}: {error}", self.path.display());
        }
    }

    /// Starts a journal with these facts. If it is interrupted, the directory stays empty.
    pub fn import(
        &self,
        facts: impl Iterator<Item = io::Result<Fact>>,
        apps: &Apps,
    ) -> Result<(), StoreError> {
        if !self.earlier_segments.is_empty() || self.state.is_some() {
            return Err(StoreError::NotEmpty(self.path.clone()));
        }
        let draft = self.path.join("import.new");
        let write = || {
            let mut file = BufWriter::new(File::create(&draft)?);
            let mut bytes = frame::header();
            for fact in facts {
                record::put(&mut bytes, &fact?, apps);
                file.write_all(&bytes)?;
                bytes.clear();
            }
            file.into_inner()?.sync_all()?;
            fs::rename(&draft, self.new_segment())?;
            State::new(Stamp(wall_clock().unix_micros)).write(&self.path)
        };
        write().map_err(at(&self.path))
    }

    pub(super) fn new_segment(&self) -> PathBuf {
        self.path.join(format!("{:012}.journal", self.next_number.fetch_add(1, SeqCst)))
    }
}

impl Findings {
    fn read(&mut self, path: &Path, apps: &Apps, facts: &mut FactsByShard) -> io::Result<()> {
        let file = fs::read(path)?;
        for piece in frame::pieces(&file) {
            let damage = match piece {
                Piece::Record { offset, payload } => match record::read(payload, apps) {
                    Ok(fact) => {
                        facts.add(fact);
                        continue;
                    }
                    Err(Unreadable::UnknownApp(id)) => {
                        *self.unknown_apps.entry(id.to_owned()).or_default() += 1;
                        self.set_aside(path, "unknown-app")?;
                        continue;
                    }
                    Err(Unreadable::Malformed) => offset..offset + payload.len(),
                },
                Piece::Torn(offset) => {
                    self.torn.push((path.to_owned(), offset));
                    continue;
                }
                Piece::Damage(range) => range,
            };
            let kept = self.set_aside(path, "damaged")?;
            tracing::error!(
                "{} is damaged at offset {}, for {} bytes; it is kept as {}",
                path.display(),
                damage.start,
                damage.len(),
                kept.display()
            );
            self.damaged.push(kept);
        }
        Ok(())
    }

    /// Keeps a segment beyond the next checkpoint, under another ending.
    fn set_aside(&self, path: &Path, ending: &str) -> io::Result<PathBuf> {
        let kept = path.with_extension(ending);
        if !kept.exists() {
            fs::hard_link(path, &kept).or_else(|_| fs::copy(path, &kept).map(drop))?;
        }
        Ok(kept)
    }

    fn act(&self) -> io::Result<()> {
        for (id, count) in &self.unknown_apps {
            tracing::warn!(
                "skipped {count} records of the app {id:?}, which is not configured; see *.unknown-app"
            );
        }
        for (path, offset) in &self.torn {
            tracing::warn!("cutting a torn record off {} at offset {offset}", path.display());
            let file = File::options().write(true).open(path)?;
            file.set_len(*offset as u64)?;
            file.sync_all()?;
        }
        Ok(())
    }
}
