//! Redis as the backend of several nodes, on a thread of its own.
//!
//! An announcement is a hint and the log is the truth: each names the event before it, and a node
//! that misses one reads the log. Any trouble ends the session, and the next starts afresh.

mod call;
mod connected;
mod keys;
mod lease;
mod script;
mod servers;
mod survey;
mod watch;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, mpsc};
use std::thread;
use std::thread::JoinHandle;
use std::time::Duration;

use crossbeam_channel::{Receiver, Sender, TrySendError};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use crate::abort::AbortOnPanic;
use crate::broker::{Command, Report, RequestError, Revision, ShardId, Synced};
use crate::config::RedisUrl;
use connected::Connected;
use keys::Keys;
use servers::Servers;
use watch::Watches;

/// For each shard. Beyond this the link stops reading from Redis.
const MAX_WAITING_REPORTS: usize = 4096;
const RECONNECT_PAUSE: Duration = Duration::from_millis(250);

type Error = Box<dyn std::error::Error>;

/// A shard's end of the link. Commands are bounded by the owners, which count their unanswered.
pub struct Port {
    pub commands: UnboundedSender<Vec<Command>>,
    pub reports: Receiver<Report>,
}

/// Returns after the first attempt to connect, whatever came of it. The thread says goodbye and
/// ends when the ports are dropped.
pub fn start(
    url: RedisUrl,
    revision: Arc<Revision>,
    wake: impl Fn(ShardId) + Send + 'static,
) -> std::io::Result<(Vec<Port>, JoinHandle<()>)> {
    let (commands, inbox) = unbounded_channel();
    let (senders, ports) = (0..revision.node.shard_count)
        .map(|_| crossbeam_channel::bounded(MAX_WAITING_REPORTS))
        .map(|(sender, reports)| (sender, Port { commands: commands.clone(), reports }))
        .unzip();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (tried, first_attempt) = mpsc::channel::<()>();
    let thread = thread::Builder::new().name("redis".into()).spawn(move || {
        let _guard = AbortOnPanic;
        let keys = Keys::new(&url);
        let node = Rc::new(ThisNode {
            revision: RefCell::new(revision),
            keys,
            senders,
            unwoken: RefCell::default(),
            wake: Box::new(wake),
            sessions: Cell::new(0),
        });
        runtime.block_on(run(&url, &node, inbox, tried));
    })?;
    _ = first_attempt.recv();
    Ok((ports, thread))
}

/// What outlasts a session.
struct ThisNode {
    revision: RefCell<Arc<Revision>>,
    keys: Keys,
    senders: Vec<Sender<Report>>,
    unwoken: RefCell<Vec<ShardId>>,
    wake: Box<dyn Fn(ShardId)>,
    sessions: Cell<u64>,
}

impl ThisNode {
    fn revision(&self) -> Arc<Revision> {
        let mut revision = self.revision.borrow_mut();
        *revision = revision.latest();
        revision.clone()
    }

    fn report(&self, shard: ShardId, report: Report) {
        if let Err(TrySendError::Full(report)) = self.senders[shard.index()].try_send(report) {
            self.wake_shards();
            (self.wake)(shard);
            _ = self.senders[shard.index()].send(report);
        }
        let mut unwoken = self.unwoken.borrow_mut();
        if !unwoken.contains(&shard) {
            unwoken.push(shard);
        }
    }

    fn wake_shards(&self) {
        self.unwoken.borrow_mut().drain(..).for_each(&self.wake);
    }

    fn refuse(&self, command: &Command) {
        match *command {
            Command::Ask(asker, _) | Command::Survey(asker, _) => {
                self.report(asker.via, Report::Answer(asker, Err(unavailable())))
            }
            Command::Sync(asker) => {
                self.report(asker.via, Report::Synced(asker, Synced::Unavailable))
            }
            _ => {}
        }
    }
}

fn unavailable() -> RequestError {
    RequestError::Unavailable("Redis is not available".into())
}

async fn run(
    url: &RedisUrl,
    node: &Rc<ThisNode>,
    mut inbox: UnboundedReceiver<Vec<Command>>,
    tried: mpsc::Sender<()>,
) {
    let mut watches = Watches::default();
    let mut tried = Some(tried);
    let mut seeds = url.seeds.clone();
    let mut last_fault = String::new();
    let mut former_ids = Vec::new();
    loop {
        let connect = async {
            tokio::time::sleep(if tried.is_some() { Duration::ZERO } else { RECONNECT_PAUSE })
                .await;
            Servers::connect(url, &mut seeds).await
        };
        let Some(connected) = while_disconnected(node, &mut watches, &mut inbox, connect).await
        else {
            return;
        };
        let fault = match connected {
            Ok((servers, pushes)) => {
                let connected = Connected::new(node, servers, &mut watches);
                let Err(fault) =
                    connected.run(&mut inbox, pushes, &mut former_ids, &mut tried).await
                else {
                    return;
                };
                fault
            }
            Err(fault) => fault,
        };
        let was_up = node.revision().node.health.is_backend_up.swap(false, Relaxed);
        if std::mem::replace(&mut last_fault, fault.to_string()) != last_fault || was_up {
            tracing::error!("Redis is not available, so publishes are refused: {fault}");
        }
        tried = None;
    }
}

/// Refuses requests at once, and notes what to restore. `None` if the shards have stopped.
async fn while_disconnected<T>(
    node: &ThisNode,
    watches: &mut Watches,
    inbox: &mut UnboundedReceiver<Vec<Command>>,
    until: impl Future<Output = T>,
) -> Option<T> {
    let mut until = std::pin::pin!(until);
    let mut syncs = Vec::new();
    // A shard asks again as soon as it has its answer, so these are answered at a slow pace.
    let mut pace = tokio::time::interval(Duration::from_millis(100));
    loop {
        node.wake_shards();
        tokio::select! {
            result = &mut until => {
                syncs.iter().for_each(|sync| node.refuse(sync));
                return Some(result);
            }
            _ = pace.tick() => syncs.drain(..).for_each(|sync| node.refuse(&sync)),
            commands = inbox.recv() => for command in commands? {
                match command {
                    Command::Sync(_) => syncs.push(command),
                    Command::Ask(..) | Command::Survey(..) => node.refuse(&command),
                    _ => _ = watches.note(&command),
                }
            }
        }
    }
}
