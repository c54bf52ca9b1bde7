//! Starting and stopping the shards' threads.

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;
use std::{io, thread};

use crossbeam_channel::{Sender, bounded};

use super::control::{Control, Job, ShardSetup};
use super::doorbell::Doorbell;
use super::host::StartError;
use super::listener::{Endpoint, Listener};
use super::uring::Driver;
use super::{host, listener, mesh};
use crate::abort::AbortOnPanic;
use crate::broker::{
    Apps, Fact, FactsByShard, LocalTimeline, Node, Revision, ShardId, Tap, Timeline,
};
use crate::config::{ConfigError, Settings};
use crate::outbound::webhook;
use crate::session::Handler;
use crate::store::journal::{Directory, OsFiles};
use crate::store::redis;
use crate::time::wall_clock;

/// Jobs from other threads that may wait for one shard. Beyond that, their senders wait.
const MAX_WAITING_JOBS: usize = 256;

/// What a program that embeds the broker may add to it.
#[derive(Default)]
pub struct Extensions<'a> {
    pub tap: Option<Arc<Tap>>,
    /// Gives the events to begin with.
    pub preload: Option<Preload<'a>>,
    pub sole_handler: Option<Handler>,
}

type Preload<'a> = &'a dyn Fn(&Apps) -> Result<Vec<Fact>, ConfigError>;

pub struct Pool {
    pub endpoints: Vec<Endpoint>,
    pub revision: Arc<Revision>,
    control: Arc<Control>,
    directory: Option<Arc<Directory>>,
    jobs: Vec<Sender<Job>>,
    threads: Vec<JoinHandle<()>>,
    link: Option<JoinHandle<()>>,
}

impl Pool {
    /// Returns once every shard is serving.
    pub fn start(settings: Settings, extensions: Extensions) -> Result<Self, StartError> {
        settings.check()?;
        settings.warn_of_risks();
        host::raise_limits()?;
        let count = settings.shards.map_or_else(host::default_shard_count, |count| count.0);
        let tls = settings.tls.load()?;
        let listeners = listener::bind_all(&settings, count)?;
        let endpoints = listeners[0].iter().map(|listener| listener.endpoint).collect();
        let apps = Apps::new(&settings, count, None);
        let mut timeline = LocalTimeline::new(host::random()? as u64, wall_clock());
        let mut facts = FactsByShard::new(count);
        if let Some(preload) = extensions.preload {
            preload(&apps)?.into_iter().for_each(|fact| facts.add(fact));
        }
        let mut directory = None;
        if let Some(path) = &settings.data_dir {
            let files = Box::new(OsFiles::lock(path)?);
            directory = Some(Directory::begin_run(
                files,
                settings.journal.sync,
                &apps,
                &mut timeline,
                &mut facts,
            )?);
        }
        timeline.stay_after(facts.newest);
        let mut node = Node::new(count, Timeline::new(&settings, timeline), host::random()? as u64);
        node.tap = extensions.tap;
        node.file_limit = host::file_limit();
        let revision = Arc::new(Revision::new(settings, apps, tls, Arc::new(node)));
        let control = Arc::new(Control::new(count, revision.node.clone())?);
        let directory = directory.map(Arc::new);
        let mut pool = Self {
            endpoints,
            revision,
            control,
            directory,
            jobs: Vec::new(),
            threads: Vec::new(),
            link: None,
        };
        pool.spawn(listeners, facts.by_shard, extensions.sole_handler)?;
        Ok(pool)
    }

    fn spawn(
        &mut self,
        listeners: Vec<Vec<Listener>>,
        mut facts: Vec<Vec<Fact>>,
        sole_handler: Option<Handler>,
    ) -> io::Result<()> {
        let count = listeners.len();
        let links = mesh::connect(count, self.revision.settings.ring_capacity.0);
        webhook::start(&self.revision)?;
        let mut ports = Vec::new().into_iter();
        if let Some(url) = self.revision.settings.redis.clone() {
            let doorbells = self.control.doorbells.clone();
            let (all, thread) = redis::start(url, self.revision.clone(), move |shard| {
                doorbells[shard.index()].ring()
            })?;
            ports = all.into_iter();
            self.link = Some(thread);
        }
        let cpus = host::cpus_for(count);
        for (index, (listeners, links)) in listeners.into_iter().zip(links).enumerate() {
            let (job_sender, jobs) = bounded(MAX_WAITING_JOBS);
            let setup = ShardSetup {
                shard: ShardId(index as u16),
                cpu: cpus.get(index).copied(),
                revision: self.revision.clone(),
                control: self.control.clone(),
                listeners,
                links,
                jobs,
                facts: std::mem::take(&mut facts[index]),
                directory: self.directory.clone(),
                backend: ports.next(),
                sole_handler,
            };
            let (report, outcome) = bounded(1);
            let thread =
                thread::Builder::new().name(format!("shard-{index}")).spawn(move || {
                    let _guard = AbortOnPanic;
                    if let Err(error) = Driver::run(setup, || _ = report.send(Ok(()))) {
                        _ = report.send(Err(error));
                    }
                })?;
            self.jobs.push(job_sender);
            self.threads.push(thread);
            outcome.recv().map_err(io::Error::other)??;
        }
        Ok(())
    }

    /// Changes nothing if the settings cannot be used.
    pub fn reload(&mut self, mut settings: Settings) -> Result<(), StartError> {
        settings.check_as_successor_of(&self.revision.settings)?;
        let fixed = settings.keep_fixed(&self.revision.settings);
        settings.check()?;
        let tls = settings.tls.load()?;
        let next = Arc::new(self.revision.with_settings(settings, tls));
        webhook::start(&next)?;
        fixed.iter().for_each(|key| tracing::warn!("a change of `{key}` needs a restart"));
        next.settings.warn_of_risks();
        self.revision.replace_with(next.clone());
        self.revision = next;
        self.control.doorbells.iter().for_each(Doorbell::ring);
        Ok(())
    }

    /// Hands a job to a shard. It is dropped unrun if the shard has stopped.
    pub fn submit(&self, shard: ShardId, job: Job) {
        _ = self.jobs[shard.index()].send(job);
        self.control.doorbells[shard.index()].ring();
    }

    /// Returns whether every connection had ended by itself within `timeout`.
    pub fn stop(&mut self, timeout: Duration) -> bool {
        self.control.request_stop(timeout);
        for thread in self.threads.drain(..).chain(self.link.take()) {
            _ = thread.join();
        }
        self.directory.take().inspect(|directory| directory.end_run());
        self.control.is_drained()
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        self.stop(Duration::ZERO);
    }
}
