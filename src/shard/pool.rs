//! Starting and stopping the shards' threads.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use crossbeam_channel::{Sender, bounded};

use super::driver::{Control, Driver, Job, Wiring};
use super::host::{self, StartError};
use super::{listener, mesh};
use crate::add_on::Event;
use crate::broker::{Fact, ShardId, Shared, Tap};
use crate::config::Settings;
use crate::webhook;

/// Jobs from other threads that may wait for one shard. Beyond that, their senders wait.
const MAX_WAITING_JOBS: usize = 256;

pub struct Pool {
    pub address: SocketAddr,
    pub shared: Arc<Shared>,
    control: Arc<Control>,
    jobs: Vec<Sender<Job>>,
    threads: Vec<JoinHandle<()>>,
}

impl Pool {
    /// Returns once every shard is serving.
    pub fn start(
        settings: Settings,
        tap: Option<Arc<Tap>>,
        preloaded: &[Event],
    ) -> Result<Self, StartError> {
        settings.check()?;
        settings.warn_of_risks();
        host::raise_limits()?;
        let count = settings.shards.map_or_else(host::default_shard_count, |count| count.0);
        let (listeners, address) = listener::bind(settings.listen.0, count)
            .map_err(|error| StartError::listening(settings.listen.0, &error))?;
        let control = Arc::new(Control::new(count)?);
        let mut shared = Shared::new(settings, count, host::random()?, control.now());
        shared.tap = tap;
        let mut facts: Vec<Vec<Fact>> = (0..count).map(|_| Vec::new()).collect();
        for event in preloaded {
            let fact = event.to_fact(&shared)?;
            shared.stay_after(fact.stamp());
            facts[fact.owner(count).index()].push(fact);
        }
        Ok(Self::spawn(Arc::new(shared), control, listeners, address, facts)?)
    }

    fn spawn(
        shared: Arc<Shared>,
        control: Arc<Control>,
        listeners: Vec<std::net::TcpListener>,
        address: SocketAddr,
        mut facts: Vec<Vec<Fact>>,
    ) -> io::Result<Self> {
        let count = listeners.len();
        let links = mesh::connect(count, shared.settings.ring_capacity.0);
        webhook::start(&shared)?;
        let cpus = host::cpus_for(count);
        let mut pool = Self { address, shared, control, jobs: Vec::new(), threads: Vec::new() };
        for (index, (listener, links)) in listeners.into_iter().zip(links).enumerate() {
            let (job_sender, jobs) = bounded(MAX_WAITING_JOBS);
            let wiring = Wiring {
                shard: ShardId(index as u16),
                cpu: cpus.get(index).copied(),
                shared: pool.shared.clone(),
                control: pool.control.clone(),
                listener,
                links,
                jobs,
                facts: std::mem::take(&mut facts[index]),
            };
            let (report, outcome) = bounded(1);
            let thread =
                thread::Builder::new().name(format!("shard-{index}")).spawn(move || {
                    let _guard = AbortOnPanic;
                    if let Err(error) = Driver::run(wiring, || _ = report.send(Ok(()))) {
                        _ = report.send(Err(error));
                    }
                })?;
            pool.jobs.push(job_sender);
            pool.threads.push(thread);
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(pool)
    }

    /// Hands a job to a shard. It is dropped unrun if the shard has stopped.
    pub fn submit(&self, shard: ShardId, job: Job) {
        _ = self.jobs[shard.index()].send(job);
        self.control.doorbells[shard.index()].ring();
    }

    /// Returns whether every connection had ended by itself within `patience`.
    pub fn stop(&mut self, patience: Duration) -> bool {
        self.control.request_stop(patience);
        for thread in self.threads.drain(..) {
            _ = thread.join();
        }
        self.control.is_drained()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop(Duration::ZERO);
    }
}

/// Without one of its shards the process would accept events that it can no longer deliver.
struct AbortOnPanic;

impl Drop for AbortOnPanic {
    fn drop(&mut self) {
        if thread::panicking() {
            std::process::abort();
        }
    }
}
