//! A shard's journal at work: group commit, and checkpoints that replace old segments.

use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::appender::{Appender, MIN_SEGMENT_BYTES};
use super::directory::Directory;
use super::disk::Disk;
use super::task::Task;
use super::{frame, record};
use crate::broker::{Fact, JournalSource};
use crate::config::SyncMode;
use crate::time::Moment;

/// A checkpoint is made when the segments hold this much more than twice what is live.
const SLACK_BYTES: usize = 6 << 20;
/// Segments grow to this size, or to a share of what is live if that is more.
const USUAL_SEGMENT_BYTES: usize = 2 << 20;
/// At this interval a journal is allowed no slack, and a failed checkpoint is tried again.
const TIDY_INTERVAL: Duration = Duration::from_secs(10);

pub struct Writer<D: Disk> {
    disk: D,
    directory: Arc<Directory>,
    mode: SyncMode,
    /// It is lent to the commit while one is under way.
    appender: Option<Appender<D>>,
    commit: Option<Task<(Appender<D>, io::Result<()>)>>,
    checkpoint: Option<Task<Checkpointed>>,
    /// The last checkpoint, and any segments that a failed one did not replace.
    older: Vec<u64>,
    /// What was live at the last checkpoint, and what has been appended since.
    stored_bytes: usize,
    needs_first_checkpoint: bool,
    /// A history has been cleared, and only a checkpoint takes its events off the disk.
    holds_cleared_events: bool,
    /// Makes a checkpoint that is under way give up.
    is_closing: Arc<AtomicBool>,
    is_failing: bool,
    next_sync: Moment,
    next_tidy: Moment,
    no_checkpoint_before: Moment,
}

enum Checkpointed {
    /// This is its number, and what came of removing the segments that it replaces.
    Written(u64, io::Result<()>),
    /// These are the segments that it would have replaced.
    Failed(Vec<u64>, io::Error),
}

impl<D: Disk> Writer<D> {
    pub fn new(disk: D, directory: Arc<Directory>, mode: SyncMode) -> Self {
        Self {
            appender: Some(Appender::new(disk.clone(), directory.clone(), mode)),
            disk,
            directory,
            mode,
            commit: None,
            checkpoint: None,
            older: Vec::new(),
            stored_bytes: 0,
            needs_first_checkpoint: true,
            holds_cleared_events: false,
            is_closing: Arc::default(),
            is_failing: false,
            next_sync: Moment::NEVER,
            next_tidy: Moment(0),
            no_checkpoint_before: Moment(0),
        }
    }

    /// When [`Self::poll`] has to be called, if neither a turn nor the end of a task comes first.
    pub fn next_deadline(&self) -> Moment {
        match (&self.commit, &self.checkpoint) {
            (Some(_), _) => Moment::NEVER,
            (None, Some(_)) => self.next_sync,
            (None, None) => self.next_sync.min(self.next_tidy),
        }
    }

    /// Lets a commit that has ended take effect. This belongs before a turn, which then delivers it.
    pub fn collect(&mut self, source: &mut JournalSource, now: Moment) {
        if let Some((appender, result)) = Task::take_finished(&mut self.commit) {
            self.appender = Some(appender);
            self.finish_commit(result, source);
        }
        let error = match Task::take_finished(&mut self.checkpoint) {
            None => return,
            Some(Checkpointed::Written(number, removed)) => {
                self.older = vec![number];
                self.needs_first_checkpoint = false;
                let Err(error) = removed else { return };
                error
            }
            Some(Checkpointed::Failed(segments, error)) => {
                self.older = segments;
                error
            }
        };
        source.meter().journal_failures.add(1);
        tracing::error!("cannot compact the journal: {error}");
        // This makes another checkpoint due as soon as it is allowed.
        self.stored_bytes = usize::MAX / 2;
        self.no_checkpoint_before = now + TIDY_INTERVAL;
    }

    /// Starts what is due. This belongs after a turn, which may have brought new facts.
    pub fn poll(&mut self, source: &mut JournalSource, now: Moment) {
        let Some(mut appender) = self.appender.take() else { return };
        if self.next_sync <= now {
            let interval = source.revision().settings.journal.interval.0;
            self.next_sync = if appender.start_sync() { Moment::NEVER } else { now + interval };
        }
        if self.checkpoint.is_none() {
            self.checkpoint_if_due(&mut appender, source, now);
        }
        if source.has_facts() {
            self.begin_commit(appender, source, now);
        } else {
            self.appender = Some(appender);
        }
    }

    /// Ends when every task has. A checkpoint is given up, which does no harm.
    pub async fn close(mut self) {
        self.is_closing.store(true, Relaxed);
        let committed = Task::join(self.commit.take()).await.map(|(appender, _)| appender);
        Task::join(self.checkpoint.take()).await;
        if let Some(appender) = committed.or(self.appender.take()) {
            appender.close().await;
        }
    }

    fn begin_commit(&mut self, mut appender: Appender<D>, source: &mut JournalSource, now: Moment) {
        let revision = source.revision();
        let mut bytes = Vec::with_capacity(frame::BLOCK_BYTES);
        for fact in source.seal() {
            record::put(&mut bytes, &fact, &revision.apps);
            self.holds_cleared_events |=
                matches!(fact, Fact::Event { draft, .. } if draft.content.is_clearing());
        }
        source.meter().journal_bytes.add(bytes.len() as u64);
        source.meter().journal_writes.add(1);
        match self.mode {
            SyncMode::Always => frame::pad_to_block(&mut bytes),
            SyncMode::Interval => {
                self.next_sync = self.next_sync.min(now + revision.settings.journal.interval.0)
            }
        }
        self.stored_bytes += bytes.len();
        let size_limit = USUAL_SEGMENT_BYTES.max(source.live_bytes() / 2) as u64;
        let commit = async move {
            let result = appender.append(&bytes, size_limit).await;
            (appender, result)
        };
        self.commit = Some(Task::spawn(&self.disk, commit));
    }

    fn finish_commit(&mut self, result: io::Result<()>, source: &mut JournalSource) {
        match (&result, self.is_failing) {
            (Ok(()), true) => tracing::info!("the journal can be written again"),
            (Err(error), false) => {
                tracing::error!("cannot write the journal, so publishes are refused: {error}")
            }
            _ => {}
        }
        self.is_failing = result.is_err();
        source.meter().journal_is_failing.set(self.is_failing.into());
        source.meter().journal_failures.add(self.is_failing.into());
        // Publishers get the cause without the path that the log gets.
        let cause =
            |error: io::Error| format!("the journal cannot be written: {}", error.kind()).into();
        source.finish_commit(result.err().map(cause));
    }

    fn checkpoint_if_due(
        &mut self,
        appender: &mut Appender<D>,
        source: &JournalSource,
        now: Moment,
    ) {
        let is_tidying = self.next_tidy <= now;
        if is_tidying {
            self.next_tidy = now + TIDY_INTERVAL;
        }
        let live_bytes = source.live_bytes();
        let allowed = 2 * live_bytes + if is_tidying { 0 } else { SLACK_BYTES };
        let is_wanted = self.stored_bytes > allowed || (is_tidying && self.holds_cleared_events);
        let is_due = is_wanted && self.directory.are_earlier_segments_replaced();
        if !(self.needs_first_checkpoint || is_due) || now < self.no_checkpoint_before {
            return;
        }
        let is_idle = self.stored_bytes < 2 * live_bytes + MIN_SEGMENT_BYTES as usize;
        let mut replaced = std::mem::take(&mut self.older);
        replaced.extend(appender.begin_checkpoint(is_idle));
        self.stored_bytes = live_bytes;
        self.holds_cleared_events = false;

        let is_closing = self.is_closing.clone();
        let facts = source.snapshot().map(move |fact| match is_closing.load(Relaxed) {
            true => Err(io::ErrorKind::Interrupted.into()),
            false => Ok(fact),
        });
        let revision = source.revision();
        let directory = self.directory.clone();
        let is_first = self.needs_first_checkpoint;
        let write = move || match directory.write_checkpoint(facts, &revision.apps) {
            Ok(number) => Checkpointed::Written(number, directory.replace(&replaced, is_first)),
            Err(error) => Checkpointed::Failed(replaced, error),
        };
        let disk = self.disk.clone();
        self.checkpoint =
            Some(Task::spawn(&self.disk, async move { disk.run_blocking(write).await }));
    }
}
