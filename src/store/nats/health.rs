//! Whether NATS can be used, and what is said when it cannot.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::connection::Fault;
use super::context::Context;
use crate::broker::RequestError;
use crate::store::cluster::{LONGEST_WAIT, Renewals};

/// The log repeats the same fault only this often.
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Health {
    /// A tick that this node has heard itself renews its lease.
    pub renewals: Cell<Renewals>,
    /// Whether the stream has been checked, and its era is known.
    is_prepared: Cell<bool>,
    is_ready: Cell<bool>,
    down_since: Cell<Option<Instant>>,
    /// The last fault, and when the log told of it.
    fault: RefCell<Option<(String, Instant)>>,
    /// JetStream's own words for its last refusal. Unlike other faults, they may be shown to clients.
    refusal: RefCell<Option<(String, Instant)>>,
    has_risen: Notify,
}

impl Health {
    pub fn is_up(&self) -> bool {
        self.is_prepared.get() && self.renewals.get().is_current()
    }

    pub async fn await_up(&self) {
        while !self.is_up() {
            self.has_risen.notified().await;
        }
    }

    /// Whether a request would only wait in vain.
    pub fn is_long_down(&self) -> bool {
        !self.is_up() && self.down_since.get().is_some_and(|since| since.elapsed() > LONGEST_WAIT)
    }

    pub fn note_renewal(&self) {
        let mut renewals = self.renewals.get();
        renewals.note();
        self.renewals.set(renewals);
        self.has_risen.notify_waiters();
    }

    pub fn set_prepared(&self, is_prepared: bool) {
        self.is_prepared.set(is_prepared);
        self.has_risen.notify_waiters();
    }

    pub fn note_fault(&self, cx: &Context, fault: &Fault) {
        let text = fault.to_string();
        if let Fault::Refused { .. } = fault {
            self.refusal.replace(Some((text.clone(), Instant::now())));
        }
        // Two tasks may each have their own fault, which must not flood the log either.
        let is_due = |(last, at): &(String, Instant)| {
            at.elapsed() > if *last == text { COMPLAINT_INTERVAL } else { COMPLAINT_INTERVAL / 10 }
        };
        if self.fault.borrow().as_ref().is_none_or(is_due) {
            tracing::error!("NATS is not available: {text}");
            self.fault.replace(Some((text, Instant::now())));
        }
        cx.shards.finish_starting();
    }

    /// The error for a request that cannot wait any longer.
    pub fn unavailable(&self) -> RequestError {
        let text = match &*self.refusal.borrow() {
            Some((cause, at)) if at.elapsed() < LONGEST_WAIT => {
                format!("NATS is not available ({cause})")
            }
            _ => "NATS is not available".to_owned(),
        };
        RequestError::Unavailable(text.into())
    }

    /// A node that has been cut off is ready again only when it has caught up.
    pub fn update_readiness(&self, cx: &Context) {
        let is_up = self.is_up();
        self.down_since.update(|since| (!is_up).then(|| since.unwrap_or_else(Instant::now)));
        let is_ready = is_up && (self.is_ready.get() || !cx.channels.is_any_behind());
        self.is_ready.set(is_ready);
        if cx.shards.set_ready(is_ready) && is_ready && !cx.shards.finish_starting() {
            tracing::info!("this node has caught up with NATS");
        }
    }
}
