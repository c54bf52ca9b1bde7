//! The segment that one shard appends to, and the spare that follows it.
//!
//! In `always` mode a segment is filled with zeros beforehand. A commit then changes no metadata, and
//! is one synced write of whole blocks.

use std::io;
use std::rc::Rc;
use std::sync::Arc;

use super::directory::Directory;
use super::disk::Disk;
use super::frame;
use super::state::segment_name;
use super::task::Task;
use crate::config::SyncMode;

/// A new journal's first segment has this size, and each that follows a full one has twice as much.
pub const MIN_SEGMENT_BYTES: u64 = 256 * 1024;
const MAX_SEGMENT_BYTES: u64 = 64 << 20;

pub struct Appender<D: Disk> {
    disk: D,
    directory: Arc<Directory>,
    mode: SyncMode,
    open: Option<Segment<D>>,
    spare: Option<Task<io::Result<Segment<D>>>>,
    /// The sync that is under way, of the open segment or of the last one.
    sync: Option<Task<io::Result<()>>>,
    /// The segments that were written to since the last checkpoint began.
    used: Vec<u64>,
    next_size: u64,
    /// A failed write has yet to be disowned on the disk.
    owes_save: bool,
    /// Something was acknowledged, and its sync then failed.
    is_in_doubt: bool,
}

struct Segment<D: Disk> {
    number: u64,
    file: Rc<D::File>,
    filled: u64,
    /// Where it counts as full.
    capacity: u64,
}

impl<D: Disk> Appender<D> {
    pub fn new(disk: D, directory: Arc<Directory>, mode: SyncMode) -> Self {
        Self {
            disk,
            directory,
            mode,
            open: None,
            spare: None,
            sync: None,
            used: Vec::new(),
            next_size: MIN_SEGMENT_BYTES,
            owes_save: false,
            is_in_doubt: false,
        }
    }

    /// Writes one commit. Spare segments grow to at most `size_limit`.
    pub async fn append(&mut self, bytes: &[u8], size_limit: u64) -> io::Result<()> {
        if let Some(Err(error)) = self.take_finished_sync() {
            // The kernel may have dropped the file's dirty pages, so it is not written to again.
            self.close_segment();
            return Err(error);
        }
        if self.owes_save {
            self.on_directory(Directory::save).await?;
            self.owes_save = false;
        }
        let length = bytes.len() as u64;
        if self.open.as_ref().is_some_and(|segment| !segment.has_room_for(length)) {
            self.next_size =
                (2 * self.next_size).min(size_limit).clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES);
            self.finish_sync().await?;
            self.close_segment();
        }
        let mut segment = match self.open.take() {
            Some(segment) => segment,
            None => self.next_segment(length).await?,
        };
        let written = self.write_all(&segment, bytes).await;
        if written.is_ok() {
            segment.filled += length;
        }
        let Segment { number, filled, .. } = segment;
        self.open = Some(segment);
        if written.is_err() {
            self.close_segment();
            self.owes_save = self
                .on_directory(move |directory| directory.take_back(number, filled))
                .await
                .is_err();
        }
        written
    }

    /// Begins to sync what has been written. Returns false if the last sync is still under way.
    pub fn start_sync(&mut self) -> bool {
        if let Some(Err(_)) = self.take_finished_sync() {
            self.close_segment();
        }
        if self.sync.is_some() {
            return false;
        }
        if let Some(segment) = &self.open {
            let disk = self.disk.clone();
            let file = segment.file.clone();
            self.sync = Some(Task::spawn(&self.disk, async move { disk.sync(&file).await }));
        }
        true
    }

    /// Ends the open segment, and returns the segments that a checkpoint begun now replaces.
    pub fn begin_checkpoint(&mut self, is_idle: bool) -> Vec<u64> {
        if is_idle {
            self.next_size = MIN_SEGMENT_BYTES;
        }
        self.close_segment();
        std::mem::take(&mut self.used)
    }

    /// Syncs and seals everything, and tells the directory if nothing is in doubt.
    pub async fn close(mut self) {
        self.close_segment();
        _ = self.finish_sync().await;
        let spare =
            Task::join(self.spare.take()).await.and_then(Result::ok).map(|spare| spare.number);
        let is_flushed = !self.is_in_doubt;
        let finish = move |directory: &Directory| {
            if let Some(number) = spare {
                directory.discard(number);
            }
            if is_flushed {
                directory.note_flushed();
            }
        };
        self.on_directory(finish).await;
    }

    async fn write_all(&self, segment: &Segment<D>, bytes: &[u8]) -> io::Result<()> {
        let mut done = 0;
        while done < bytes.len() {
            match self
                .disk
                .write(&segment.file, &bytes[done..], segment.filled + done as u64)
                .await?
            {
                0 => return Err(io::ErrorKind::WriteZero.into()),
                count => done += count,
            }
        }
        Ok(())
    }

    /// Takes the spare if that has room for `length` bytes, and begins to prepare the next.
    async fn next_segment(&mut self, length: u64) -> io::Result<Segment<D>> {
        let spare = Task::join(self.spare.take()).await;
        let least = frame::BLOCK_BYTES as u64 + length;
        let segment = match spare {
            Some(Ok(spare)) if spare.has_room_for(length) => spare,
            Some(Ok(small)) => {
                self.on_directory(move |directory| directory.discard(small.number)).await;
                self.prepare(least.max(self.next_size)).await?
            }
            // A disk that had no room for the spare may have enough for this commit.
            Some(Err(_)) => self.prepare(least).await?,
            None => match self.prepare(least.max(self.next_size)).await {
                Err(error) if error.kind() == io::ErrorKind::StorageFull => {
                    self.prepare(least).await?
                }
                prepared => prepared?,
            },
        };
        self.used.push(segment.number);
        self.spare = Some(Task::spawn(&self.disk, self.prepare(self.next_size)));
        Ok(segment)
    }

    fn prepare(&self, size: u64) -> impl Future<Output = io::Result<Segment<D>>> + use<D> {
        let disk = self.disk.clone();
        let directory = self.directory.clone();
        let mode = self.mode;
        async move {
            let mut header = frame::header();
            let (zeroed, capacity) = match mode {
                SyncMode::Always => {
                    frame::pad_to_block(&mut header);
                    let size = size.next_multiple_of(frame::BLOCK_BYTES as u64);
                    (size, size)
                }
                SyncMode::Interval => (0, size.max(MAX_SEGMENT_BYTES)),
            };
            let filled = header.len() as u64;
            let creator = directory.clone();
            let number = disk.run_blocking(move || creator.create_segment(header, zeroed)).await?;
            match disk.open(&segment_name(number), mode).await {
                Ok(file) => Ok(Segment { number, file: Rc::new(file), filled, capacity }),
                Err(error) => {
                    disk.run_blocking(move || directory.discard(number)).await;
                    Err(error)
                }
            }
        }
    }

    /// Syncs and seals the open segment in the background.
    fn close_segment(&mut self) {
        let Some(Segment { number, file, filled, .. }) = self.open.take() else { return };
        let disk = self.disk.clone();
        let directory = self.directory.clone();
        let needs_sync = self.mode == SyncMode::Interval;
        let previous = self.sync.take();
        let close = async move {
            let previous = Task::join(previous).await.unwrap_or(Ok(()));
            let synced = if needs_sync { disk.sync(&file).await } else { Ok(()) };
            disk.run_blocking(move || directory.seal(number, filled)).await;
            previous.and(synced)
        };
        self.sync = Some(Task::spawn(&self.disk, close));
    }

    fn take_finished_sync(&mut self) -> Option<io::Result<()>> {
        Task::take_finished(&mut self.sync).map(|result| self.note_sync(result))
    }

    async fn finish_sync(&mut self) -> io::Result<()> {
        let result = Task::join(self.sync.take()).await.unwrap_or(Ok(()));
        self.note_sync(result)
    }

    fn note_sync(&mut self, result: io::Result<()>) -> io::Result<()> {
        if let Err(error) = &result {
            tracing::error!("cannot sync the journal, so the next start reports a gap: {error}");
            self.is_in_doubt = true;
        }
        result
    }

    async fn on_directory<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Directory) -> T + Send + 'static,
    ) -> T {
        let directory = self.directory.clone();
        self.disk.run_blocking(move || work(&directory)).await
    }
}

impl<D: Disk> Segment<D> {
    fn has_room_for(&self, length: u64) -> bool {
        self.filled + length <= self.capacity
    }
}
