//! NATS JetStream as the backend of several nodes, on a thread of its own.
//!
//! Everything is in one stream, and every node hears all of it in order. To change a channel, a
//! node applies the rules to the channel's last record, and writes the next one on the condition
//! that the last is still the last. `docs/nats.md` gives the reasons and the format.

mod channel;
mod clock;
mod commands;
mod connection;
mod context;
mod era;
mod format;
mod health;
mod jetstream;
mod listener;
mod peers;
mod scans;
mod stream;
mod ticks;

use std::rc::Rc;
use std::time::Duration;

use tokio::task::LocalSet;
use tokio::task::coop::unconstrained;
use tokio::time::{sleep, timeout};

use super::cluster::{FAREWELL, Inbox, Shards};
use crate::config::NatsUrl;
use context::Context;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_millis(50);
const RECONNECT_PAUSE: Duration = Duration::from_millis(500);

pub async fn run(url: NatsUrl, shards: Shards, mut inbox: Inbox) {
    let cx = Rc::new(Context::new(url, shards));
    let tasks = LocalSet::new();
    let serve = async {
        cx.spawn(connect(cx.clone()));
        cx.spawn(keep_house(cx.clone()));
        cx.spawn(cx.clone().wake_shards());
        while let Some(batch) = inbox.recv().await {
            batch.into_iter().for_each(|command| commands::handle(&cx, command));
        }
        _ = timeout(FAREWELL, leave(&cx)).await;
    };
    tasks.run_until(serve).await
}

/// The client reconnects by itself once it has been connected.
async fn connect(cx: Rc<Context>) {
    let subject = cx.subjects.all_live();
    let (replies, live) = loop {
        match cx.connection().open(&cx.url, subject.clone()).await {
            Ok(subscriptions) => break subscriptions,
            Err(fault) => cx.health.note_fault(&cx, &fault),
        }
        sleep(RECONNECT_PAUSE).await;
    };
    // The client reads all that the socket has in one turn, and drops what these two leave queued.
    let owner = cx.clone();
    cx.spawn(unconstrained(async move { owner.connection().route_replies(replies).await }));
    cx.spawn(unconstrained(listener::listen(cx.clone(), live)));
    cx.spawn(stream::keep(cx.clone()));
    cx.spawn(ticks::keep(cx.clone()));
    cx.spawn(scans::sweep_dead_nodes(cx.clone()));
    cx.spawn(scans::count_properties(cx.clone()));
}

async fn keep_house(cx: Rc<Context>) {
    loop {
        cx.health.update_readiness(&cx);
        channel::attend_due(&cx);
        sleep(HOUSEKEEPING_INTERVAL).await;
    }
}

/// Leaves every room, and then tells the others that this node has gone.
async fn leave(cx: &Rc<Context>) {
    if !cx.health.is_up() {
        return;
    }
    for tracked in cx.channels.all() {
        channel::unwatch(cx, &tracked);
    }
    while cx.channels.is_any_served() {
        sleep(HOUSEKEEPING_INTERVAL / 5).await;
    }
    cx.ticks.resign().await;
}
