//! The journal's disk on plain threads. Its tasks run on the shard, between rounds.

use std::cell::RefCell;
use std::fs::File;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::Sender;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use tokio::sync::oneshot;

use crate::abort::AbortOnPanic;
use crate::broker::ShardId;
use crate::config::SyncMode;
use crate::shard::doorbell::Doorbell;
use crate::store::journal::disk::Disk;
use crate::store::journal::frame::BLOCK_BYTES;

/// One each for a commit, a sync, the next segment and a checkpoint, so that none waits for another.
const THREADS: usize = 4;

type Task = LocalBoxFuture<'static, ()>;

pub struct DiskTasks {
    disk: ThreadDisk,
    running: FuturesUnordered<Task>,
    waker: Waker,
}

#[derive(Clone)]
pub struct ThreadDisk(Rc<Shared>);

struct Shared {
    path: PathBuf,
    spawned: RefCell<Vec<Task>>,
    /// Each task awaits its work, which bounds it.
    work: Sender<Box<dyn FnOnce() + Send>>,
}

pub struct SegmentFile {
    file: Arc<File>,
    is_direct: bool,
}

struct RingDoorbell(Arc<[Doorbell]>, ShardId);

impl Wake for RingDoorbell {
    fn wake(self: Arc<Self>) {
        self.0[self.1.index()].ring();
    }
}

impl DiskTasks {
    /// The threads end when the last task and the last disk have been dropped.
    pub fn start(path: &Path, doorbells: Arc<[Doorbell]>, shard: ShardId) -> io::Result<Self> {
        let (work, queue) = crossbeam_channel::unbounded::<Box<dyn FnOnce() + Send>>();
        for queue in std::iter::repeat_n(queue, THREADS) {
            thread::Builder::new().name(format!("disk-{}", shard.index())).spawn(move || {
                let _guard = AbortOnPanic;
                queue.iter().for_each(|work| work());
            })?;
        }
        Ok(Self {
            disk: ThreadDisk(Rc::new(Shared {
                path: path.to_owned(),
                spawned: RefCell::default(),
                work,
            })),
            running: FuturesUnordered::new(),
            waker: Arc::new(RingDoorbell(doorbells, shard)).into(),
        })
    }

    pub fn disk(&self) -> ThreadDisk {
        self.disk.clone()
    }

    /// Lets the tasks go on as far as they can. Returns whether one has ended.
    pub fn run(&mut self) -> bool {
        let mut cx = Context::from_waker(&self.waker);
        let mut has_task_ended = false;
        loop {
            self.running.extend(self.disk.0.spawned.take());
            match self.running.poll_next_unpin(&mut cx) {
                Poll::Ready(Some(())) => has_task_ended = true,
                _ if self.disk.0.spawned.borrow().is_empty() => return has_task_ended,
                _ => {}
            }
        }
    }

    /// Returns when `last` and all other tasks have ended.
    pub fn finish(mut self, last: impl Future<Output = ()> + 'static) {
        self.disk.spawn(last);
        self.run();
        while !self.running.is_empty() {
            thread::sleep(Duration::from_millis(1));
            self.run();
        }
    }
}

impl Disk for ThreadDisk {
    type File = SegmentFile;

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        self.0.spawned.borrow_mut().push(Box::pin(task));
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let (sender, result) = oneshot::channel();
        _ = self.0.work.send(Box::new(move || _ = sender.send(work())));
        result.await.expect("the threads outlast the disk, and abort on a panic")
    }

    async fn open(&self, name: &str, mode: SyncMode) -> io::Result<SegmentFile> {
        let path = self.0.path.join(name);
        let open = move |flags| {
            let file = File::options().write(true).custom_flags(flags).open(&path)?;
            Ok(SegmentFile { file: Arc::new(file), is_direct: flags & libc::O_DIRECT != 0 })
        };
        self.run_blocking(move || match mode {
            SyncMode::Interval => open(0),
            // Some file systems refuse direct I/O.
            SyncMode::Always => {
                open(libc::O_DSYNC | libc::O_DIRECT).or_else(|_: io::Error| open(libc::O_DSYNC))
            }
        })
        .await
    }

    async fn write(&self, file: &SegmentFile, bytes: &[u8], offset: u64) -> io::Result<usize> {
        // A direct write has to begin at an address that is aligned like its blocks.
        let alignment = if file.is_direct { BLOCK_BYTES } else { 1 };
        let mut buffer = Vec::<u8>::with_capacity(bytes.len() + alignment);
        let start = buffer.as_ptr().addr().wrapping_neg() % alignment;
        buffer.resize(start, 0);
        buffer.extend_from_slice(bytes);
        let file = file.file.clone();
        self.run_blocking(move || file.write_at(&buffer[start..], offset)).await
    }

    async fn sync(&self, file: &SegmentFile) -> io::Result<()> {
        let file = file.file.clone();
        self.run_blocking(move || file.sync_data()).await
    }
}
