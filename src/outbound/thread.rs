//! The one thread on which a server makes all of its requests, within one budget of descriptors.

use std::rc::Rc;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Mutex};
use std::{io, thread};

use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio::task::{LocalSet, spawn_local};

use super::client::{Call, Fetched};
use super::pool::ConnectionPool;
use crate::abort::AbortOnPanic;

/// Names are looked up with the system's resolver, which blocks one of this many threads.
const LOOKUP_THREADS: usize = 16;

/// There is at most one job for each key set, one for the list of apps and one for all webhooks.
type Job = Box<dyn FnOnce(Rc<ConnectionPool>) + Send>;

/// The thread starts with its first job. It ends when this has been dropped and its tasks are done.
pub struct Outbound {
    connections: usize,
    jobs: Mutex<Option<UnboundedSender<Job>>>,
}

impl Outbound {
    pub fn new(connections: usize) -> Self {
        Self { connections, jobs: Mutex::new(None) }
    }

    /// Starts a call, and has `done` called with what came of it.
    pub fn start(
        &self,
        call: Call,
        is_slow: Arc<AtomicBool>,
        done: impl FnOnce(Result<Fetched, String>) + Send + 'static,
    ) -> io::Result<()> {
        self.spawn(async move |pool| done(call.run(&pool, &is_slow).await))
    }

    /// Blocks until the call has ended.
    pub fn call(&self, call: Call) -> Result<Fetched, String> {
        let (sender, outcome) = crossbeam_channel::bounded(1);
        let done = move |result| _ = sender.send(result);
        self.start(call, Arc::default(), done).map_err(|error| error.to_string())?;
        outcome.recv().map_err(|error| error.to_string())?
    }

    pub(super) fn spawn(
        &self,
        task: impl AsyncFnOnce(Rc<ConnectionPool>) + Send + 'static,
    ) -> io::Result<()> {
        let job = move |pool| {
            spawn_local(async {
                // A panic in a task would otherwise end only that task, in silence.
                let guard = AbortOnPanic;
                task(pool).await;
                drop(guard);
            });
        };
        let mut jobs = self.jobs.lock().expect("a panic aborts the process");
        let sender = match &mut *jobs {
            Some(sender) => sender,
            None => jobs.insert(start_thread(self.connections)?),
        };
        sender.send(Box::new(job)).map_err(|_| io::Error::other("the outbound thread has ended"))
    }
}

fn start_thread(connections: usize) -> io::Result<UnboundedSender<Job>> {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .max_blocking_threads(LOOKUP_THREADS)
        .enable_all()
        .build()?;
    let (sender, mut jobs) = unbounded_channel::<Job>();
    thread::Builder::new().name("outbound".into()).spawn(move || {
        let _guard = AbortOnPanic;
        let pool = Rc::new(ConnectionPool::new(connections));
        let tasks = LocalSet::new();
        tasks.block_on(&runtime, async {
            while let Some(job) = jobs.recv().await {
                job(pool.clone());
            }
        });
        runtime.block_on(tasks);
    })?;
    Ok(sender)
}
