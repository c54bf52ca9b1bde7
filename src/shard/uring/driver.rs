//! Runs an engine on a glommio executor, with real sockets and clocks.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::Receiver;
use glommio::io::PollableFd;
use glommio::{GlommioError, LocalExecutorBuilder, Placement};
use rustix::thread::{CpuSet, sched_setaffinity};

use super::journaling::Journaling;
use super::sockets::Sockets;
use crate::broker::ShardId;
use crate::shard::control::{Control, Job, ShardSetup};
use crate::shard::doorbell::Doorbell;
use crate::shard::engine::Engine;
use crate::store::journal::Writer;
use crate::store::redis::Port;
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
    journal: Option<Journaling>,
    backend: Option<Port>,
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
        let sockets = Sockets::new(listeners, control.doorbells.clone(), shard)?;
        let builder = LocalExecutorBuilder::new(Placement::Unbound).io_memory(IO_MEMORY_BYTES);
        // The one task is never to be preempted.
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
                let eventfd =
                    PollableFd::new(driver.doorbell().as_raw_fd()).map_err(into_io_error)?;
                driver.journal = Some(Journaling::new(Writer::new(directory), eventfd));
            }
            on_ready();
            driver.serve().await;
            if let Some(journal) = driver.journal.take() {
                journal.close().await;
            }
            Ok(())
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
            self.turn();
            let after = self.control.now();
            self.engine.update_meter(after);
            self.control.node.health.meters[self.shard.index()]
                .busy_micros
                .add(after.unix_micros.saturating_sub(now.unix_micros));
            if self.should_exit(now.moment) {
                return;
            }
            if let Some(journal) = &mut self.journal
                && let Some(mut source) = self.engine.journal_source()
            {
                journal.poll(&mut source, now.moment).await;
            }
            if !self.engine.has_work() && !self.sockets.has_work() {
                self.sleep(now.moment);
            }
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

    fn sleep(&mut self, now: Moment) {
        let stop_by = self.control.stop_by.get().copied().unwrap_or(Moment::NEVER);
        let deadline = self.engine.next_deadline().min(self.sockets.next_deadline()).min(stop_by);
        let deadline =
            deadline.min(self.journal.as_ref().map_or(Moment::NEVER, Journaling::next_deadline));
        let longest = self.journal.as_ref().and_then(Journaling::pause).unwrap_or(LONGEST_SLEEP);
        self.doorbell().fall_asleep();
        let must_stop = self.control.stop_by.get().is_some() && self.phase == Phase::Serving;
        let has_work = self.engine.has_work()
            || self.sockets.has_work()
            || !self.jobs.is_empty()
            || self.engine.revision().is_replaced()
            || self
                .backend
                .as_ref()
                .is_some_and(|port| !port.reports.is_empty() && self.engine.takes_reports());
        if deadline > now && !has_work && !must_stop && !self.control.is_drained() {
            self.sockets.wait(deadline.since(now).min(longest));
        }
        self.doorbell().wake_up();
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
