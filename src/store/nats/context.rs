//! What all tasks on the backend's thread share.

use std::cell::Cell;
use std::rc::Rc;

use tokio::sync::Notify;

use super::channel::Table;
use super::clock::Clock;
use super::connection::Connection;
use super::era::Eras;
use super::format::{NodeId, Subjects};
use super::health::Health;
use super::jetstream::JetStream;
use super::peers::Peers;
use super::scans::Scans;
use super::stream::Depth;
use super::ticks::Ticks;
use crate::abort::AbortOnPanic;
use crate::broker::{Channel, Report, ShardId};
use crate::config::NatsUrl;
use crate::store::cluster::Shards;

pub struct Context {
    pub url: NatsUrl,
    pub shards: Shards,
    /// This node's name in NATS, for as long as the process runs.
    pub id: NodeId,
    pub subjects: Subjects,
    pub jetstream: JetStream,
    pub channels: Table,
    pub clock: Clock,
    pub depth: Depth,
    pub eras: Eras,
    pub health: Health,
    pub peers: Peers,
    pub scans: Scans,
    pub ticks: Ticks,
    /// The sequence up to which the stream has been heard. It never lies inside a batch.
    pub heard_through: Cell<u64>,
    ids_made: Cell<u64>,
    has_reports: Notify,
}

impl Context {
    pub fn new(url: NatsUrl, shards: Shards) -> Self {
        let id = NodeId(shards.revision().node.scatter(b"node"));
        let subjects = Subjects::new(&url.prefix);
        Self {
            jetstream: JetStream::new(Connection::new(id), subjects.clone()),
            url,
            shards,
            id,
            subjects,
            channels: Table::new(),
            clock: Clock::default(),
            depth: Depth::default(),
            eras: Eras::default(),
            health: Health::default(),
            peers: Peers::default(),
            scans: Scans::default(),
            ticks: Ticks::default(),
            heard_through: Cell::new(0),
            ids_made: Cell::new(0),
            has_reports: Notify::new(),
        }
    }

    pub fn connection(&self) -> &Connection {
        &self.jetstream.connection
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + 'static) {
        // The wrapper would otherwise hold two copies of the task.
        let task = Box::pin(task);
        // A task is dropped as its panic unwinds, and Tokio would otherwise carry on without it.
        tokio::task::spawn_local(async {
            let _guard = AbortOnPanic;
            task.await
        });
    }

    /// Returns a number that no other write of any node has.
    pub fn new_write_id(&self) -> u64 {
        self.ids_made.update(|count| count + 1);
        self.id.0.wrapping_add(self.ids_made.get())
    }

    pub fn report(&self, shard: ShardId, report: Report) {
        self.shards.report(shard, report);
        self.has_reports.notify_one();
    }

    pub fn tell_owner(&self, channel: &Channel, report: Report) {
        self.shards.tell_owner(channel, report);
        self.has_reports.notify_one();
    }

    /// This runs after the tasks that were ready, so their reports share one wake-up.
    pub async fn wake_shards(self: Rc<Self>) {
        loop {
            self.has_reports.notified().await;
            self.shards.wake();
        }
    }
}
