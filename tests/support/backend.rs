//! A cluster's backend as a model: a store that can roll back, and each node's slow link to it.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use parkd::internals::cluster::{Change, Followed, Follower, Page};
use parkd::internals::{
    Asker, Channel, Command, Draft, Event, Extent, OwnedId, Reply, Report, Request, RequestError,
    Stamp, Synced,
};

#[derive(Clone, Default)]
pub struct Store {
    logs: BTreeMap<Arc<str>, Log>,
    /// Rises with each rollback.
    pub era: u32,
    pub clock: u64,
    /// What it has yet to announce.
    announcements: Vec<(Channel, Change)>,
}

#[derive(Clone)]
struct Log {
    era: u32,
    extent: Extent,
    head: Stamp,
    events: Vec<Event>,
    keys: HashMap<u128, Stamp>,
}

enum Call {
    Publish(Asker, Box<Draft>),
    Read(Channel, OwnedId, (u64, Stamp)),
    Time(Asker),
}

enum Message {
    Published(Asker, Stamp),
    Page(Channel, OwnedId, Page),
    Time(Asker, Stamp),
    Announcement(Channel, Change),
}

struct Watch {
    channel: Channel,
    follower: Follower,
    is_reading: bool,
    is_behind: bool,
}

/// One node's backend thread. Each queue keeps its order, and any of them may be slow.
pub struct Link {
    calls: VecDeque<Call>,
    messages: VecDeque<Message>,
    watches: BTreeMap<Arc<str>, Watch>,
    /// For each shard.
    pub reports: Vec<VecDeque<Report>>,
}

impl Store {
    /// Goes back to an earlier copy. Every link has to be cut with it.
    pub fn roll_back(&mut self, snapshot: &Self) {
        *self = Self { era: self.era + 1, clock: self.clock, ..snapshot.clone() };
    }

    pub fn announce(&mut self, links: &mut [&mut Link], mut is_lost: impl FnMut() -> bool) {
        for (channel, change) in self.announcements.drain(..) {
            for link in links.iter_mut().filter(|link| link.watches.contains_key(&channel.name)) {
                if change.event.is_none() || !is_lost() {
                    link.messages.push_back(Message::Announcement(channel.clone(), change.clone()));
                }
            }
        }
    }

    fn open(&mut self, channel: &Channel) -> &mut Log {
        let ttl = Duration::from_secs(86_400);
        let dropped = Stamp(self.clock);
        let log = self.logs.entry(channel.name.clone()).or_insert_with(|| Log {
            era: u32::MAX,
            extent: Extent { generation: 0, dropped, ttl },
            head: Stamp::ZERO,
            events: Vec::new(),
            keys: HashMap::new(),
        });
        if log.era != self.era {
            log.era = self.era;
            let least = log.head.0 + 2;
            log.head =
                Stamp(if self.clock >= least { self.clock } else { least + self.clock % 65_536 });
            log.extent.generation = log.head.0;
            let change = Change { extent: log.extent, previous: Stamp::ZERO, event: None };
            self.announcements.push((channel.clone(), change));
        }
        log
    }

    fn publish(&mut self, draft: Draft) -> Stamp {
        let clock = self.clock;
        let log = self.open(&draft.channel);
        if let Some(&first) = draft.idempotency.and_then(|key| log.keys.get(&key)) {
            return first;
        }
        let previous = log.head;
        let stamp = Stamp(clock.max(previous.0 + 1));
        let serial = log.events.len() as u32 + 1;
        let event = Event { stamp, serial, is_taken: false, content: draft.content };
        log.head = stamp;
        log.keys.extend(draft.idempotency.map(|key| (key, stamp)));
        log.events.push(event.clone());
        let change = Change { extent: log.extent, previous, event: Some(event) };
        self.announcements.push((draft.channel, change));
        stamp
    }

    fn read(&mut self, channel: &Channel, (generation, seen): (u64, Stamp), most: usize) -> Page {
        let log = self.open(channel);
        let after = if generation == log.extent.generation { seen } else { Stamp::ZERO };
        let unread = &log.events[log.events.partition_point(|event| event.stamp <= after)..];
        let head = (unread.len() <= most).then_some(log.head);
        Page { extent: log.extent, events: unread.iter().take(most).cloned().collect(), head }
    }
}

impl Link {
    pub fn new(shards: usize) -> Self {
        let reports = (0..shards).map(|_| VecDeque::new()).collect();
        Self {
            calls: VecDeque::new(),
            messages: VecDeque::new(),
            watches: BTreeMap::new(),
            reports,
        }
    }

    pub fn take_command(&mut self, command: Command) {
        match command {
            Command::Ask(asker, Request::Publish(draft)) => {
                self.calls.push_back(Call::Publish(asker, draft))
            }
            Command::Sync(asker) => self.calls.push_back(Call::Time(asker)),
            Command::Watch(channel, id) => {
                let name = channel.name.clone();
                let watch = Watch {
                    channel,
                    follower: Follower::new(id),
                    is_reading: false,
                    is_behind: false,
                };
                self.watches.insert(name.clone(), watch);
                self.read(&name);
            }
            Command::Unwatch(channel) => _ = self.watches.remove(&channel.name),
            Command::Count(..) => {}
            other => panic!("the workload does not cause {other:?}"),
        }
    }

    /// The store runs the next call. Its announcements go out before the reply does.
    pub fn run_call(
        links: &mut [&mut Self],
        own: usize,
        store: &mut Store,
        random: &mut Rng,
        loses: bool,
    ) {
        store.clock += 2;
        let reply = match links[own].calls.pop_front() {
            None => return,
            Some(Call::Publish(asker, draft)) => Message::Published(asker, store.publish(*draft)),
            Some(Call::Time(asker)) => Message::Time(asker, Stamp(store.clock).previous()),
            Some(Call::Read(channel, id, position)) => {
                let page = store.read(&channel, position, random.usize(1..40));
                Message::Page(channel, id, page)
            }
        };
        store.announce(links, || loses && random.u32(..20) == 0);
        links[own].messages.push_back(reply);
    }

    pub fn take_message(&mut self) {
        match self.messages.pop_front() {
            None => {}
            Some(Message::Published(asker, stamp)) => self.reports[asker.via.index()]
                .push_back(Report::Answer(asker, Ok(Reply::at(stamp)))),
            Some(Message::Time(asker, stamp)) => {
                let is_behind = self.watches.values().any(|watch| watch.is_behind);
                let synced = if is_behind { Synced::Unavailable } else { Synced::Through(stamp) };
                self.reports[asker.via.index()].push_back(Report::Synced(asker, synced));
            }
            Some(Message::Page(channel, id, page)) => {
                let watch = self.watches.get_mut(&channel.name);
                let Some(watch) = watch.filter(|watch| watch.follower.id == id) else { return };
                let has_more = page.head.is_none();
                watch.is_reading = false;
                watch.is_behind = has_more;
                let owner = channel.owner(self.reports.len());
                self.reports[owner.index()].extend(watch.follower.take_page(page));
                if has_more {
                    self.read(&channel.name);
                }
            }
            Some(Message::Announcement(channel, change)) => {
                let Some(watch) = self.watches.get_mut(&channel.name) else { return };
                let owner = channel.owner(self.reports.len());
                match watch.follower.follow(change) {
                    Followed::Next(report) => self.reports[owner.index()].push_back(report),
                    Followed::Known => {}
                    Followed::Broken => self.read(&channel.name),
                }
            }
        }
    }

    /// Loses all that is under way, and connects again.
    pub fn cut(&mut self) {
        let calls = self.calls.drain(..).filter_map(|call| match call {
            Call::Publish(asker, _) => Some((asker, false)),
            Call::Time(asker) => Some((asker, true)),
            Call::Read(..) => None,
        });
        let replies = self.messages.drain(..).filter_map(|message| match message {
            Message::Published(asker, _) => Some((asker, false)),
            Message::Time(asker, _) => Some((asker, true)),
            _ => None,
        });
        for (asker, is_sync) in replies.chain(calls) {
            let refusal = Report::Answer(asker, Err(RequestError::Unavailable("cut".into())));
            let report = if is_sync { Report::Synced(asker, Synced::Unavailable) } else { refusal };
            self.reports[asker.via.index()].push_back(report);
        }
        self.watches.values_mut().for_each(|watch| watch.is_reading = false);
        self.read_all();
    }

    pub fn read_all(&mut self) {
        self.watches.keys().cloned().collect::<Vec<_>>().iter().for_each(|name| self.read(name));
    }

    fn read(&mut self, name: &str) {
        let watch = self.watches.get_mut(name).unwrap();
        watch.is_behind = true;
        if !std::mem::replace(&mut watch.is_reading, true) {
            let Watch { channel, follower, .. } = watch;
            self.calls.push_back(Call::Read(channel.clone(), follower.id, follower.position()));
        }
    }
}
