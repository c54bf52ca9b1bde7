//! What this node knows of one channel, and how a record changes that.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Instant;

use tokio::sync::{Notify, oneshot};

use super::schedule::Schedule;
use super::watch::Watch;
use crate::broker::channel::{PROPS_PREFIX, is_internal};
use crate::broker::rules::Room;
use crate::broker::{
    Answer, App, Asker, Channel, Hook, Report, Request, Retained, Stamp, cache_ttl, is_presence,
};
use crate::store::nats::context::Context;
use crate::store::nats::format::{
    Head, NodeId, Record, Shift, Topic, read_attendance, read_retained, user_of,
};
use crate::store::nats::jetstream::Stored;

/// Of the writes that were given up and may yet be stored, this many keep their webhooks.
const MAX_OPEN_WRITES: usize = 8;

pub struct Tracked {
    pub channel: Channel,
    pub label: Rc<str>,
    /// Only a channel of certain names can have members or a retained event.
    pub may_have_room: bool,
    pub state: RefCell<State>,
    pub has_moved: Notify,
}

#[derive(Default)]
pub struct State {
    /// The sequence of the channel's last record, or zero if it has none. It is unknown at first.
    pub version: Option<u64>,
    pub head: Head,
    /// Counts the changes of version, and those among them that may have skipped a record.
    pub moves: u64,
    pub breaks: u64,
    pub room: Option<Box<RoomCopy>>,
    pub watch: Option<Box<Watch>>,
    pub asks: VecDeque<Ask>,
    pub needs_generation: bool,
    /// The room has to be compared with this node while the first count is ahead of the second.
    pub tidyings_wanted: u64,
    pub tidyings_done: u64,
    pub schedule: Schedule,
    /// The writes that follow the present version, with the webhooks that fall to their writer.
    open_writes: VecDeque<(u64, Vec<Hook>)>,
    /// The last of those that was stored.
    pub stored_write: Option<(u64, Shift)>,
}

#[derive(Default)]
pub struct RoomCopy {
    pub room: Room<NodeId>,
    pub retained: Option<Retained>,
    /// The sequence of the last message that it has taken in.
    pub read_through: u64,
    /// The sequence of the last message that went by while it was being read.
    pub missed: u64,
    pub is_complete: bool,
}

pub struct Ask {
    pub request: Request,
    pub recipient: Recipient,
    pub since: Instant,
}

pub enum Recipient {
    Shard(Asker),
    Task(oneshot::Sender<Answer>),
}

impl Ask {
    pub fn answer(self, cx: &Context, answer: Answer) {
        match self.recipient {
            Recipient::Shard(asker) => cx.report(asker.via, Report::Answer(asker, answer)),
            Recipient::Task(sender) => _ = sender.send(answer),
        }
    }
}

impl Tracked {
    pub fn new(app: &App, channel: Channel, label: Rc<str>) -> Self {
        let name = &*channel.name;
        let may_retain = cache_ttl(app, name).is_some() || name.starts_with(PROPS_PREFIX);
        let may_have_room = may_retain || is_presence(name) || is_internal(name);
        Self { channel, label, may_have_room, state: RefCell::default(), has_moved: Notify::new() }
    }

    /// Takes on a record, unless a later one is known.
    pub fn advance(&self, cx: &Context, record: Record, room_messages: &[Stored]) {
        let state = &mut *self.state.borrow_mut();
        if state.version >= Some(record.sequence) {
            return;
        }
        if state.is_own(&record) {
            state.stored_write = Some((record.write_id, record.shift));
            state.raise_hooks(cx, &self.channel, record.write_id);
        }
        state.open_writes.clear();
        let first = room_messages.len().checked_sub(record.room_messages as usize);
        let batch = first.map(|first| &room_messages[first..]);
        if state.version != Some(record.previous) {
            state.breaks += 1;
            state.doubt_room();
        } else if let Some(batch) = batch.filter(|batch| ends_before(batch, record.sequence)) {
            state.room.iter_mut().for_each(|room| room.hear(batch));
        } else {
            state.doubt_room();
        }
        if record.head.generation != state.head.generation {
            state.needs_generation = false;
        }
        state.version = Some(record.sequence);
        state.head.clone_from(&record.head);
        state.moves += 1;
        if let Some(watch) = &mut state.watch {
            watch.hear(cx, &self.channel, record);
        }
        self.has_moved.notify_waiters();
    }

    /// The head is kept, so that later stamps stay above it.
    pub fn forget(&self) {
        let state = &mut *self.state.borrow_mut();
        state.version = None;
        state.head = Head { last_event: state.head.position(), ..Head::default() };
        state.moves += 1;
        state.breaks += 1;
        state.doubt_room();
        if let Some(watch) = &mut state.watch {
            watch.fall_behind();
        }
        self.has_moved.notify_waiters();
    }

    /// Whether a round can go by what is known.
    pub fn is_loaded(&self, cx: &Context, needs_room: bool) -> bool {
        let state = self.state.borrow();
        let Some(version) = state.version else { return false };
        let known_through = version.max(cx.heard_through.get());
        let is_usable = |room: &RoomCopy| room.is_complete && room.read_through < known_through;
        !(needs_room && self.may_have_room) || state.room.as_deref().is_some_and(is_usable)
    }
}

impl State {
    /// Whether the head's generation may go on.
    pub fn is_current(&self, cx: &Context) -> bool {
        self.version.is_some()
            && self.head.is_valid(cx.clock.now())
            && self.head.era >= cx.eras.current()
            && !self.needs_generation
    }

    pub fn request_tidying(&mut self) {
        self.tidyings_wanted += 1;
    }

    pub fn open_write(&mut self, id: u64, hooks: Vec<Hook>) {
        if self.open_writes.len() == MAX_OPEN_WRITES {
            self.open_writes.pop_front();
        }
        self.open_writes.push_back((id, hooks));
    }

    /// Sends the webhooks of a write that is known to be stored, unless they have been sent.
    pub fn raise_hooks(&mut self, cx: &Context, channel: &Channel, write_id: u64) {
        for (_, hooks) in self.open_writes.iter_mut().filter(|(id, _)| *id == write_id) {
            for hook in hooks.drain(..) {
                cx.shards.revision().apps[channel.app].hooks.raise(channel, &hook);
            }
        }
    }

    pub fn is_own(&self, record: &Record) -> bool {
        self.open_writes.iter().any(|(id, _)| *id == record.write_id)
    }

    pub fn retained(&self, now: Stamp) -> Option<Retained> {
        let mut retained = self.room.as_ref()?.retained.clone().filter(|it| now < it.expiry)?;
        if self.head.is_valid(now) && self.head.retained > Stamp::ZERO {
            retained.event.stamp = self.head.retained;
        }
        Some(retained)
    }

    fn doubt_room(&mut self) {
        if self.room.take().is_some() {
            self.request_tidying();
        }
    }
}

impl RoomCopy {
    pub fn take_in(&mut self, stored: &Stored) {
        if stored.sequence <= self.read_through {
            return;
        }
        self.read_through = stored.sequence;
        match Topic::of(&stored.subject) {
            Topic::Member(_, user) => {
                if let Some((user, attendance)) = user_of(user).zip(read_attendance(&stored.body)) {
                    self.room.restore(user, attendance);
                }
            }
            Topic::Retained => self.retained = read_retained(stored),
            _ => {}
        }
    }

    fn hear(&mut self, batch: &[Stored]) {
        if self.is_complete {
            batch.iter().for_each(|stored| self.take_in(stored));
        } else if let Some(last) = batch.last() {
            self.missed = last.sequence;
        }
    }
}

fn ends_before(batch: &[Stored], sequence: u64) -> bool {
    batch.last().is_none_or(|last| last.sequence + 1 == sequence)
}
