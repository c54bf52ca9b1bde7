//! The channels that this node keeps track of, by label.

use std::cell::{Cell, RefCell};
use std::collections::BTreeSet;
use std::rc::Rc;
use std::time::Instant;

use ahash::AHashMap;
use tokio::sync::Semaphore;

use super::state::Tracked;
use crate::broker::Channel;
use crate::store::nats::context::Context;
use crate::store::nats::format::label_of;

/// Each holds a whole history in memory.
const MAX_HISTORY_READS: usize = 8;

pub struct Table {
    by_label: RefCell<AHashMap<Rc<str>, Rc<Tracked>>>,
    /// When each channel that has no task is to be looked at again.
    pub(super) timers: RefCell<BTreeSet<(Instant, Rc<str>)>>,
    /// How many watches may have missed something.
    pub(super) behind: Cell<usize>,
    /// How many channels have a task for their rounds.
    pub(super) served: Cell<usize>,
    pub(super) history_reads: Semaphore,
}

impl Table {
    pub fn new() -> Self {
        Self {
            by_label: RefCell::default(),
            timers: RefCell::default(),
            behind: Cell::new(0),
            served: Cell::new(0),
            history_reads: Semaphore::new(MAX_HISTORY_READS),
        }
    }

    pub fn open(&self, cx: &Context, channel: &Channel) -> Rc<Tracked> {
        let revision = cx.shards.revision();
        let app = &revision.apps[channel.app];
        let label = label_of(app, &channel.name);
        self.find(&label).unwrap_or_else(|| {
            let tracked = Rc::new(Tracked::new(app, channel.clone(), label.into()));
            self.by_label.borrow_mut().insert(tracked.label.clone(), tracked.clone());
            tracked
        })
    }

    pub fn find(&self, label: &str) -> Option<Rc<Tracked>> {
        self.by_label.borrow().get(label).cloned()
    }

    pub fn all(&self) -> Vec<Rc<Tracked>> {
        self.by_label.borrow().values().cloned().collect()
    }

    pub fn is_any_behind(&self) -> bool {
        self.behind.get() > 0
    }

    pub fn is_any_served(&self) -> bool {
        self.served.get() > 0
    }

    pub(super) fn len(&self) -> usize {
        self.by_label.borrow().len()
    }

    pub(super) fn remove(&self, label: &str) {
        self.by_label.borrow_mut().remove(label);
    }
}
