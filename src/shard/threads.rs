//! The shards' threads, and the choice of their driver.

use std::thread::JoinHandle;
use std::{io, thread};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::control::Assignment;
use super::epoll;
use super::host::{StartError, why_no_uring};
use super::uring::UringDriver;
use crate::abort::AbortOnPanic;
use crate::config::{Io, Settings};

/// A thread that has all that its driver needs from the kernel, and waits to be given its shard.
/// It ends if it is dropped before that.
pub struct ShardThread {
    assignment: Sender<Assignment>,
    outcome: Receiver<io::Result<()>>,
    handle: JoinHandle<()>,
}

pub struct ShardThreads {
    pub threads: Vec<ShardThread>,
    /// `uring` or `epoll`.
    pub driver: &'static str,
    /// Why `auto` has not chosen io_uring, and what would change that.
    pub fallback: Option<String>,
}

impl ShardThreads {
    /// Locked memory may run out at any shard, so the choice is made only when all have their rings.
    pub fn prepare(settings: &Settings, count: usize) -> Result<Self, StartError> {
        let has_journal = settings.data_dir.is_some();
        let spawn_all = |uses_uring| {
            (0..count)
                .map(|index| ShardThread::spawn(index, uses_uring, has_journal))
                .collect::<io::Result<_>>()
        };
        let fallback = match (settings.io != Io::Epoll).then(|| spawn_all(true)) {
            None => None,
            Some(Ok(threads)) => return Ok(Self { threads, driver: "uring", fallback: None }),
            Some(Err(error)) => match why_no_uring(&error) {
                Some(cause) if settings.io == Io::Auto => Some(cause),
                Some(cause) => {
                    return Err(StartError::new(format!(
                        "{cause}. With --io auto, parkd would run on epoll"
                    )));
                }
                None => return Err(error.into()),
            },
        };
        Ok(Self { threads: spawn_all(false)?, driver: "epoll", fallback })
    }
}

impl ShardThread {
    fn spawn(index: usize, uses_uring: bool, has_journal: bool) -> io::Result<Self> {
        let (assignment, assigned) = bounded(1);
        let (report, outcome) = bounded(1);
        let run = move || {
            let _guard = AbortOnPanic;
            let succeed = || _ = report.send(Ok(()));
            let uring = uses_uring.then(|| UringDriver::new(has_journal)).transpose();
            let result = uring.and_then(|uring| {
                succeed();
                match (assigned.recv(), uring) {
                    (Ok(assignment), Some(uring)) => uring.run(assignment, succeed),
                    (Ok(assignment), None) => epoll::run(assignment, succeed),
                    (Err(_), _) => Ok(()),
                }
            });
            if result.is_err() {
                _ = report.send(result);
            }
        };
        let handle = thread::Builder::new().name(format!("shard-{index}")).spawn(run)?;
        outcome.recv().map_err(io::Error::other)??;
        Ok(Self { assignment, outcome, handle })
    }

    /// Returns once the shard is serving.
    pub fn start(self, assignment: Assignment) -> io::Result<JoinHandle<()>> {
        _ = self.assignment.send(assignment);
        self.outcome.recv().map_err(io::Error::other)?.map(|()| self.handle)
    }
}
