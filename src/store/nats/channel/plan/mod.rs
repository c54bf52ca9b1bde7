//! Works out a channel's next record from its state and some requests. Nothing here waits.

mod log;
mod room;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::load::Lookups;
use super::state::{Ask, State, Tracked};
use crate::broker::policy::{IDEMPOTENCY_WINDOW, PAGE_BYTES};
use crate::broker::rules::Room;
use crate::broker::{App, Aspect, Event, Hook, Request, RequestError, Retained, Revision, Stamp};
use crate::store::nats::clock::span_between;
use crate::store::nats::context::Context;
use crate::store::nats::format::{
    Head, NodeId, Record, Shift, Subjects, attendance_message, retained_message,
};
use crate::store::nats::jetstream::Outgoing;
use crate::store::nats::scans::permanent_weight;

/// A watched channel lasts this long, and its watchers renew it when less than the margin is left.
const LISTED_LIFE: Duration = Duration::from_secs(600);
pub const RELIST_MARGIN: Duration = Duration::from_secs(300);
/// A record is stored this much longer than it is valid, which covers the time that a write takes.
const STORAGE_MARGIN: Duration = Duration::from_secs(5);
const SHORTEST_LIFE: Duration = Duration::from_secs(1);
/// With the departures and the keys, this keeps a batch below the 1,000 messages that NATS allows.
const MAX_CHANGES: usize = 256;
/// This many idempotency keys leave the head together, for messages of their own.
const KEYS_IN_HEAD: usize = 16;

pub struct Plan {
    /// It is `None` if nothing changes.
    pub write: Option<Write>,
    /// One for each of the first requests. The others wait for the next round.
    pub verdicts: Vec<Verdict>,
    /// Whether the room is then in line with this node, if it was looked at.
    pub is_tidy: Option<bool>,
    pub property_growth: isize,
}

pub struct Write {
    pub id: u64,
    pub previous: u64,
    pub leading: Vec<Outgoing>,
    pub record: Outgoing,
    pub hooks: Vec<Hook>,
    pub history_events: usize,
}

pub enum Verdict {
    /// The stamp has yet to be shifted, if it is of this record.
    Published(Stamp),
    Repeated(Stamp),
    Taken(Vec<Event>),
    /// The answer is read from the state, once the record is stored.
    Read,
    Refused(RequestError),
}

struct Planner<'a> {
    cx: &'a Context,
    revision: &'a Revision,
    app: &'a App,
    tracked: &'a Tracked,
    state: &'a State,
    lookups: &'a Lookups,
    now: Stamp,
    base: Stamp,
    head: Head,
    previous_event: Stamp,
    begins_generation: bool,
    events: Vec<Event>,
    /// The weight of the events.
    bytes: usize,
    room: Room<NodeId>,
    touched_users: BTreeSet<Arc<str>>,
    retained: Option<Retained>,
    has_new_retained: bool,
    hooks: Vec<Hook>,
    /// The record must be one without events, since a sweep looks for the nodes only in those.
    is_listing: bool,
}

/// The state has to be loaded, with its room if `tidies`.
pub fn make(
    cx: &Context,
    tracked: &Tracked,
    asks: &[Ask],
    lookups: &Lookups,
    tidies: bool,
) -> Plan {
    let revision = cx.shards.revision();
    let state = tracked.state.borrow();
    let now = cx.clock.now();
    let head = if state.head.is_valid(now) { state.head.clone() } else { Head::default() };
    let room = state.room.as_ref().filter(|_| tidies).map(|copy| copy.room.clone());
    let mut planner = Planner {
        cx,
        revision: &revision,
        app: &revision.apps[tracked.channel.app],
        tracked,
        state: &state,
        lookups,
        now,
        // Cursors ignore the lowest bit of a generation.
        base: cx.clock.floor().max(Stamp(state.head.position().0 + 2)),
        previous_event: head.last_event,
        head,
        begins_generation: false,
        events: Vec::new(),
        bytes: 0,
        room: room.unwrap_or_default(),
        touched_users: BTreeSet::new(),
        retained: state.retained(now),
        has_new_retained: false,
        hooks: Vec::new(),
        is_listing: false,
    };
    if state.watch.is_some() || state.needs_generation {
        planner.open();
    }
    let is_tidy = tidies.then(|| planner.tidy());
    let verdicts = asks.iter().map_while(|ask| planner.decide(&ask.request)).collect();
    if tidies {
        planner.head.announced = planner.room.announced;
    }
    let property_growth = permanent_weight(planner.retained.as_ref()) as isize
        - permanent_weight(state.retained(now).as_ref()) as isize;
    Plan { write: planner.finish(), verdicts, is_tidy, property_growth }
}

impl Planner<'_> {
    /// Returns `None` for a request that has to wait for the next record.
    fn decide(&mut self, request: &Request) -> Option<Verdict> {
        let verdict = match request {
            Request::Publish(draft) => {
                self.has_room_for(draft.content.weight()).then(|| self.publish(draft))?
            }
            Request::Join { member: Some(member), .. } => {
                self.has_room_for(member.info.len()).then(|| self.join(Some(member)))?
            }
            Request::Join { member: None, .. } => self.join(None),
            Request::Take { after, through, .. } => self.take(*after, *through),
            Request::Inspect(_, Aspect::Position) => Ok(self.fix_position()),
            Request::Inspect(..) => Ok(Verdict::Read),
        };
        Some(verdict.unwrap_or_else(Verdict::Refused))
    }

    /// The first event always fits, so that each round gets on.
    fn has_room_for(&self, bytes: usize) -> bool {
        let limit = PAGE_BYTES.min(self.cx.connection().max_payload() / 2);
        let is_first = self.events.is_empty();
        let changes = self.events.len().max(self.touched_users.len());
        !self.is_listing && changes < MAX_CHANGES && (is_first || self.bytes + bytes <= limit)
    }

    fn finish(mut self) -> Option<Write> {
        let label = &*self.tracked.label;
        let mut room_messages = self.changed_members();
        if self.has_new_retained {
            room_messages.push(retained_message(label, self.retained.as_ref()));
        }
        let is_valid = self.state.head.is_valid(self.now);
        let has_new_head =
            if is_valid { self.head != self.state.head } else { self.head != Head::default() };
        if room_messages.is_empty() && !has_new_head {
            return None;
        }
        self.open();
        let mut leading = self.store_keys();
        let room_message_count = room_messages.len() as u32;
        leading.append(&mut room_messages);
        self.extend_life();
        let record = Record {
            sequence: 0,
            previous: self.state.version.unwrap_or(0),
            write_id: self.cx.new_write_id(),
            shift: Shift::new(self.base, self.base),
            previous_event: self.previous_event,
            room_messages: room_message_count,
            head: self.head,
            events: self.events,
        };
        let is_rollup = record.events.is_empty();
        let message = Outgoing {
            subject: if is_rollup { Subjects::head(label) } else { Subjects::events(label) },
            body: record.to_bytes().into(),
            life: Some(span_between(self.now, record.head.valid_until) + STORAGE_MARGIN),
            is_rollup,
        };
        Some(Write {
            id: record.write_id,
            previous: record.previous,
            leading,
            record: message,
            hooks: self.hooks,
            history_events: record.head.retention.events,
        })
    }

    fn changed_members(&self) -> Vec<Outgoing> {
        let before = self.state.room.as_ref().map(|copy| &copy.room);
        let message = |user: &Arc<str>| {
            let attendance = self.room.attendance(user);
            let has_changed = before.is_none_or(|room| room.attendance(user) != attendance);
            has_changed.then(|| attendance_message(&self.tracked.label, user, &attendance))
        };
        self.touched_users.iter().filter_map(message).collect()
    }

    /// Only the keys of earlier records can leave the head, since their stamps are final.
    fn store_keys(&mut self) -> Vec<Outgoing> {
        let Self { head, base, now, .. } = self;
        head.keys.retain(|(_, stamp)| *now < stamp.plus(IDEMPOTENCY_WINDOW));
        let settled = head.keys.partition_point(|(_, stamp)| stamp < base);
        if settled < KEYS_IN_HEAD {
            return Vec::new();
        }
        head.keys_stored_until = head.keys[settled - 1].1.plus(IDEMPOTENCY_WINDOW);
        let message = |(digest, stamp): (u128, Stamp)| Outgoing {
            subject: Subjects::key(digest),
            body: stamp.0.to_le_bytes().to_vec().into(),
            life: Some(span_between(*now, stamp.plus(IDEMPOTENCY_WINDOW)) + STORAGE_MARGIN),
            is_rollup: false,
        };
        head.keys.drain(..settled).map(message).collect()
    }

    fn extend_life(&mut self) {
        let head = &mut self.head;
        if self.events.is_empty() && !head.nodes.is_empty() {
            head.listed_until = self.now.plus(LISTED_LIFE);
        }
        let last_key = head.keys.last().map(|(_, stamp)| stamp.plus(IDEMPOTENCY_WINDOW));
        let history_until = self.base.plus(head.retention.ttl.max(SHORTEST_LIFE));
        let needed = history_until.max(head.listed_until).max(last_key.unwrap_or_default());
        head.valid_until = head.valid_until.max(needed);
    }

    fn name(&self) -> &str {
        &self.tracked.channel.name
    }
}
