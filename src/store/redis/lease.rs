//! A node's lease, on which its members hang, and the sweep of a node whose lease has lapsed.

use std::collections::{BTreeSet, HashMap};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::{FromRedisValue, cmd};

use super::call::Work;
use super::context::Context;
use super::keys::Keys;
use super::script::LEASES;
use crate::store::cluster::{Error, Renewals, Usages};
use crate::time::wall_clock;

const RETRY_PAUSE: Duration = Duration::from_millis(25);
const SWEPT_AT_ONCE: usize = 256;
/// A swept node stays in the table this long, so that every other node gets to see it.
const SHOWN_FOR: Duration = Duration::from_secs(2);
/// The entry of a node that has said goodbye.
const RESIGNED: &str = "0 {}";

struct Lease<'a> {
    cx: &'a Context,
    usages: Usages,
    renewals: Renewals,
}

/// Renews the lease and sweeps dead nodes, for ever.
pub async fn keep(cx: &Context) {
    let mut lease = Lease { cx, usages: Usages::default(), renewals: Renewals::default() };
    let mut being_swept = BTreeSet::new();
    let mut sweeps = FuturesUnordered::new();
    loop {
        let renewal = lease.renew().await;
        let pause =
            if renewal.is_ok() { Usages::interval(&cx.shards.revision()) } else { RETRY_PAUSE };
        for id in renewal.unwrap_or_default() {
            if being_swept.insert(id.clone()) {
                sweeps.push(async move { (sweep(cx, &id).await, id) });
            }
        }
        let run_sweeps = async {
            while let Some((result, id)) = sweeps.next().await {
                if let Err(error) = result {
                    tracing::debug!("the sweep of node {id} will be repeated: {error}");
                }
                being_swept.remove(&id);
            }
            std::future::pending::<()>().await
        };
        _ = tokio::time::timeout(pause, run_sweeps).await;
    }
}

/// Leaves an entry that any node may sweep at once.
pub async fn resign(cx: &Context) {
    _ = on_table::<bool>(cx, "resign", &cx.id, "").await;
}

async fn on_table<T: FromRedisValue>(
    cx: &Context,
    operation: &str,
    node: &str,
    argument: &str,
) -> Result<T, Error> {
    let key = cx.keys.leases();
    let mut call = LEASES.call(1);
    call.arg(&key).arg(operation).arg(node).arg(argument);
    cx.on_key(&key, call).await
}

impl Lease<'_> {
    /// Returns the nodes that are to be swept.
    async fn renew(&mut self) -> Result<Vec<String>, Error> {
        let cx = self.cx;
        let revision = cx.shards.revision();
        let usage = serde_json::to_string(&Usages::own(&revision))?;
        let (now, is_held, is_unbroken, mut entries): (u64, bool, bool, HashMap<String, String>) =
            on_table(cx, "renew", &cx.id, &usage).await?;
        let offset = now as i64 - wall_clock().unix_micros as i64;
        revision.node.health.clock_offset.store(offset, Relaxed);
        // While this node is being swept, whatever it put back might be taken out again.
        if is_held && !is_unbroken && self.renewals.has_begun() {
            cx.reenter();
        }
        self.renewals.note();

        entries.remove(&cx.id);
        let mut living = HashMap::new();
        let mut lapsed = BTreeSet::new();
        for (id, entry) in &entries {
            let (end, json) = entry.split_once(' ').unwrap_or_default();
            if end.parse().is_ok_and(|end: u64| end > now) {
                living.insert(id.clone(), serde_json::from_str(json).unwrap_or_default());
            } else {
                lapsed.insert(id.clone());
            }
        }
        let is_dead = |id: &&String| entries[*id] == RESIGNED || self.renewals.may_judge_others();
        // A node that does not know the apps yet would pass over their channels.
        let may_sweep = !revision.settings.awaits_apps();
        let dead = lapsed.iter().filter(|id| may_sweep && is_dead(id)).cloned().collect();
        let has_company = entries.values().any(|entry| !entry.starts_with("0 "));
        cx.peers.borrow_mut().update(living.keys().cloned().collect(), lapsed, has_company);
        self.usages.absorb(living, &revision);
        Ok(dead)
    }
}

/// Takes a node out of all its channels, unless it has come back or another node is sweeping it.
async fn sweep(cx: &Context, id: &str) -> Result<(), Error> {
    let set = cx.keys.channels_of_node(id);
    let mut cursor = 0u64;
    let mut is_complete = true;
    loop {
        if !on_table::<bool>(cx, "claim", id, &cx.id).await? {
            return Ok(());
        }
        let mut scan = cmd("SSCAN");
        scan.arg(&set).arg(cursor).arg("COUNT").arg(SWEPT_AT_ONCE);
        let (next, labels): (u64, Vec<String>) = cx.on_key(&set, scan).await?;
        let revision = cx.shards.revision();
        let remove = async |label: &String| match Keys::channel_of(label, &revision) {
            Some(channel) => cx.on_channel(Work::RemoveNode(channel, id.to_owned())).await.is_ok(),
            None => true,
        };
        let results = join_all(labels.iter().map(remove)).await;
        let done: Vec<_> = labels
            .iter()
            .zip(results)
            .filter(|(_, is_done)| *is_done)
            .map(|(label, _)| label)
            .collect();
        is_complete &= done.len() == labels.len();
        if !done.is_empty() {
            cx.on_key::<usize>(&set, cmd("SREM").arg(&set).arg(done).clone()).await?;
        }
        cursor = next;
        if cursor == 0 {
            break;
        }
    }
    // The channels of a slot that is away are left for the next sweep.
    if !is_complete {
        return on_table::<bool>(cx, "release", id, &cx.id).await.map(drop);
    }
    tokio::time::sleep(SHOWN_FOR).await;
    on_table::<bool>(cx, "remove", id, &cx.id).await.map(drop)
}
