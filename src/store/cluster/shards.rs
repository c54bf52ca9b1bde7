//! The backend's thread, and its way to the shards.

use std::cell::RefCell;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, TrySendError};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::abort::AbortOnPanic;
use crate::broker::{Answer, Asker, Channel, Command, Report, Revision, ShardId};

/// For each shard. Beyond this the backend's thread waits, and so stops reading.
const MAX_WAITING_REPORTS: usize = 4096;
/// A node starts after this time even if it does not know yet whether its backend works.
const LONGEST_START: Duration = Duration::from_secs(8);

/// A shard's end. Commands are bounded by the owners, which count their unanswered.
pub struct Port {
    pub commands: UnboundedSender<Vec<Command>>,
    pub reports: Receiver<Report>,
}

/// It ends when the shards have stopped.
pub type Inbox = UnboundedReceiver<Vec<Command>>;

/// The backend's end.
pub struct Shards {
    revision: RefCell<Arc<Revision>>,
    senders: Vec<Sender<Report>>,
    unwoken: RefCell<Vec<ShardId>>,
    wake: Box<dyn Fn(ShardId)>,
    /// Dropping this lets [`start`] return.
    starting: RefCell<Option<mpsc::Sender<()>>>,
}

/// Runs a backend on a thread of its own. Returns once that is ready or has met a fault.
pub fn start(
    name: &str,
    revision: Arc<Revision>,
    wake: impl Fn(ShardId) + Send + 'static,
    backend: impl AsyncFnOnce(Shards, Inbox) + Send + 'static,
) -> std::io::Result<(Vec<Port>, JoinHandle<()>)> {
    let (commands, inbox) = unbounded_channel();
    let (senders, ports) = (0..revision.node.shard_count)
        .map(|_| crossbeam_channel::bounded(MAX_WAITING_REPORTS))
        .map(|(sender, reports)| (sender, Port { commands: commands.clone(), reports }))
        .unzip();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (starting, started) = mpsc::channel();
    let thread = thread::Builder::new().name(name.into()).spawn(move || {
        let _guard = AbortOnPanic;
        let shards = Shards {
            revision: RefCell::new(revision),
            senders,
            unwoken: RefCell::default(),
            wake: Box::new(wake),
            starting: RefCell::new(Some(starting)),
        };
        runtime.block_on(backend(shards, inbox));
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
    })?;
    _ = started.recv_timeout(LONGEST_START);
    Ok((ports, thread))
}

impl Shards {
    pub fn revision(&self) -> Arc<Revision> {
        let mut revision = self.revision.borrow_mut();
        *revision = revision.latest();
        revision.clone()
    }

    pub fn answer(&self, asker: Asker, answer: Answer) {
        self.report(asker.via, Report::Answer(asker, answer));
    }

    pub fn tell_owner(&self, channel: &Channel, report: Report) {
        self.report(channel.owner(self.senders.len()), report);
    }

    /// The shard sees it after the next [`Self::wake`].
    pub fn report(&self, shard: ShardId, report: Report) {
        if let Err(TrySendError::Full(report)) = self.senders[shard.index()].try_send(report) {
            self.wake();
            (self.wake)(shard);
            _ = self.senders[shard.index()].send(report);
        }
        let mut unwoken = self.unwoken.borrow_mut();
        if !unwoken.contains(&shard) {
            unwoken.push(shard);
        }
    }

    pub fn wake(&self) {
        self.unwoken.borrow_mut().drain(..).for_each(&self.wake);
    }

    /// Sets what `/ready` says. Returns whether that has changed.
    pub fn set_ready(&self, is_ready: bool) -> bool {
        self.revision().node.health.is_backend_up.swap(is_ready, Relaxed) != is_ready
    }

    /// Lets the node start. Returns false if it has started already.
    pub fn finish_starting(&self) -> bool {
        self.starting.take().is_some()
    }
}
