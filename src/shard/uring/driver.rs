//! Runs a shard on a glommio executor.

use std::io;
use std::ops::ControlFlow;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use glommio::io::{PollState, PollableFd};
use glommio::{GlommioError, LocalExecutor, LocalExecutorBuilder, Placement, PoolPlacement};
use rustix::process::{Resource, getrlimit};

use super::disk::{GlommioDisk, with_watchdog};
use super::rings::Rings;
use super::sockets::RingSockets;
use crate::shard::acceptor::Acceptor;
use crate::shard::control::{Assignment, ShardSetup};
use crate::shard::host;
use crate::shard::runner::{LONGEST_SLEEP, Runner};
use crate::store::journal::Directory;

/// The least glommio takes. Its default is 10 MiB, which sockets have no use for.
const IO_MEMORY_BYTES: usize = 64 * 1024;
/// glommio refuses to start with less.
const MIN_LOCKED_BYTES: u64 = 512 * 1024;

/// All that a shard needs of io_uring. Once this exists, the kernel has allowed it.
pub struct UringDriver {
    rings: Rings,
    executor: LocalExecutor,
}

/// How a shard sleeps while its journal has a task under way.
struct JournalWait {
    disk: GlommioDisk,
    /// The sockets' ring, which glommio watches while the shard sleeps there.
    ring: PollableFd<RawFd>,
    ring_state: PollState,
    always_writable: PollableFd<RawFd>,
}

impl UringDriver {
    /// It must be run on the thread that has made it.
    pub fn new(has_journal: bool) -> io::Result<Self> {
        // This comes first because its errors keep their number, which tells the remedy.
        let rings = Rings::new(has_journal)?;
        if getrlimit(Resource::Memlock).current.is_some_and(|bytes| bytes < MIN_LOCKED_BYTES) {
            return Err(io::Error::from_raw_os_error(libc::ENOMEM));
        }
        let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY_BYTES);
        // A long checkpoint takes one helper thread, and must not hold up the next segment.
        let helpers = PoolPlacement::Unbound(if has_journal { 2 } else { 1 });
        let builder = builder.blocking_thread_pool_placement(helpers);
        // The shard's loop gives way by itself, so it is never to be preempted.
        let executor =
            builder.preempt_timer(LONGEST_SLEEP).ring_depth(32).make().map_err(into_io_error)?;
        Ok(Self { rings, executor })
    }

    /// Returns when the shard has stopped. An error can only come before `on_ready` is called.
    pub fn run(self, assignment: Assignment, on_ready: impl FnOnce()) -> io::Result<()> {
        let Assignment { setup, cpu, listeners, directory } = assignment;
        // Pinned here and not by glommio, whose helper threads would be pinned to the same core,
        // and which needs a readable /sys for it.
        host::pin_thread(cpu)?;
        let ShardSetup { control, shard, .. } = &setup;
        let acceptor = Acceptor::new(listeners, control.clone());
        let sockets = RingSockets::new(self.rings, acceptor, control.doorbells.clone(), *shard);
        let mut runner = Runner::new(setup, sockets);
        self.executor.run(async {
            let journal = directory.map(|directory| JournalWait::open(&mut runner, directory));
            let mut journal = journal.transpose().map_err(into_io_error)?;
            on_ready();
            while let ControlFlow::Continue(span) = runner.round() {
                // Sleeping in the sockets' own ring takes one system call, where glommio takes several.
                match (journal.as_mut().filter(|journal| journal.disk.is_busy()), span) {
                    (Some(journal), _) => journal.wait(span).await,
                    (None, Some(span)) => runner.sockets.wait(span),
                    (None, None) => {}
                }
                runner.wake_up();
            }
            with_watchdog(runner.close_journal()).await;
            Ok(())
        })
    }
}

impl JournalWait {
    fn open(
        runner: &mut Runner<RingSockets, GlommioDisk>,
        directory: Arc<Directory>,
    ) -> glommio::Result<Self, ()> {
        let disk = GlommioDisk::new(directory.path());
        runner.open_journal(disk.clone(), directory);
        Ok(Self {
            disk,
            ring: PollableFd::new(runner.sockets.as_raw_fd())?,
            ring_state: PollState::new(),
            always_writable: PollableFd::new(runner.doorbell().as_raw_fd())?,
        })
    }

    async fn wait(&mut self, span: Option<Duration>) {
        match span {
            Some(span) => self.disk.wait(&self.ring, &mut self.ring_state, span).await,
            None => self.disk.run_once(&self.always_writable).await,
        }
    }
}

fn into_io_error(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::IoError(error) | GlommioError::EnhancedIoError { source: error, .. } => error,
        other => io::Error::other(other.to_string()),
    }
}
