//! Starting and stopping the shards' threads.

use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{Sender, bounded};

use super::control::{Assignment, Control, Job, ShardSetup};
use super::host::StartError;
use super::listener::{Endpoint, Listener};
use super::reloader::Reloader;
use super::threads::{ShardThread, ShardThreads};
use super::{host, listener, mesh, watch};
use crate::broker::{
    Apps, Fact, FactsByShard, LocalTimeline, Node, Revision, ShardId, Tap, Timeline,
};
use crate::config::{ConfigError, Settings};
use crate::outbound::webhook;
use crate::session::Handler;
use crate::store;
use crate::store::journal::{Directory, OsFiles, stored_app_ids};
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
    pub reloader: Arc<Reloader>,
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
        host::raise_limits();
        let count = settings.shards.map_or_else(host::default_shard_count, |count| count.0);
        let tls = settings.tls.load()?;
        let listeners = listener::bind_all(&settings, count)?;
        let endpoints = listeners[0].iter().map(|listener| listener.endpoint).collect();
        let ShardThreads { threads, driver, fallback } = ShardThreads::prepare(&settings, count)?;
        if let Some(cause) = fallback {
            tracing::warn!("running on epoll, because {cause}");
        }
        let mut apps = Apps::new(&settings, count, None);
        let mut timeline = LocalTimeline::new(host::random()? as u64, wall_clock());
        let mut facts = FactsByShard::new(count);
        if let Some(preload) = extensions.preload {
            preload(&apps)?.into_iter().for_each(|fact| facts.add(fact));
        }
        let mut directory = None;
        if let Some(path) = &settings.data_dir {
            let started = Instant::now();
            let files = Box::new(OsFiles::lock(path)?);
            if settings.apps_from.url.is_some() {
                apps.add_dormant(stored_app_ids(&*files, &apps)?, &settings, count);
            }
            directory = Some(Directory::begin_run(
                files,
                settings.journal.sync,
                &apps,
                &mut timeline,
                &mut facts,
            )?);
            let records: usize = facts.by_shard.iter().map(Vec::len).sum();
            tracing::info!(
                "restored {records} records from {} in {:.1?}",
                path.display(),
                started.elapsed()
            );
        }
        timeline.stay_after(facts.newest);
        let mut node = Node::new(count, Timeline::new(&settings, timeline), host::random()? as u64);
        node.tap = extensions.tap;
        node.health.driver = driver;
        node.file_limit = host::file_limit();
        let revision = Arc::new(Revision::new(settings, apps, tls, Arc::new(node)));
        let control = Arc::new(Control::new(count, revision.node.clone())?);
        let directory = directory.map(Arc::new);
        let mut pool = Self {
            endpoints,
            reloader: Arc::new(Reloader::new(revision, control.clone())),
            control,
            directory,
            jobs: Vec::new(),
            threads: Vec::new(),
            link: None,
        };
        pool.spawn(threads, listeners, facts.by_shard, extensions.sole_handler)?;
        watch::start(&pool.reloader)?;
        Ok(pool)
    }

    fn spawn(
        &mut self,
        threads: Vec<ShardThread>,
        listeners: Vec<Vec<Listener>>,
        mut facts: Vec<Vec<Fact>>,
        sole_handler: Option<Handler>,
    ) -> io::Result<()> {
        let count = listeners.len();
        let revision = self.revision();
        let links = mesh::connect(count, revision.settings.ring_capacity.0);
        webhook::start(&revision, &self.reloader.outbound)?;
        let mut ports = Vec::new().into_iter();
        let doorbells = self.control.doorbells.clone();
        let wake = move |shard: ShardId| doorbells[shard.index()].ring();
        if let Some((all, thread)) = store::start_backend(&revision, wake)? {
            ports = all.into_iter();
            self.link = Some(thread);
        }
        let cpus = host::cpus_for(count);
        for (index, ((thread, listeners), links)) in
            threads.into_iter().zip(listeners).zip(links).enumerate()
        {
            let (job_sender, jobs) = bounded(MAX_WAITING_JOBS);
            let setup = ShardSetup {
                shard: ShardId(index as u16),

                revision: revision.clone(),
                control: self.control.clone(),
                links,
                jobs,
                facts: std::mem::take(&mut facts[index]),
                backend: ports.next(),
                sole_handler,
            };
            let cpu = cpus.get(index).copied();
            let assignment =
                Assignment { setup, cpu, listeners, directory: self.directory.clone() };
            self.threads.push(thread.start(assignment)?);
            self.jobs.push(job_sender);
        }
        Ok(())
    }

    pub fn revision(&self) -> Arc<Revision> {
        self.reloader.revision()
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
