//! The journal's disk on glommio, where its work runs as ordinary tasks beside the shard's loop.

use std::cell::Cell;
use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::path::{Path, PathBuf};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Poll, Waker};
use std::time::Duration;

use glommio::io::{BufferedFile, DmaFile, OpenOptions, PollState, PollableFd};
use glommio::timer::Timer;

use crate::abort::AbortOnPanic;
use crate::config::SyncMode;
use crate::store::journal::disk::Disk;
use crate::store::journal::frame::BLOCK_BYTES;

/// The longest that a wake-up which glommio has lost goes unnoticed: see [`with_watchdog`].
const WATCHDOG: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub struct GlommioDisk(Rc<Shared>);

struct Shared {
    path: PathBuf,
    /// Whether direct I/O is worth trying. Some file systems refuse it.
    may_write_directly: Cell<bool>,
    running_tasks: Cell<usize>,
    has_task_ended: Cell<bool>,
    /// Wakes the shard's loop.
    waker: Cell<Option<Waker>>,
}

pub enum SegmentFile {
    Direct(DmaFile),
    Buffered(BufferedFile),
}

impl GlommioDisk {
    pub fn new(path: &Path) -> Self {
        // glommio looks the device up under /sys, and panics if that is there but closed to it.
        let is_closed = std::fs::read_dir("/sys/dev/block")
            .is_err_and(|error| error.kind() != io::ErrorKind::NotFound);
        Self(Rc::new(Shared {
            path: path.to_owned(),
            may_write_directly: Cell::new(!is_closed),
            running_tasks: Cell::new(0),
            has_task_ended: Cell::new(false),
            waker: Cell::new(None),
        }))
    }

    /// Whether the shard has to wait with [`Self::wait`], since glommio works only then.
    pub fn is_busy(&self) -> bool {
        self.0.running_tasks.get() > 0 || self.0.has_task_ended.get()
    }

    /// Lets the tasks run until one ends, `ring` has a completion or `span` has passed.
    pub async fn wait(&self, ring: &PollableFd<RawFd>, state: &mut PollState, span: Duration) {
        let mut timer = Timer::new(span);
        let is_over = poll_fn(|cx| {
            self.0.waker.set(Some(cx.waker().clone()));
            let is_over = self.0.has_task_ended.take()
                || ring.poll_readable(cx, state).is_ready()
                || Pin::new(&mut timer).poll(cx).is_ready();
            if is_over { Poll::Ready(()) } else { Poll::Pending }
        });
        with_watchdog(is_over).await;
    }

    /// Gives the tasks one round without sleeping. glommio submits and reaps only while every task
    /// waits, so a yield would not do.
    pub async fn run_once(&self, always_writable: &PollableFd<RawFd>) {
        _ = with_watchdog(always_writable.writable()).await;
        self.0.has_task_ended.set(false);
    }
}

impl Disk for GlommioDisk {
    type File = SegmentFile;

    fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        let shared = self.0.clone();
        shared.running_tasks.update(|count| count + 1);
        let counted = async move {
            task.await;
            shared.running_tasks.update(|count| count - 1);
            shared.has_task_ended.set(true);
            if let Some(waker) = shared.waker.take() {
                waker.wake();
            }
        };
        glommio::spawn_local(counted).detach();
    }

    async fn run_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let guarded = || {
            let _guard = AbortOnPanic;
            work()
        };
        glommio::executor().spawn_blocking(guarded).await
    }

    async fn open(&self, name: &str, mode: SyncMode) -> io::Result<SegmentFile> {
        let path = self.0.path.join(name);
        let mut options = OpenOptions::new();
        options.write(true);
        if mode == SyncMode::Always {
            options.custom_flags(libc::O_DSYNC);
            if self.0.may_write_directly.get() {
                match options.dma_open(&path).await.map_err(io::Error::from) {
                    Ok(file) if file.alignment() <= BLOCK_BYTES as u64 => {
                        return Ok(SegmentFile::Direct(file));
                    }
                    Err(error) if error.kind() != io::ErrorKind::InvalidInput => return Err(error),
                    _ => self.0.may_write_directly.set(false),
                }
            }
        }
        Ok(SegmentFile::Buffered(options.buffered_open(&path).await?))
    }

    async fn write(&self, file: &SegmentFile, bytes: &[u8], offset: u64) -> io::Result<usize> {
        Ok(match file {
            SegmentFile::Direct(file) => {
                let mut buffer = file.alloc_dma_buffer(bytes.len());
                buffer.as_bytes_mut().copy_from_slice(bytes);
                file.write_at(buffer, offset).await?
            }
            SegmentFile::Buffered(file) => file.write_at(bytes.to_vec(), offset).await?,
        })
    }

    async fn sync(&self, file: &SegmentFile) -> io::Result<()> {
        match file {
            SegmentFile::Direct(file) => Ok(file.fdatasync().await?),
            SegmentFile::Buffered(file) => Ok(file.fdatasync().await?),
        }
    }
}

/// glommio goes to sleep with a task ready to run if a preemption falls just after the task was
/// woken. A timer ends such a sleep, and the second is for when the first was what woke the task.
pub async fn with_watchdog<T>(work: impl Future<Output = T>) -> T {
    let mut timers = [WATCHDOG, 10 * WATCHDOG].map(|span| (Timer::new(span), span));
    let mut work = pin!(work);
    poll_fn(|cx| {
        for (timer, span) in &mut timers {
            while Pin::new(&mut *timer).poll(cx).is_ready() {
                timer.reset(*span);
            }
        }
        work.as_mut().poll(cx)
    })
    .await
}
