//! A data directory in use: its segments, and the `state` file that lists them.
//!
//! A file is complete and durable before the state lists it, and the state has dropped it before it
//! is removed. So a listed file that is missing or short is always a loss, and a crash never is.
//! Every method here blocks.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, MutexGuard};

use super::disk::{Chunks, FileSystem};
use super::error::StoreError;
use super::recovery::Inventory;
use super::state::{DRAFT_ENDING, Listing, STATE_NAME, State, segment_name};
use super::{frame, record};
use crate::broker::{Apps, Fact, FactsByShard, LocalTimeline, Losses, Stamp};
use crate::config::SyncMode;

const CHUNK_BYTES: usize = 256 * 1024;

pub struct Directory {
    files: Box<dyn FileSystem>,
    next_number: AtomicU64,
    catalog: Mutex<Catalog>,
    /// Until then, this run's segments may hold the deletion of what is in the earlier ones.
    are_earlier_segments_replaced: AtomicBool,
}

struct Catalog {
    /// It may be ahead of the file, and is fit to be saved at any time.
    state: State,
    /// The segments of earlier runs, and this run's from before each shard's first checkpoint. They
    /// go together once every shard has made one, since the later may delete what the earlier hold.
    earlier_segments: Vec<u64>,
    shards_without_checkpoint: usize,
    /// Shards that may have acknowledged something that is not on the disk.
    shards_unflushed: usize,
}

impl Directory {
    /// Reads every fact into `facts`, and tells `timeline` of the runs before this one.
    pub fn begin_run(
        files: Box<dyn FileSystem>,
        mode: SyncMode,
        apps: &Apps,
        timeline: &mut LocalTimeline,
        facts: &mut FactsByShard,
    ) -> Result<Self, StoreError> {
        let inventory = Inventory::take(&*files)?;
        let findings = inventory.read(&*files, apps, facts)?;
        let latest_start = inventory.state.as_ref().map_or(Stamp::ZERO, State::latest_start);
        let started = timeline.started.max(facts.newest).max(latest_start);
        let mut state = inventory.state.clone().unwrap_or_else(|| State::new(started));
        if findings.has_loss {
            tracing::warn!(
                "events may have been lost, so cursors from before this start get a gap"
            );
            state.lost_through = started.0;
        }
        // What has come back may lie before a hole, which nothing else would show.
        let doubted = findings.unknown_apps.into_keys().chain(findings.returned_apps);
        state.skipped_through.extend(doubted.map(|id| (id, started.0)));
        let by_app = state.skipped_through.iter().map(|(id, &stamp)| (id.clone(), Stamp(stamp)));
        timeline.losses = Losses { of_all: Stamp(state.lost_through), by_app: by_app.collect() };
        timeline.earlier_runs = state.begin_run(timeline.epoch, started);
        timeline.origin = Stamp(state.origin);
        timeline.start_after(started);

        state.is_strict = mode == SyncMode::Always;
        state.is_clean = false;
        state.segments = Some(findings.segments);
        let directory = Self::new(files, &inventory, state, facts.by_shard.len());
        directory
            .tidy_names(&inventory)
            .and_then(|()| directory.save())
            .map_err(|error| directory.unusable(error))?;
        Ok(directory)
    }

    /// Starts a journal with these facts. If it is interrupted, the directory stays empty.
    pub fn import(
        files: Box<dyn FileSystem>,
        facts: impl Iterator<Item = io::Result<Fact>>,
        apps: &Apps,
        now: Stamp,
    ) -> Result<(), StoreError> {
        let inventory = Inventory::take(&*files)?;
        if !inventory.segments.is_empty() || inventory.state.is_some() {
            return Err(StoreError::NotEmpty(files.path().to_owned()));
        }
        let directory = Self::new(files, &inventory, State::new(now), 0);
        directory
            .write_checkpoint(facts, apps)
            .and_then(|_| directory.save())
            .map_err(|error| directory.unusable(error))
    }

    /// To be called once the shards have stopped.
    pub fn end_run(&self) {
        let mut catalog = self.catalog();
        catalog.state.is_clean = catalog.shards_unflushed == 0;
        if let Err(error) = self.save_catalog(&mut catalog) {
            tracing::warn!("cannot note the stop in {}: {error}", self.path().display());
        }
    }

    pub fn path(&self) -> &Path {
        self.files.path()
    }

    /// Makes and lists a segment that begins with `header` and is zeros up to `size`.
    pub(super) fn create_segment(&self, header: Vec<u8>, size: u64) -> io::Result<u64> {
        let filled = header.len() as u64;
        let zeros = (filled..size)
            .step_by(CHUNK_BYTES)
            .map(|at| vec![0; CHUNK_BYTES.min((size - at) as usize)]);
        let (number, size) = self.write_segment(&mut [header].into_iter().chain(zeros).map(Ok))?;
        let mut catalog = self.catalog();
        catalog.state.listed().insert(number, Listing { size, filled, ..Listing::default() });
        if let Err(error) = self.write_draft_of_state(&catalog.state) {
            // No saved state can name the file, and a full disk needs the room back.
            catalog.state.listed().remove(&number);
            _ = self.files.remove(&segment_name(number));
            return Err(error);
        }
        if let Err(error) = self.adopt_draft_of_state(&mut catalog) {
            catalog.state.make_obsolete(number);
            return Err(error);
        }
        Ok(number)
    }

    /// Writes facts as a segment. The next save lists it.
    pub(super) fn write_checkpoint(
        &self,
        facts: impl Iterator<Item = io::Result<Fact>>,
        apps: &Apps,
    ) -> io::Result<u64> {
        let mut facts = facts.peekable();
        let records = std::iter::from_fn(|| {
            facts.peek()?;
            let mut chunk = Vec::new();
            while chunk.len() < CHUNK_BYTES
                && let Some(fact) = facts.next()
            {
                match fact {
                    Ok(fact) => record::put(&mut chunk, &fact, apps),
                    Err(error) => return Some(Err(error)),
                }
            }
            Some(Ok(chunk))
        });
        let (number, size) =
            self.write_segment(&mut [Ok(frame::header())].into_iter().chain(records))?;
        self.catalog()
            .state
            .listed()
            .insert(number, Listing { size, filled: size, is_sealed: true, has_returned: false });
        Ok(number)
    }

    /// Lets go of the segments that a shard's checkpoint has replaced.
    pub(super) fn replace(&self, replaced: &[u64], is_first_checkpoint: bool) -> io::Result<()> {
        let mut catalog = self.catalog();
        catalog.shards_without_checkpoint -= usize::from(is_first_checkpoint);
        catalog.earlier_segments.extend(replaced);
        if catalog.shards_without_checkpoint == 0 {
            for number in std::mem::take(&mut catalog.earlier_segments) {
                catalog.state.make_obsolete(number);
            }
        }
        let ends_earlier_runs = catalog.shards_without_checkpoint == 0
            && !self.are_earlier_segments_replaced.swap(true, SeqCst);
        self.save_catalog(&mut catalog)?;
        // An operator may bring one of these back from `*.unknown-app`, so none may stay obsolete.
        if ends_earlier_runs { self.save_catalog(&mut catalog) } else { Ok(()) }
    }

    /// This does not block, so a shard may ask.
    pub(super) fn are_earlier_segments_replaced(&self) -> bool {
        self.are_earlier_segments_replaced.load(SeqCst)
    }

    /// Notes where a segment's records end. The next save records it.
    pub(super) fn seal(&self, number: u64, filled: u64) {
        if let Some(listing) = self.catalog().state.listed().get_mut(&number) {
            *listing =
                Listing { size: listing.size.max(filled), filled, is_sealed: true, ..*listing };
        }
    }

    /// Disowns a failed write, so that what was refused does not appear after a restart.
    pub(super) fn take_back(&self, number: u64, filled: u64) -> io::Result<()> {
        if let Some(listing) = self.catalog().state.listed().get_mut(&number) {
            *listing = Listing { size: filled, filled, is_sealed: true, ..*listing };
        }
        let saved = self.save();
        // Cutting needs no room on the disk, and holds even if the state is lost. Where the state
        // could not be saved, the file is then shorter than listed, which shows as a gap.
        _ = self.files.truncate(&segment_name(number), filled);
        saved
    }

    /// Lets go of a segment that was never written to. The next save removes it.
    pub(super) fn discard(&self, number: u64) {
        self.catalog().state.make_obsolete(number);
    }

    /// Notes that a shard has stopped with everything that it acknowledged on the disk.
    pub(super) fn note_flushed(&self) {
        self.catalog().shards_unflushed -= 1;
    }

    pub(super) fn save(&self) -> io::Result<()> {
        self.save_catalog(&mut self.catalog())
    }

    fn new(
        files: Box<dyn FileSystem>,
        inventory: &Inventory,
        state: State,
        shard_count: usize,
    ) -> Self {
        let catalog = Catalog {
            state,
            earlier_segments: inventory.segments.keys().copied().collect(),
            shards_without_checkpoint: shard_count,
            shards_unflushed: shard_count,
        };
        Self {
            files,
            next_number: AtomicU64::new(inventory.highest_number + 1),
            catalog: Mutex::new(catalog),
            are_earlier_segments_replaced: AtomicBool::new(false),
        }
    }

    /// Removes the drafts, and gives each segment the name by which it will be removed.
    fn tidy_names(&self, inventory: &Inventory) -> io::Result<()> {
        for draft in &inventory.drafts {
            self.files.remove(draft)?;
        }
        for (&number, name) in
            inventory.segments.iter().filter(|(number, name)| **name != segment_name(**number))
        {
            self.files.rename(name, &segment_name(number))?;
        }
        self.files.sync_names()
    }

    /// Returns the new segment's number and size.
    fn write_segment(&self, chunks: Chunks) -> io::Result<(u64, u64)> {
        let number = self.next_number.fetch_add(1, SeqCst);
        let name = segment_name(number);
        let draft = format!("{name}{DRAFT_ENDING}");
        let written = self
            .files
            .write(&draft, chunks)
            .and_then(|size| self.files.rename(&draft, &name).map(|()| size));
        let size = written.inspect_err(|_| _ = self.files.remove(&draft))?;
        if let Err(error) = self.files.sync_names() {
            // A checkpoint that stayed behind would one day bring back what was deleted since.
            self.catalog().state.make_obsolete(number);
            return Err(error);
        }
        Ok((number, size))
    }

    fn save_catalog(&self, catalog: &mut Catalog) -> io::Result<()> {
        self.write_draft_of_state(&catalog.state)?;
        self.adopt_draft_of_state(catalog)
    }

    fn write_draft_of_state(&self, state: &State) -> io::Result<()> {
        let draft = format!("{STATE_NAME}{DRAFT_ENDING}");
        self.files.write(&draft, &mut [Ok(state.to_bytes())].into_iter()).map(drop)
    }

    /// Puts the draft in the state's place, and then removes what that calls obsolete.
    fn adopt_draft_of_state(&self, catalog: &mut Catalog) -> io::Result<()> {
        self.files.rename(&format!("{STATE_NAME}{DRAFT_ENDING}"), STATE_NAME)?;
        self.files.sync_names()?;
        if !catalog.state.obsolete.is_empty() {
            match self.remove_all(&catalog.state.obsolete) {
                Ok(()) => catalog.state.obsolete.clear(),
                Err(error) => tracing::error!(
                    "cannot remove old segments from {}: {error}",
                    self.path().display()
                ),
            }
        }
        Ok(())
    }

    fn remove_all(&self, numbers: &BTreeSet<u64>) -> io::Result<()> {
        for &number in numbers {
            match self.files.remove(&segment_name(number)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        self.files.sync_names()
    }

    fn catalog(&self) -> MutexGuard<'_, Catalog> {
        self.catalog.lock().expect("nothing panics while it holds the catalog")
    }

    fn unusable(&self, error: io::Error) -> StoreError {
        StoreError::Io(self.path().to_owned(), error)
    }
}
