//! The part of a shard's loop that every driver has: what one round does, and when it may sleep.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use crossbeam_channel::Receiver;

use super::control::{Control, Job, ShardSetup};
use super::doorbell::Doorbell;
use super::engine::Engine;
use super::network::Network;
use crate::broker::ShardId;
use crate::store::cluster::Port;
use crate::store::journal::disk::Disk;
use crate::store::journal::{Directory, Writer};
use crate::time::Moment;

pub const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

/// Real sockets, as a shard's loop uses them.
pub trait Sockets: Network {
    /// Reports to the engine whatever is ready. Never blocks.
    fn poll(&mut self, engine: &mut Engine, now: Moment);
    /// Whether [`Self::poll`] has something to report that would not end a sleep.
    fn has_work(&mut self) -> bool;
    fn next_deadline(&self) -> Moment;
    fn stop_accepting(&mut self);
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Serving,
    Draining,
    Drained,
}

pub struct Runner<S, D: Disk> {
    pub sockets: S,
    shard: ShardId,
    engine: Engine,
    control: Arc<Control>,
    jobs: Receiver<Job>,
    phase: Phase,
    journal: Option<Writer<D>>,
    backend: Option<Port>,
}

impl<S: Sockets, D: Disk> Runner<S, D> {
    pub fn new(setup: ShardSetup, sockets: S) -> Self {
        let ShardSetup { shard, revision, control, links, jobs, facts, backend, sole_handler } =
            setup;
        let mut engine = Engine::new(revision, shard, links, control.now());
        engine.set_sole_handler(sole_handler);
        engine.restore(facts);
        Self {
            sockets,
            shard,
            engine,
            control,
            jobs,
            phase: Phase::Serving,
            journal: None,
            backend,
        }
    }

    pub fn open_journal(&mut self, disk: D, directory: Arc<Directory>) {
        self.journal =
            Some(Writer::new(disk, directory, self.engine.revision().settings.journal.sync));
    }

    /// Ends when the journal, if there is one, is on the disk.
    pub fn close_journal(&mut self) -> impl Future<Output = ()> + use<S, D> {
        let journal = self.journal.take();
        async {
            if let Some(writer) = journal {
                writer.close().await;
            }
        }
    }

    /// Takes the input and gives the engine a turn. Unless the shard has stopped, returns how long
    /// it may sleep, if at all. The driver then has to call [`Self::wake_up`].
    pub fn round(&mut self) -> ControlFlow<(), Option<Duration>> {
        let now = self.control.now();
        self.engine.set_time(now);
        self.sockets.poll(&mut self.engine, now.moment);
        for job in self.jobs.try_iter().take(self.jobs.len()) {
            self.engine.begin(job);
        }
        if let Some(port) = &self.backend {
            self.engine.take_reports(port.reports.try_iter());
        }
        if let Some((writer, mut source)) = self.journal.as_mut().zip(self.engine.journal_source())
        {
            writer.collect(&mut source, now.moment);
        }
        self.turn();
        let after = self.control.now();
        self.engine.update_meter(after);
        let meter = &self.control.node.health.meters[self.shard.index()];
        meter.busy_micros.add(after.unix_micros.saturating_sub(now.unix_micros));
        if self.should_exit(now.moment) {
            return ControlFlow::Break(());
        }
        if let Some((writer, mut source)) = self.journal.as_mut().zip(self.engine.journal_source())
        {
            writer.poll(&mut source, now.moment);
        }
        ControlFlow::Continue(self.prepare_to_sleep(now.moment))
    }

    pub fn wake_up(&self) {
        self.doorbell().wake_up();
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

    /// Returns how long the shard may sleep, unless it has work.
    fn prepare_to_sleep(&mut self, now: Moment) -> Option<Duration> {
        if self.engine.has_work() || self.sockets.has_work() {
            return None;
        }
        let stop_by = self.control.stop_by.get().copied().unwrap_or(Moment::NEVER);
        let journal = self.journal.as_ref().map_or(Moment::NEVER, Writer::next_deadline);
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

    pub fn doorbell(&self) -> &Doorbell {
        &self.control.doorbells[self.shard.index()]
    }
}
