//! A node's lease, on which its members hang, and what nodes tell each other as they renew it.

use std::collections::{BTreeMap, HashMap};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use futures_util::stream::{FuturesUnordered, StreamExt};
use redis::cmd;

use super::Error;
use super::call::Scripts;
use super::keys::Keys;
use super::script::WATCHED_TTL;
use crate::broker::Share;
use crate::time::wall_clock;

const LEASE: Duration = Duration::from_secs(10);
const RENEWAL: Duration = Duration::from_secs(1);
/// For a node whose apps have quotas or rates.
const EAGER_RENEWAL: Duration = Duration::from_millis(20);
const SWEPT_AT_ONCE: usize = 256;

/// By app id.
type Shares = BTreeMap<String, Share>;

pub struct Lease {
    scripts: Scripts,
    since: Instant,
    /// What this node was called in earlier sessions.
    pub former_ids: Vec<Rc<str>>,
    /// What each other node had used when it was last heard of.
    others: HashMap<String, Shares>,
    being_swept: Vec<Rc<str>>,
}

impl Lease {
    pub async fn take(scripts: Scripts) -> Result<Self, Error> {
        let mut lease = Self {
            scripts,
            since: Instant::now(),
            former_ids: Vec::new(),
            others: HashMap::new(),
            being_swept: Vec::new(),
        };
        lease.renew().await?;
        Ok(lease)
    }

    /// Only ends with a fault.
    pub async fn keep(mut self) -> Result<(), Error> {
        let mut sweeps = FuturesUnordered::new();
        let mut next_check = Instant::now();
        loop {
            let is_eager = self
                .scripts
                .node
                .revision()
                .apps
                .iter()
                .any(|app| app.settings.has_shared_limits());
            tokio::select! {
                () = tokio::time::sleep(if is_eager { EAGER_RENEWAL } else { RENEWAL }) => {}
                Some(swept) = sweeps.next() => {
                    let id: Rc<str> = Result::<_, Error>::map_err(swept, |fault| format!("while sweeping: {fault}"))?;
                    self.being_swept.retain(|other| *other != id);
                }
            }
            let (was_alive, lapsed) = self.renew().await?;
            if !was_alive {
                return Err("this node's lease was lost".into());
            }
            // After an outage every lease has lapsed, and the others need time to come back.
            let may_sweep_others = self.since.elapsed() > LEASE;
            for id in
                lapsed.into_iter().filter(|_| may_sweep_others).chain(self.former_ids.drain(..))
            {
                if !self.being_swept.contains(&id) {
                    self.being_swept.push(id.clone());
                    let scripts = Scripts { id, ..self.scripts.clone() };
                    sweeps.push(async move { sweep(&scripts, true).await.map(|()| scripts.id) });
                }
            }
            if next_check <= Instant::now() {
                next_check = Instant::now() + RENEWAL;
                let set = self.scripts.node.keys.channels_of_node(&self.scripts.id);
                cmd("EXPIRE")
                    .arg(&set)
                    .arg(WATCHED_TTL.as_secs())
                    .exec_async(&mut self.scripts.servers.connection_for(&set))
                    .await?;
                self.scripts.servers.check().await?;
            }
        }
    }

    /// Returns whether the lease was still running, and the nodes whose leases are not.
    async fn renew(&mut self) -> Result<(bool, Vec<Rc<str>>), Error> {
        let Scripts { node, servers, id } = &self.scripts;
        let revision = self.scripts.node.revision();
        let own: Shares = revision
            .apps
            .iter()
            .map(|app| (app.settings.id().to_owned(), app.usage.share()))
            .collect();
        let key = node.keys.leases();
        let mut call = cmd("EVALSHA");
        call.arg(&servers.lease_script)
            .arg(1)
            .arg(&key)
            .arg(&**id)
            .arg(LEASE.as_micros() as u64)
            .arg(serde_json::to_string(&own)?);
        let (now, was_alive, entries): (u64, bool, HashMap<String, String>) =
            call.query_async(&mut servers.connection_for(&key)).await?;
        revision
            .node
            .health
            .clock_offset
            .store(now as i64 - wall_clock().unix_micros as i64, Relaxed);

        let mut lapsed = Vec::new();
        let mut others = HashMap::new();
        for (other, entry) in entries.into_iter().filter(|(other, _)| **other != **id) {
            let (end, json) = entry.split_once(' ').unwrap_or_default();
            if end.parse().is_ok_and(|end: u64| end > now) {
                others.insert(other, serde_json::from_str::<Shares>(json).unwrap_or_default());
            } else {
                lapsed.push(other.into());
            }
        }
        for app in revision.apps.iter() {
            let id = app.settings.id();
            let news = others.iter().filter_map(|(other, shares)| {
                Some((self.others.get(other).and_then(|old| old.get(id)), shares.get(id)?))
            });
            app.usage.absorb(news, revision.node.health.moment());
        }
        self.others = others;
        Ok((was_alive, lapsed))
    }
}

/// Takes the caller's node out of every channel. Any number of nodes may do so at once: only the
/// first to reach a channel finds anything to announce.
pub async fn sweep(scripts: &Scripts, awaits_grace: bool) -> Result<(), Error> {
    let Scripts { node, servers, id } = scripts;
    let revision = scripts.node.revision();
    let set = node.keys.channels_of_node(id);
    let leases = node.keys.leases();
    let labels: Vec<String> =
        cmd("SMEMBERS").arg(&set).query_async(&mut servers.connection_for(&set)).await?;
    let mut channels: Vec<_> =
        labels.iter().filter_map(|label| Keys::channel_of(label, &revision)).collect();
    // The second round sends the webhooks whose grace period the first began.
    for is_first in [true, false] {
        let mut again = Vec::new();
        let mut wait = Duration::ZERO;
        for some in channels.chunks(SWEPT_AT_ONCE) {
            let calls = some
                .iter()
                .map(|channel| scripts.run(channel, scripts.call("unwatch", channel, None::<u8>)));
            for (channel, reply) in some.iter().zip(try_join_all(calls).await?) {
                wait = wait.max(reply.tidy_in.unwrap_or_default());
                again.extend(reply.tidy_in.map(|_| channel.clone()));
            }
        }
        if is_first && !again.is_empty() {
            if !awaits_grace {
                // Another node finishes the job.
                return Ok(cmd("HSET")
                    .arg(&leases)
                    .arg(&**id)
                    .arg("0 {}")
                    .exec_async(&mut servers.connection_for(&leases))
                    .await?);
            }
            tokio::time::sleep(wait + Duration::from_millis(100)).await;
        }
        channels = again;
    }
    cmd("DEL").arg(&set).exec_async(&mut servers.connection_for(&set)).await?;
    Ok(cmd("HDEL").arg(&leases).arg(&**id).exec_async(&mut servers.connection_for(&leases)).await?)
}
