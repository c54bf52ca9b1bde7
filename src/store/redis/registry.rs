//! The set of a node's channels in Redis, from which others learn what to sweep if it dies.

use std::cell::RefCell;
use std::time::Duration;

use ahash::AHashMap;
use tokio::sync::Notify;

use super::context::Context;
use super::script::LEASES;

const BATCH: usize = 1024;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Registry {
    /// The labels that have yet to be added (true) or removed.
    unsent: RefCell<AHashMap<String, bool>>,
    changed: Notify,
}

impl Registry {
    pub fn add(&self, label: String) {
        self.unsent.borrow_mut().insert(label, true);
        self.changed.notify_one();
    }

    /// It cancels an addition that is still unsent, so an outage does not make this grow.
    pub fn remove(&self, label: String) {
        let mut unsent = self.unsent.borrow_mut();
        if unsent.remove(&label) != Some(true) {
            unsent.insert(label, false);
            self.changed.notify_one();
        }
    }
}

pub async fn keep(cx: &Context) {
    let set = cx.keys.channels_of_node(&cx.id);
    loop {
        cx.registry.changed.notified().await;
        let changes: Vec<_> = cx.registry.unsent.take().into_iter().collect();
        for batch in changes.chunks(BATCH) {
            let mut call = LEASES.call(1);
            call.arg(&set).arg("register").arg(&cx.id);
            for (label, is_added) in batch {
                call.arg([if *is_added { "+" } else { "-" }, label].concat());
            }
            while cx.on_key::<bool>(&set, call.clone()).await.is_err() {
                tokio::time::sleep(RETRY_PAUSE).await;
            }
        }
    }
}
