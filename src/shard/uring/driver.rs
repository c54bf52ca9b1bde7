//! Runs an engine on a glommio executor, with real sockets and clocks.

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::Receiver;
use glommio::io::{PollState, PollableFd};
use glommio::{GlommioError, LocalExecutorBuilder, Placement, PoolPlacement};
use rustix::thread::{CpuSet, sched_setaffinity};

use super::disk::{GlommioDisk, with_watchdog};
use super::sockets::Sockets;
use crate::broker::ShardId;
use crate::shard::control::{Control, Job, ShardSetup};
use crate::shard::doorbell::Doorbell;
use crate::shard::engine::Engine;
use crate::store::cluster::Port;
use crate::store::journal::{Directory, Writer};
use crate::time::Moment;

/// The least glommio takes. Its default is 10 MiB, which sockets have no use for.
const IO_MEMORY_BYTES: usize = 64 * 1024;
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    Draining,
    Drained,
}

pub struct Driver {
    shard: ShardId,
    engine: Engine,
    sockets: Sockets,
    control: Arc<Control>,
    jobs: Receiver<Job>,
    phase: Phase,
    journal: Option<Journal>,
    backend: Option<Port>,
}

struct Journal {
    writer: Writer<GlommioDisk>,
    disk: GlommioDisk,
    /// The sockets' ring, which glommio watches while the shard sleeps there.
    ring: PollableFd<RawFd>,
    ring_state: PollState,
    always_writable: PollableFd<RawFd>,
}

impl Driver {
    /// Returns when the shard has stopped. An error can only come before `on_ready` is called.
    pub fn run(setup: ShardSetup, on_ready: impl FnOnce()) -> io::Result<()> {
        let ShardSetup {
            shard,
            cpu,
            revision,
            control,
            listeners,
            links,
            jobs,
            facts,
            directory,
            backend,
            sole_handler,
        } = setup;
        // This comes first because its errors keep their number, which tells the remedy.
        let sockets = Sockets::new(listeners, control.clone(), shard, directory.is_some())?;
        let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY_BYTES);
        // A long checkpoint takes one helper thread, and must not hold up the next segment.
        let helpers = PoolPlacement::Unbound(if directory.is_some() { 2 } else { 1 });
        let builder = builder.blocking_thread_pool_placement(helpers);
        // The shard's loop gives way by itself, so it is never to be preempted.
        let executor =
            builder.preempt_timer(LONGEST_SLEEP).ring_depth(32).make().map_err(into_io_error)?;
        // Pinned here and not by glommio, whose helper thread for blocking calls would be pinned
        // to the same core, and which needs a readable /sys for it.
        if let Some(cpu) = cpu {
            let mut set = CpuSet::new();
            set.set(cpu);
            sched_setaffinity(None, &set)?;
        }
        let mut engine = Engine::new(revision, shard, links, control.now());
        engine.set_sole_handler(sole_handler);
        engine.restore(facts);
        let mut driver = Self {
            shard,
            engine,
            sockets,
            control,
            jobs,
            phase: Phase::Serving,
            journal: None,
            backend,
        };
        executor.run(async {
            if let Some(directory) = directory {
                driver.journal = Some(driver.open_journal(directory).map_err(into_io_error)?);
            }
            on_ready();
            driver.serve().await;
            if let Some(journal) = driver.journal.take() {
                with_watchdog(journal.writer.close()).await;
            }
            Ok(())
        })
    }

    fn open_journal(&self, directory: Arc<Directory>) -> glommio::Result<Journal, ()> {
        let disk = GlommioDisk::new(directory.path());
        Ok(Journal {
            writer: Writer::new(
                disk.clone(),
                directory,
                self.engine.revision().settings.journal.sync,
            ),
            disk,
            ring: PollableFd::new(self.sockets.as_raw_fd())?,
            ring_state: PollState::new(),
            always_writable: PollableFd::new(self.doorbell().as_raw_fd())?,
        })
    }

    async fn serve(&mut self) {
        loop {
            let now = self.control.now();
            self.engine.set_time(now);
            self.sockets.poll(&mut self.engine, now.moment);
            for job in self.jobs.try_iter().take(self.jobs.len()) {
                self.engine.begin(job);
            }
            if let Some(port) = &self.backend {
                self.engine.take_reports(port.reports.try_iter());
            }
            if let Some((journal, mut source)) =
                self.journal.as_mut().zip(self.engine.journal_source())
            {
                journal.writer.collect(&mut source, now.moment);
            }
            self.turn();
            let after = self.control.now();
            self.engine.update_meter(after);
            self.control.node.health.meters[self.shard.index()]
                .busy_micros
                .add(after.unix_micros.saturating_sub(now.unix_micros));
            if self.should_exit(now.moment) {
                return;
            }
            if let Some((journal, mut source)) =
                self.journal.as_mut().zip(self.engine.journal_source())
            {
                journal.writer.poll(&mut source, now.moment);
            }
            self.wait(now.moment).await;
        }
    }

    fn turn(&mut self) {
        self.engine.turn(&mut self.sockets);
        if let Some(port) = &self.backend {
            let commands = self.engine.take_commands();
            if !commands.is_empty() {
                _ = port.commands.send(commands);
            }
        }
    }

    /// Sleeps until there is work. That is in glommio while the journal has a task under way, and
    /// otherwise in the sockets' own ring, which takes one system call where glommio takes several.
    async fn wait(&mut self, now: Moment) {
        let span = self.prepare_to_sleep(now);
        match (self.journal.as_mut().filter(|journal| journal.disk.is_busy()), span) {
            (Some(journal), Some(span)) => {
                journal.disk.wait(&journal.ring, &mut journal.ring_state, span).await
            }
            (Some(journal), None) => journal.disk.run_once(&journal.always_writable).await,
            (None, Some(span)) => self.sockets.wait(span),
            (None, None) => {}
        }
        self.doorbell().wake_up();
    }

    /// Returns how long the shard may sleep, unless it has work.
    fn prepare_to_sleep(&mut self, now: Moment) -> Option<Duration> {
        if self.engine.has_work() || self.sockets.has_work() {
            return None;
        }
        let stop_by = self.control.stop_by.get().copied().unwrap_or(Moment::NEVER);
        let journal =
            self.journal.as_ref().map_or(Moment::NEVER, |journal| journal.writer.next_deadline());
        let deadline =
            self.engine.next_deadline().min(self.sockets.next_deadline()).min(stop_by).min(journal);
        self.doorbell().fall_asleep();
        let must_stop = self.control.stop_by.get().is_some() && self.phase == Phase::Serving;
        let has_reports = self
            .backend
            .as_ref()
            .is_some_and(|port| !port.reports.is_empty() && self.engine.takes_reports());
        let has_work = self.engine.has_work()
            || self.sockets.has_work()
            || !self.jobs.is_empty()
            || self.engine.revision().is_replaced()
            || has_reports;
        let may_sleep = deadline > now && !has_work && !must_stop && !self.control.is_drained();
        may_sleep.then(|| deadline.since(now).min(LONGEST_SLEEP))
    }

    fn should_exit(&mut self, now: Moment) -> bool {
        let Some(&stop_by) = self.control.stop_by.get() else { return false };
        if self.phase == Phase::Serving {
            self.phase = Phase::Draining;
            // The other half is for the last clients to take their bytes.
            self.engine.drain(
                self.engine.revision().settings.timeouts.drain.0.min(stop_by.since(now) / 2),
            );
            self.turn();
        }
        if self.engine.is_stopping() {
            self.sockets.stop_accepting();
        }
        if self.phase == Phase::Draining
            && self.engine.is_stopping()
            && self.engine.connection_count() == 0
        {
            self.phase = Phase::Drained;
            self.control.undrained.fetch_sub(1, Ordering::AcqRel);
            self.control.doorbells.iter().for_each(Doorbell::ring);
        }
        self.control.is_drained() || stop_by <= now
    }

    fn doorbell(&self) -> &Doorbell {
        &self.control.doorbells[self.shard.index()]
    }
}

fn into_io_error(error: GlommioError<()>) -> io::Error {
    match error {
        GlommioError::IoError(error) | GlommioError::EnhancedIoError { source: error, .. } => error,
        other => io::Error::other(other.to_string()),
    }
}
