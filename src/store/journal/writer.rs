//! A shard's journal at work: group commit, and checkpoints that replace old segments.

use std::io;
use std::path::PathBuf;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll};
use std::time::Duration;

use super::directory::Directory;
use super::record;
use super::segment::{Segment, remove_all};
use crate::broker::{Fact, JournalSource, Revision};
use crate::config::SyncMode;
use crate::time::Moment;

const SEGMENT_BYTES: u64 = 64 << 20;
/// A checkpoint is made when the segments hold this much more than twice what is live.
const SLACK_BYTES: usize = 8 << 20;
/// A journal that has been left alone this long is allowed no such slack.
const TIDY_INTERVAL: Duration = Duration::from_secs(10);
const CHECKPOINT_CHUNK_BYTES: usize = 256 * 1024;

type Task<T> = Pin<Box<dyn Future<Output = T>>>;

pub struct Writer {
    directory: Arc<Directory>,
    /// Lent to the write while there is one.
    files: Option<Files>,
    write: Option<Task<(Files, io::Result<()>)>>,
    /// Gives the segments that remain in place of those it was started with.
    checkpoint: Option<Task<(Vec<PathBuf>, io::Result<()>)>>,
    older: Vec<PathBuf>,
    /// What was live at the last checkpoint, and has been appended since.
    stored_bytes: usize,
    needs_first_checkpoint: bool,
    is_failing: bool,
    /// Something was acknowledged, and its sync then failed.
    is_in_doubt: bool,
    next_sync: Moment,
    next_tidy: Moment,
    no_checkpoint_before: Moment,
}

#[derive(Default)]
struct Files {
    open: Option<Segment>,
    /// Every segment since the last checkpoint began, oldest first.
    paths: Vec<PathBuf>,
}

impl Writer {
    pub fn new(directory: Arc<Directory>) -> Self {
        Self {
            directory,
            files: Some(Files::default()),
            write: None,
            checkpoint: None,
            older: Vec::new(),
            stored_bytes: 0,
            needs_first_checkpoint: true,
            is_failing: false,
            is_in_doubt: false,
            next_sync: Moment::NEVER,
            next_tidy: Moment(0),
            no_checkpoint_before: Moment(0),
        }
    }

    pub fn is_writing(&self) -> bool {
        self.write.is_some()
    }

    pub fn is_busy(&self) -> bool {
        self.write.is_some() || self.checkpoint.is_some()
    }

    pub fn next_deadline(&self) -> Moment {
        if self.is_busy() { Moment::NEVER } else { self.next_sync.min(self.next_tidy) }
    }

    /// Starts what is due.
    pub fn poll(&mut self, cx: &mut Context, source: &mut JournalSource, now: Moment) {
        self.poll_tasks(cx, source, now);
        let Some(mut files) = self.files.take() else { return };
        if self.checkpoint.is_none() && self.is_checkpoint_due(source, now) {
            self.begin_checkpoint(&mut files, source);
        }
        if source.has_facts() || self.next_sync <= now {
            self.begin_write(files, source, now);
        } else {
            self.files = Some(files);
        }
        self.poll_tasks(cx, source, now);
    }

    /// Finishes the write in progress and syncs. A checkpoint is dropped, which does no harm.
    pub async fn close(mut self) {
        let (mut files, written) = match self.write.take() {
            Some(write) => write.await,
            None => (self.files.take().unwrap_or_default(), Ok(())),
        };
        let synced = files.append(&self.directory, &[], true).await;
        if written.and(synced).is_ok() && !self.is_in_doubt {
            self.directory.unflushed.fetch_sub(1, SeqCst);
        }
        // glommio's helper thread panics if the executor has gone when it finishes a removal.
        drop(self.checkpoint);
        glommio::executor().spawn_blocking(|| ()).await;
    }

    fn poll_tasks(&mut self, cx: &mut Context, source: &mut JournalSource, now: Moment) {
        if let Some(Poll::Ready((files, result))) =
            self.write.as_mut().map(|task| task.as_mut().poll(cx))
        {
            self.files = Some(files);
            self.write = None;
            let fault = result.err().map(|error| self.note_fault(&error, source));
            if fault.is_none() && std::mem::take(&mut self.is_failing) {
                tracing::info!("the journal can be written again");
            }
            source.meter().journal_is_failing.set(self.is_failing.into());
            source.meter().journal_failures.add(self.is_failing.into());
            source.finish_commit(fault);
        }
        if let Some(Poll::Ready((remaining, result))) =
            self.checkpoint.as_mut().map(|task| task.as_mut().poll(cx))
        {
            self.older = remaining;
            self.checkpoint = None;
            match result {
                Ok(()) => self.needs_first_checkpoint = false,
                Err(error) => {
                    source.meter().journal_failures.add(1);
                    tracing::error!("cannot compact the journal: {error}");
                    self.stored_bytes = usize::MAX / 2;
                    self.no_checkpoint_before = now + TIDY_INTERVAL;
                }
            }
        }
    }

    /// Returns the cause for publishers, without the path that the log gets.
    fn note_fault(&mut self, error: &io::Error, source: &JournalSource) -> Arc<str> {
        if !std::mem::replace(&mut self.is_failing, true) {
            tracing::error!("cannot write the journal, so publishes are refused: {error}");
        }
        self.is_in_doubt |= source.revision().settings.journal.sync == SyncMode::Interval;
        format!("the journal cannot be written: {}", error.kind()).into()
    }

    fn begin_write(&mut self, mut files: Files, source: &mut JournalSource, now: Moment) {
        let revision = source.revision();
        let mut bytes = Vec::new();
        source.seal().iter().for_each(|fact| record::put(&mut bytes, fact, &revision.apps));
        self.stored_bytes += bytes.len();
        source.meter().journal_bytes.add(bytes.len() as u64);
        source.meter().journal_writes.add(1);
        let settings = &revision.settings.journal;
        let must_sync = settings.sync == SyncMode::Always || self.next_sync <= now;
        self.next_sync =
            if must_sync { Moment::NEVER } else { self.next_sync.min(now + settings.interval.0) };
        let directory = self.directory.clone();
        self.write = Some(Box::pin(async move {
            let result = files.append(&directory, &bytes, must_sync).await;
            (files, result)
        }));
    }

    fn is_checkpoint_due(&mut self, source: &JournalSource, now: Moment) -> bool {
        let is_tidying = self.next_tidy <= now;
        if is_tidying {
            self.next_tidy = now + TIDY_INTERVAL;
        }
        let allowed = 2 * source.live_bytes() + if is_tidying { 0 } else { SLACK_BYTES };
        // While segments of earlier runs remain, ours may hold the deletion of what is in them.
        let is_wanted = self.needs_first_checkpoint
            || (self.stored_bytes > allowed
                && self.directory.are_earlier_segments_gone.load(SeqCst));
        is_wanted && self.no_checkpoint_before <= now
    }

    fn begin_checkpoint(&mut self, files: &mut Files, source: &JournalSource) {
        let mut replaced = std::mem::take(&mut self.older);
        replaced.append(&mut files.paths);
        let open = files.open.take();
        let facts = source.snapshot();
        let revision = source.revision();
        let directory = self.directory.clone();
        let needs_first_checkpoint = self.needs_first_checkpoint;
        let path = directory.new_segment();
        self.stored_bytes = source.live_bytes();
        self.checkpoint = Some(Box::pin(async move {
            if let Some(mut segment) = open
                && let Err(error) = segment.sync().await
            {
                directory.unflushed.fetch_add(1, SeqCst);
                tracing::error!("cannot sync the journal: {error}");
            }
            if let Err(error) = write_checkpoint(path.clone(), facts, &revision).await {
                return (replaced, Err(error));
            }
            if needs_first_checkpoint {
                replaced.push(path);
                release_earlier_segments(&directory).await;
                return (replaced, Ok(()));
            }
            let result = remove_all(&replaced).await;
            replaced.retain(|_| result.is_err());
            replaced.push(path);
            (replaced, result)
        }));
    }
}

impl Files {
    /// After a failure the segment is left, since the kernel may have dropped its dirty pages.
    async fn append(
        &mut self,
        directory: &Directory,
        bytes: &[u8],
        must_sync: bool,
    ) -> io::Result<()> {
        let mut segment = match self.open.take() {
            Some(segment) => segment,
            None if bytes.is_empty() => return Ok(()),
            None => {
                let segment = Segment::create(directory.new_segment()).await?;
                self.paths.push(segment.path.clone());
                segment
            }
        };
        let before = segment.length;
        let is_full = before + bytes.len() as u64 > SEGMENT_BYTES;
        let mut result = segment.append(bytes).await;
        if result.is_ok() && (must_sync || is_full) {
            result = segment.sync().await;
        }
        match result {
            Ok(()) => self.open = (!is_full).then_some(segment),
            Err(_) if segment.cut(before).await => {}
            Err(_) => _ = self.paths.pop(),
        }
        result
    }
}

async fn write_checkpoint(
    path: PathBuf,
    facts: impl Iterator<Item = Fact>,
    revision: &Revision,
) -> io::Result<()> {
    let mut segment = Segment::create(path).await?;
    let mut bytes = Vec::new();
    let write = async {
        for fact in facts {
            record::put(&mut bytes, &fact, &revision.apps);
            if bytes.len() >= CHECKPOINT_CHUNK_BYTES {
                segment.append(&std::mem::take(&mut bytes)).await?;
            }
        }
        segment.append(&bytes).await?;
        segment.sync().await
    };
    let result = write.await;
    if result.is_err() {
        segment.cut(0).await;
    }
    result
}

async fn release_earlier_segments(directory: &Directory) {
    if directory.shards_without_checkpoint.fetch_sub(1, SeqCst) == 1 {
        match remove_all(&directory.earlier_segments).await {
            Ok(()) => directory.are_earlier_segments_gone.store(true, SeqCst),
            Err(error) => {
                tracing::error!("cannot remove old segments, so the journal only grows: {error}")
            }
        }
    }
}
