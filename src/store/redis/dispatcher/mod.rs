//! Sends the work of each slot to its master, and reports what comes back.

mod commands;
mod receive;
mod routes;
mod send;
mod sync;
mod tick;

use std::collections::BTreeSet;
use std::future::poll_fn;
use std::task::Poll;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use futures_util::StreamExt;
use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use redis::Value;
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::{Interval, MissedTickBehavior};

use super::context::{Context, Errand};
use super::keys;
use super::server::Connected;
use super::slot::Slot;
use super::socket::CLOSED;
use crate::broker::{Channel, Command};
use crate::config::RedisUrl;
use crate::store::cluster::{Error, Inbox};
use routes::Server;
use sync::Syncs;

/// A longer time between two steps means that the process was paused.
const LONGEST_STEP: Duration = Duration::from_secs(2);
const TICK: Duration = Duration::from_millis(50);
/// The most replies and announcements of one server that are handled before anything is sent.
const VALUES_AT_ONCE: usize = 64;

pub struct Dispatcher<'a> {
    cx: &'a Context,
    url: &'a RedisUrl,
    errands: UnboundedReceiver<Errand>,
    /// The URL's servers come first, unless they are sentinels.
    servers: Vec<Server>,
    last_heard: usize,
    /// The term of the URL's server that was chosen last, outside a cluster.
    chosen_term: Option<String>,
    connecting: FuturesUnordered<LocalBoxFuture<'a, (usize, Result<Connected, Error>)>>,
    /// There is one, until a cluster has been found.
    slots: Vec<Slot>,
    /// The slots that have work or trouble, or a watch that is behind, and some that had.
    busy: BTreeSet<usize>,
    /// Of all slots, as far as this node has seen.
    retained_bytes: usize,
    syncs: Syncs,
    surveys: FuturesUnordered<LocalBoxFuture<'a, ()>>,
    tidy_at: AHashMap<Channel, Instant>,
    to_refresh: Vec<Channel>,
    ticker: Interval,
    ticks: usize,
    stepped_at: Instant,
    /// While slots are moving, the servers are asked about them more often.
    moved_at: Option<Instant>,
    is_catching_up: bool,
    /// When the log last told of a refusal or a failed call.
    complained_at: Option<Instant>,
}

impl<'a> Dispatcher<'a> {
    pub fn new(cx: &'a Context, url: &'a RedisUrl, errands: UnboundedReceiver<Errand>) -> Self {
        let mut ticker = tokio::time::interval(TICK);
        ticker.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let seeds = url.seeds.iter().filter(|_| url.master.is_none());
        let mut dispatcher = Self {
            cx,
            url,
            errands,
            servers: seeds.map(|seed| Server::new(seed.addr().clone().into(), true)).collect(),
            last_heard: 0,
            chosen_term: None,
            connecting: FuturesUnordered::new(),
            slots: vec![Slot::new()],
            busy: BTreeSet::new(),
            retained_bytes: 0,
            syncs: Syncs::default(),
            surveys: FuturesUnordered::new(),
            tidy_at: AHashMap::new(),
            to_refresh: Vec::new(),
            ticker,
            ticks: 0,
            stepped_at: Instant::now(),
            moved_at: None,
            is_catching_up: true,
            complained_at: None,
        };
        dispatcher.block(0, None);
        dispatcher
    }

    /// Returns when the shards have stopped.
    pub async fn serve(&mut self, mut inbox: Inbox) {
        while self.step(inbox.recv()).await {}
    }

    /// Leaves every room, and returns once Redis has confirmed that or is found to be away.
    pub async fn leave(&mut self) {
        for channel in self.slots.iter().flat_map(Slot::channels).collect::<Vec<_>>() {
            self.handle_command(Command::Unwatch(channel));
        }
        loop {
            self.send();
            let mut links = self.servers.iter().filter_map(|server| server.link.as_ref());
            if links.all(|link| link.is_idle()) && self.errands.is_empty() {
                return;
            }
            self.step(std::future::pending()).await;
        }
    }

    /// Sends what can be sent, and handles the next thing that happens. Returns false once the
    /// commands have ended.
    async fn step(&mut self, commands: impl Future<Output = Option<Vec<Command>>>) -> bool {
        if std::mem::replace(&mut self.stepped_at, Instant::now()).elapsed() > LONGEST_STEP {
            self.cx.peers.borrow_mut().woke_at = Some(self.stepped_at);
        }
        // The end of a failover lets the waiting work go, which must not reach the former master.
        if self.cx.sentinels.has_news() {
            self.follow_sentinels();
        }
        self.send();
        self.cx.shards.wake();
        tokio::select! {
            commands = commands => match commands {
                Some(commands) => commands.into_iter().for_each(|command| self.handle_command(command)),
                None => return false,
            },
            (server, value) = next_value(&mut self.servers, self.last_heard + 1) => self.handle_values(server, value),
            Some(errand) = self.errands.recv() => self.handle_errand(errand),
            Some((server, result)) = self.connecting.next() => self.finish_connecting(server, result),
            Some(()) = self.surveys.next() => {}
            () = self.cx.sentinels.changed.notified() => {}
            _ = self.ticker.tick() => self.tick(),
        }
        true
    }

    fn handle_values(&mut self, server: usize, first: Option<Value>) {
        self.last_heard = server;
        let mut result = first.ok_or(CLOSED.into()).and_then(|value| self.receive(server, value));
        for _ in 1..VALUES_AT_ONCE {
            let link = self.servers[server].link.as_mut().filter(|_| result.is_ok());
            let Some(value) = link.and_then(|link| link.socket.take_value()) else { break };
            result = self.receive(server, value);
        }
        if let Err(fault) = result {
            self.disconnect(server, Some(fault));
        }
    }

    fn slot_of_key(&self, key: &str) -> usize {
        if self.slots.len() == 1 { 0 } else { keys::slot_of(key) }
    }

    fn slot_of(&self, channel: &Channel) -> usize {
        if self.slots.len() == 1 {
            0
        } else {
            keys::slot_of(&self.cx.keys.topic(&self.cx.label(channel)))
        }
    }

    fn block(&mut self, slot: usize, refusal: Option<&str>) {
        self.slots[slot].block(refusal.map(Into::into));
        self.schedule(slot);
    }

    /// Has the slot looked at when its master next has room.
    fn schedule(&mut self, index: usize) {
        self.busy.insert(index);
        let slot = &mut self.slots[index];
        if !slot.is_scheduled
            && let Some(link) = slot.master.and_then(|master| self.servers[master].link.as_mut())
        {
            slot.is_scheduled = true;
            link.scheduled.push_back(index);
        }
    }

    /// Logs at most one line in ten seconds, since every request may have the same cause.
    fn complain(&mut self, text: std::fmt::Arguments) {
        if self.complained_at.is_none_or(|at| at.elapsed() > Duration::from_secs(10)) {
            self.complained_at = Some(Instant::now());
            tracing::error!("{text}");
        }
    }
}

/// The servers are asked in rotation from `first`, so that a busy one holds up no other.
fn next_value(
    servers: &mut [Server],
    first: usize,
) -> impl Future<Output = (usize, Option<Value>)> {
    poll_fn(move |cx| {
        let count = servers.len();
        for index in (0..count).map(|offset| (first + offset) % count) {
            if let Some(link) = &mut servers[index].link
                && let Poll::Ready(value) = link.socket.poll_value(cx)
            {
                link.silent_ticks = 0;
                return Poll::Ready((index, value));
            }
        }
        Poll::Pending
    })
}
