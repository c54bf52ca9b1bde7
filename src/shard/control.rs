//! What the shards' threads have in common, and what each starts with.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use crossbeam_channel::Receiver;

use super::doorbell::Doorbell;
use super::listener::Listener;
use super::mesh::Link;
use crate::broker::{Fact, Node, Revision, ShardId};
use crate::session::{Context, Handler, Outcome};
use crate::store::cluster::Port;
use crate::store::journal::Directory;
use crate::time::{Moment, Now, wall_clock};

/// Work from another thread.
pub type Job = Box<dyn FnOnce(&mut Context) -> Outcome + Send>;

/// What the shards' drivers have in common.
pub struct Control {
    pub doorbells: Arc<[Doorbell]>,
    pub node: Arc<Node>,
    pub stop_by: OnceLock<Moment>,
    /// Shards that may still have connections, and so still need the others as owners.
    pub undrained: AtomicUsize,
    /// The sockets that are open, and the accepts that may open one.
    descriptors: AtomicUsize,
}

impl Control {
    pub fn new(shard_count: usize, node: Arc<Node>) -> io::Result<Self> {
        Ok(Self {
            doorbells: (0..shard_count).map(|_| Doorbell::new()).collect::<Result<_, _>>()?,
            node,
            stop_by: OnceLock::new(),
            undrained: AtomicUsize::new(shard_count),
            descriptors: AtomicUsize::new(0),
        })
    }

    pub fn now(&self) -> Now {
        Now { moment: self.node.health.moment(), ..wall_clock() }
    }

    pub fn request_stop(&self, timeout: Duration) {
        self.node.health.is_draining.store(true, Ordering::Relaxed);
        self.stop_by.get_or_init(|| self.now().moment + timeout);
        self.doorbells.iter().for_each(Doorbell::ring);
    }

    /// Counts a descriptor for a socket, unless `limit` are taken.
    pub fn reserve_descriptor(&self, limit: usize) -> bool {
        let reserve = |count| (count < limit).then_some(count + 1);
        self.descriptors.fetch_update(Ordering::Relaxed, Ordering::Relaxed, reserve).is_ok()
    }

    pub fn release_descriptor(&self) {
        self.descriptors.fetch_sub(1, Ordering::Relaxed);
    }

    pub fn is_drained(&self) -> bool {
        self.undrained.load(Ordering::Acquire) == 0
    }
}

/// What a shard's driver starts with.
pub struct Assignment {
    pub setup: ShardSetup,
    pub cpu: Option<usize>,
    pub listeners: Vec<Listener>,
    pub directory: Option<Arc<Directory>>,
}

/// What a shard's loop starts with, on any driver.
pub struct ShardSetup {
    pub shard: ShardId,
    pub revision: Arc<Revision>,
    pub control: Arc<Control>,
    pub links: Vec<Link>,
    pub jobs: Receiver<Job>,
    pub facts: Vec<Fact>,
    pub backend: Option<Port>,
    pub sole_handler: Option<Handler>,
}
