//! Ticks: small messages that each node writes to the stream, and then hears.
//!
//! A tick renews the node's lease and carries its use of the quotas. A node that has heard its own
//! tick has heard every write that was acknowledged before, and knows the leader's time.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::connection::Fault;
use super::context::Context;
use super::format::{NodeId, Subjects, Tick};
use super::jetstream::{Outgoing, Stored};
use crate::broker::{Asker, Report, Stamp, Synced};
use crate::store::cluster::Usages;
use crate::time::wall_clock;

const LIFE: Duration = Duration::from_secs(600);
/// A tick that is stored and not heard in this time was lost on its way back.
const ECHO_TIMEOUT: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(100);
const SYNC_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Ticks {
    begun: Cell<u64>,
    /// The number and the time of the last that this node has heard of its own.
    heard: Cell<(u64, Stamp)>,
    is_resigning: Cell<bool>,
    is_wanted: Notify,
    was_heard: Notify,
}

impl Ticks {
    /// Returns once every write that was acknowledged before the call has been heard. The result is
    /// the time of a tick behind those. All who call together share that tick.
    pub async fn barrier(&self) -> Stamp {
        let number = self.begun.get() + 1;
        self.is_wanted.notify_one();
        self.await_heard(number).await
    }

    /// Lets the others take this node for dead at once.
    pub async fn resign(&self) {
        self.is_resigning.set(true);
        self.barrier().await;
    }

    async fn await_heard(&self, number: u64) -> Stamp {
        while self.heard.get().0 < number {
            self.was_heard.notified().await;
        }
        self.heard.get().1
    }
}

pub async fn keep(cx: Rc<Context>) {
    cx.depth.await_stream().await;
    loop {
        if let Err(fault) = write(&cx).await {
            cx.health.note_fault(&cx, &fault);
            sleep(RETRY_PAUSE).await;
            continue;
        }
        let interval = Usages::interval(&cx.shards.revision());
        _ = timeout(interval, cx.ticks.is_wanted.notified()).await;
    }
}

async fn write(cx: &Context) -> Result<(), Fault> {
    cx.ticks.begun.update(|count| count + 1);
    let tick = Tick {
        number: cx.ticks.begun.get(),
        is_witness: cx.eras.current() > Stamp::ZERO,
        is_last: cx.ticks.is_resigning.get(),
        usage: Usages::own(&cx.shards.revision()),
    };
    let body = serde_json::to_vec(&tick).map_err(Fault::of)?.into();
    let message =
        Outgoing { subject: Subjects::tick(cx.id), body, life: Some(LIFE), is_rollup: false };
    cx.jetstream.write_at_once(&[], &message, None).await?;
    let echo = timeout(ECHO_TIMEOUT, cx.ticks.await_heard(tick.number)).await;
    echo.map(drop).map_err(|_| cx.connection().silence())
}

pub fn hear(cx: &Rc<Context>, node: NodeId, stored: &Stored) {
    let Ok(tick) = serde_json::from_slice::<Tick>(&stored.body) else { return };
    cx.clock.hear_promise(stored.time);
    if node != cx.id {
        return cx.peers.hear(cx, node, tick);
    }
    if tick.number <= cx.ticks.heard.get().0 {
        return;
    }
    cx.ticks.heard.set((tick.number, stored.time));
    cx.ticks.was_heard.notify_waiters();
    // An earlier tick shows that this node is still working through the past.
    if tick.number == cx.ticks.begun.get() {
        let offset = stored.time.0 as i64 - wall_clock().unix_micros as i64;
        cx.shards.revision().node.health.clock_offset.store(offset, Relaxed);
        cx.health.note_renewal();
        cx.peers.review(cx);
    }
}

/// Tells a shard up to which stamp it has been given every event.
pub async fn sync(cx: Rc<Context>, asker: Asker) {
    let synced = match timeout(SYNC_TIMEOUT, cx.ticks.barrier()).await {
        Ok(time) if !cx.channels.is_any_behind() => Synced::Through(time.previous()),
        _ => {
            // A shard asks again as soon as it has its answer.
            sleep(RETRY_PAUSE).await;
            Synced::Unavailable
        }
    };
    cx.report(asker.via, Report::Synced(asker, synced));
}
