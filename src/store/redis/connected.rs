//! The time from connecting to the first fault.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::Duration;

use ahash::{AHashMap, AHashSet};
use futures_util::future::LocalBoxFuture;
use futures_util::stream::{FuturesOrdered, FuturesUnordered};
use futures_util::{FutureExt, StreamExt};
use redis::{Pipeline, PushInfo, PushKind, RedisResult, Value, cmd};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::time::Instant;

use super::call::{Call, Returned, Scripts};
use super::keys::Keys;
use super::servers::Servers;
use super::watch::{Announcement, Watches};
use super::{Error, ThisNode, lease, survey, unavailable};
use crate::broker::{
    Asker, Channel, Command, Extent, OwnedId, Report, Request, RequestError, Stamp, Synced,
};

/// Small enough for Redis to work on one while the next is being made.
const BATCH: usize = 32;
const MAX_BATCHES_UNDER_WAY: usize = 64;
/// Beyond those that one mass departure explains. It bounds the commands that wait for Redis.
const MAX_EXCESS_UNSUBSCRIBES: usize = 65_536;
const TICK: Duration = Duration::from_millis(250);
/// Every watched channel is read again in this many ticks, which keeps its keys from expiring.
const TICKS_PER_REFRESH: usize = 160;

/// What to do with a reply.
enum OnReply {
    /// The `redis` crate passes the confirmation of `SUNSUBSCRIBE` on as an announcement only.
    NoReply,
    Nothing,
    Settle(Channel),
    Answer(Asker, Request),
    Fill(Channel, OwnedId),
    /// A routine read. Announcements are followed meanwhile, since the log may not keep their events.
    Refresh(Channel, OwnedId),
    /// The time on one of the servers.
    Sync(Asker),
}

pub struct Connected<'a> {
    scripts: Scripts,
    watches: &'a mut Watches,
    /// For each server.
    unsent: Vec<VecDeque<(redis::Cmd, OnReply)>>,
    sent: VecDeque<OnReply>,
    replies: FuturesOrdered<LocalBoxFuture<'static, RedisResult<Vec<Value>>>>,
    /// Work with several round trips.
    tasks: FuturesUnordered<LocalBoxFuture<'static, Result<(), Error>>>,
    /// The earliest time, and the servers to go, for each shard's sync.
    syncs: BTreeMap<(u16, u16), (Asker, Stamp, usize)>,
    tidy_at: AHashMap<Channel, Instant>,
    to_refresh: Vec<Channel>,
    ticks: usize,
    /// Channels that are known to be behind, so that no sync may vouch for them.
    behind: AHashSet<Channel>,
    unsubscribing: usize,
    most_watched: usize,
}

impl<'a> Connected<'a> {
    /// Each session is a new node to Redis. What an earlier one left is swept like a dead node's.
    pub fn new(node: &Rc<ThisNode>, servers: Servers, watches: &'a mut Watches) -> Self {
        let id = format!(
            "{:016x}",
            node.revision().node.scatter(
                &[*b"sessions", node.sessions.replace(node.sessions.get() + 1).to_le_bytes()]
                    .concat()
            )
        );
        Self {
            unsent: servers.all.iter().map(|_| VecDeque::new()).collect(),
            scripts: Scripts { node: node.clone(), servers: Rc::new(servers), id: id.into() },
            most_watched: watches.channels.len(),
            watches,
            sent: VecDeque::new(),
            replies: FuturesOrdered::new(),
            tasks: FuturesUnordered::new(),
            syncs: BTreeMap::new(),
            tidy_at: AHashMap::new(),
            to_refresh: Vec::new(),
            ticks: 0,
            behind: AHashSet::new(),
            unsubscribing: 0,
        }
    }

    /// Returns `Ok` when the shards have stopped.
    pub async fn run(
        mut self,
        inbox: &mut UnboundedReceiver<Vec<Command>>,
        mut pushes: UnboundedReceiver<PushInfo>,
        former_ids: &mut Vec<Rc<str>>,
        tried: &mut Option<mpsc::Sender<()>>,
    ) -> Result<(), Error> {
        let mut lease = lease::Lease::take(self.scripts.clone()).await?;
        lease.former_ids = std::mem::replace(former_ids, vec![self.scripts.id.clone()]);
        for channel in self.watches.channels.keys().cloned().collect::<Vec<_>>() {
            self.behind.insert(channel.clone());
            self.begin_watch(&channel);
        }
        self.tasks.push(lease.keep().boxed_local());
        self.scripts.node.revision().node.health.is_backend_up.store(true, Relaxed);
        if tried.take().is_none() {
            tracing::info!("Redis is available");
        }
        let result = self.serve(inbox, &mut pushes).await;
        self.abandon();
        if result.is_ok() {
            _ = tokio::time::timeout(Duration::from_secs(2), lease::sweep(&self.scripts, false))
                .await;
        }
        result
    }

    async fn serve(
        &mut self,
        inbox: &mut UnboundedReceiver<Vec<Command>>,
        pushes: &mut UnboundedReceiver<PushInfo>,
    ) -> Result<(), Error> {
        let mut tick = tokio::time::interval(TICK);
        loop {
            if self.unsubscribing > self.most_watched + MAX_EXCESS_UNSUBSCRIBES {
                return Err("channels come and go faster than it can follow".into());
            }
            self.send();
            self.scripts.node.wake_shards();
            tokio::select! {
                commands = inbox.recv() => match commands {
                    Some(commands) => commands.into_iter().for_each(|command| self.handle_command(command)),
                    None => return Ok(()),
                },
                Some(push) = pushes.recv() => {
                    self.handle_push(push)?;
                    self.handle_pushes(pushes)?;
                }
                Some(values) = self.replies.next() => {
                    self.handle_pushes(pushes)?;
                    values?.into_iter().try_for_each(|value| self.handle_reply(value))?;
                }
                Some(result) = self.tasks.next() => result?,
                _ = tick.tick() => self.tick(),
            }
        }
    }

    fn handle_command(&mut self, command: Command) {
        let has_changed = self.watches.note(&command);
        match command {
            Command::Ask(asker, request) => {
                self.queue(self.scripts.request(&request), OnReply::Answer(asker, request))
            }
            Command::Survey(asker, survey) => {
                self.tasks.push(survey::answer(self.scripts.clone(), asker, survey).boxed_local())
            }
            Command::Sync(asker) => {
                self.syncs
                    .insert((asker.via.0, asker.shard.0), (asker, Stamp::MAX, self.unsent.len()));
                (0..self.unsent.len())
                    .for_each(|server| self.queue((server, cmd("TIME")), OnReply::Sync(asker)));
            }
            Command::Watch(channel, _) => {
                self.most_watched = self.most_watched.max(self.watches.channels.len());
                self.begin_watch(&channel);
            }
            Command::Unwatch(channel) => {
                self.behind.remove(&channel);
                self.unsubscribing += 1;
                self.register(("SUNSUBSCRIBE", OnReply::NoReply), "SREM", &channel);
                self.queue(
                    self.scripts.call("unwatch", &channel, None::<u8>),
                    OnReply::Settle(channel),
                );
            }
            Command::Leave(membership) if has_changed => {
                self.queue(
                    self.scripts.call("leave", &membership.channel, &*membership.user),
                    OnReply::Settle(membership.channel),
                );
            }
            Command::Count(channel, count) if has_changed => {
                self.queue(self.scripts.call("count", &channel, count), OnReply::Settle(channel))
            }
            Command::Leave(_) | Command::Count(..) => {}
        }
    }

    /// Subscribing before reading leaves no moment in which an event could slip by.
    fn begin_watch(&mut self, channel: &Channel) {
        self.register(("SSUBSCRIBE", OnReply::Nothing), "SADD", channel);
        self.read_log(channel);
    }

    /// Changes this node's subscription, and its list of channels for whoever has to sweep it.
    fn register(&mut self, (subscribe, then): (&str, OnReply), list: &str, channel: &Channel) {
        let label = self.scripts.label(channel);
        let keys = &self.scripts.node.keys;
        let servers = self.scripts.servers.clone();
        let topic = keys.topic(&label);
        let set = keys.channels_of_node(&self.scripts.id);
        self.queue(
            (servers.index_for(&set), cmd(list).arg(&set).arg(label).clone()),
            OnReply::Nothing,
        );
        self.queue((servers.index_for(&topic), cmd(subscribe).arg(topic).clone()), then);
    }

    fn read_log(&mut self, channel: &Channel) {
        if let Some(watch) = self.watches.channels.get_mut(channel) {
            watch.held = Some(Vec::new());
            self.ask_for_log(channel, OnReply::Fill);
        }
    }

    fn ask_for_log(&mut self, channel: &Channel, then: fn(Channel, OwnedId) -> OnReply) {
        let watch = &self.watches.channels[channel];
        let call = self.scripts.call(
            "watch",
            channel,
            (watch.subscribers, watch.generation, watch.head.0),
        );
        self.queue(call, then(channel.clone(), watch.id));
    }

    fn fall_behind(&mut self, channel: &Channel) {
        self.behind.insert(channel.clone());
        self.read_log(channel);
    }

    fn queue(&mut self, (server, command): Call, then: OnReply) {
        self.unsent[server].push_back((command, then));
    }

    fn send(&mut self) {
        while self.replies.len() < MAX_BATCHES_UNDER_WAY
            && self.unsent.iter().any(|queue| !queue.is_empty())
        {
            for (queue, server) in self
                .unsent
                .iter_mut()
                .zip(&self.scripts.servers.all)
                .filter(|(queue, _)| !queue.is_empty())
            {
                let mut pipeline = Pipeline::new();
                let mut connection = server.connection.clone();
                let mut count = 0;
                while count < BATCH
                    && let Some((command, then)) = queue.pop_front()
                {
                    pipeline.add_command(command);
                    if !matches!(then, OnReply::NoReply) {
                        self.sent.push_back(then);
                        count += 1;
                    }
                }
                let send =
                    async move { connection.send_packed_commands(&pipeline, 0, count).await };
                // Batches that tokio's budget put off would go out in reverse order.
                self.replies.push_back(tokio::task::unconstrained(send).boxed_local());
            }
        }
    }

    fn handle_reply(&mut self, value: Value) -> Result<(), Error> {
        let node = self.scripts.node.clone();
        match self.sent.pop_front().ok_or("Redis sent a reply too many")? {
            OnReply::Nothing | OnReply::NoReply => _ = value.extract_error()?,
            OnReply::Settle(channel) => _ = self.open_reply(&channel, value)?,
            OnReply::Fill(channel, id) => self.fill(&channel, id, false, value)?,
            OnReply::Refresh(channel, id) => self.fill(&channel, id, true, value)?,
            OnReply::Answer(asker, _) if matches!(&value, Value::ServerError(error) if error.code() == "OOM") =>
            {
                node.report(
                    asker.via,
                    Report::Answer(
                        asker,
                        Err(RequestError::Unavailable("Redis is out of memory".into())),
                    ),
                );
            }
            OnReply::Answer(asker, request) => {
                let (answer, fault) = match self
                    .open_reply(request.channel(), value)
                    .and_then(|reply| reply.into_answer(&request))
                {
                    Ok(answer) => (answer, Ok(())),
                    Err(fault) => (Err(unavailable()), Err(fault)),
                };
                if let (Ok(reply), Request::Publish(draft)) = (&answer, &request) {
                    node.revision().node.note_published(
                        asker.via,
                        &draft.channel,
                        reply.stamp,
                        &draft.content,
                    );
                }
                node.report(asker.via, Report::Answer(asker, answer));
                return fault;
            }
            OnReply::Sync(asker) => {
                let (seconds, micros): (u64, u64) = redis::from_redis_value(value)?;
                let key = (asker.via.0, asker.shard.0);
                let (_, earliest, left) = self.syncs.get_mut(&key).ok_or("a sync is unknown")?;
                *earliest = Stamp(seconds * 1_000_000 + micros).previous().min(*earliest);
                *left -= 1;
                if *left == 0 {
                    node.report(
                        asker.via,
                        Report::Synced(
                            asker,
                            if self.behind.is_empty() {
                                Synced::Through(*earliest)
                            } else {
                                Synced::Unavailable
                            },
                        ),
                    );
                    self.syncs.remove(&key);
                }
            }
        }
        Ok(())
    }

    fn open_reply(&mut self, channel: &Channel, value: Value) -> Result<Returned, Error> {
        let reply = self.scripts.open_reply(channel, value)?;
        if let Some(span) = reply.tidy_in {
            self.tidy_at.insert(channel.clone(), Instant::now() + span);
        }
        Ok(reply)
    }

    fn fill(
        &mut self,
        channel: &Channel,
        id: OwnedId,
        is_routine: bool,
        value: Value,
    ) -> Result<(), Error> {
        let mut reply = self.open_reply(channel, value)?;
        let Some(watch) = self.watches.channels.get_mut(channel).filter(|watch| watch.id == id)
        else {
            return Ok(());
        };
        let extent = Extent {
            generation: reply.next()?,
            dropped: Stamp(reply.next()?),
            ttl: Duration::from_micros(reply.next()?),
        };
        let is_forgotten =
            !reply.next::<bool>()? && (watch.generation != 0 || self.behind.contains(channel));
        let missing = watch.members.values().filter(|_| is_forgotten);
        let joins: Vec<_> =
            missing.map(|member| self.scripts.join(channel, Some(member), false, false)).collect();
        if !is_routine {
            let count = reply.next()?;
            let events = reply.next_events()?;
            watch.generation = extent.generation;
            watch.head = reply.stamp;
            let held = watch.held.take().unwrap_or_default();
            self.behind.remove(channel);
            self.report(channel, Report::Fill { id, extent, events });
            self.report(channel, Report::Count(id, count));
            held.into_iter().for_each(|announcement| self.follow(channel, announcement));
        } else if watch.held.is_none()
            && (extent.generation != watch.generation || reply.stamp > watch.head)
        {
            self.fall_behind(channel);
        }
        joins.into_iter().for_each(|call| self.queue(call, OnReply::Settle(channel.clone())));
        Ok(())
    }

    fn handle_pushes(&mut self, pushes: &mut UnboundedReceiver<PushInfo>) -> Result<(), Error> {
        std::iter::from_fn(|| pushes.try_recv().ok()).try_for_each(|push| self.handle_push(push))
    }

    fn handle_push(&mut self, push: PushInfo) -> Result<(), Error> {
        match (push.kind, &push.data[..]) {
            (PushKind::Disconnection, _) => return Err("the connection was closed".into()),
            (PushKind::SUnsubscribe, _) => {
                self.unsubscribing = self.unsubscribing.checked_sub(1).ok_or("a slot has moved")?
            }
            (PushKind::SMessage, [Value::BulkString(topic), Value::BulkString(bytes)]) => {
                let label = str::from_utf8(topic)
                    .ok()
                    .and_then(|topic| self.scripts.node.keys.label_in(topic));
                let channel =
                    label.and_then(|label| Keys::channel_of(label, &self.scripts.node.revision()));
                if let Some((channel, announcement)) = channel.zip(Announcement::read(bytes)) {
                    self.follow(&channel, announcement);
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn follow(&mut self, channel: &Channel, announcement: Announcement) {
        let Some(watch) = self.watches.channels.get_mut(channel) else { return };
        let id = watch.id;
        match (announcement, &mut watch.held) {
            (announcement, Some(held)) => held.push(announcement),
            (Announcement::Count(count), _) => self.report(channel, Report::Count(id, count)),
            (Announcement::Change { extent, previous, .. }, _)
                if extent.generation == watch.generation && previous < watch.head => {}
            (Announcement::Change { extent, previous, event }, _)
                if extent.generation == watch.generation && previous == watch.head =>
            {
                watch.head = event.as_ref().map_or(previous, |event| event.stamp);
                self.report(channel, Report::Change { id, extent, event });
            }
            _ => self.fall_behind(channel),
        }
    }

    fn report(&self, channel: &Channel, report: Report) {
        let node = &self.scripts.node;
        node.report(channel.owner(node.senders.len()), report);
    }

    fn tick(&mut self) {
        let now = Instant::now();
        for (channel, _) in self.tidy_at.extract_if(|_, due| *due <= now).collect::<Vec<_>>() {
            self.queue(self.scripts.call("tidy", &channel, None::<u8>), OnReply::Settle(channel));
        }
        self.ticks += 1;
        if self.ticks.is_multiple_of(TICKS_PER_REFRESH) {
            self.to_refresh = self.watches.channels.keys().cloned().collect();
        }
        let share =
            self.to_refresh.len().div_ceil(TICKS_PER_REFRESH - self.ticks % TICKS_PER_REFRESH);
        for channel in self.to_refresh.split_off(self.to_refresh.len() - share) {
            if self.watches.channels.get(&channel).is_some_and(|watch| watch.held.is_none()) {
                self.ask_for_log(&channel, OnReply::Refresh);
            }
        }
    }

    /// Refuses whatever is still waiting. A publish among it may or may not have happened.
    fn abandon(&mut self) {
        let node = &self.scripts.node;
        for then in self.sent.drain(..).chain(self.unsent.drain(..).flatten().map(|(_, then)| then))
        {
            if let OnReply::Answer(asker, _) = then {
                node.report(asker.via, Report::Answer(asker, Err(unavailable())));
            }
        }
        self.syncs.values().for_each(|&(asker, ..)| node.refuse(&Command::Sync(asker)));
        self.tasks.clear();
    }
}
