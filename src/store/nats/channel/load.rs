//! Reads the parts of a channel from the stream.

use std::collections::VecDeque;
use std::rc::Rc;

use ahash::AHashMap;
use futures_util::future::try_join_all;

use super::state::{Ask, Tracked};
use crate::broker::{Event, Request, Stamp};
use crate::store::codec::Input;
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::era;
use crate::store::nats::format::{Head, Record, Subjects};

/// A channel's history.
pub struct Log {
    pub events: VecDeque<Event>,
    /// The event before the first.
    pub dropped: Stamp,
}

/// What a round's requests need beyond the head and the room.
#[derive(Default)]
pub struct Lookups {
    /// The keys that have a message of their own, with the id that each was given.
    pub keys: AHashMap<u128, Stamp>,
    /// The history, if a request takes from it.
    pub log: Option<Log>,
    /// They hold for as long as the head has this generation and stores no more keys.
    basis: Option<(Stamp, Stamp)>,
}

impl Lookups {
    pub fn suffice(&self, cx: &Context, head: &Head, needs_log: bool) -> bool {
        let is_needed = needs_log || cx.clock.now() < head.keys_stored_until;
        let holds = self.basis == Some((head.generation, head.keys_stored_until));
        !is_needed || (holds && self.log.is_some() == needs_log)
    }
}

/// When this returns, [`Tracked::is_loaded`] holds until the next wait.
pub async fn state(cx: &Context, tracked: &Tracked, needs_room: bool) -> Result<(), Fault> {
    while !tracked.is_loaded(cx, needs_room) {
        let (has_head, has_room) = {
            let state = tracked.state.borrow();
            (state.version.is_some(), state.room.as_ref().is_some_and(|room| room.is_complete))
        };
        if !has_head {
            head(cx, tracked).await?;
        } else if !has_room {
            room_page(cx, tracked).await?;
        } else {
            // The room is ahead of the head.
            cx.ticks.barrier().await;
        }
    }
    Ok(())
}

/// Returns the version that the leader has.
async fn head(cx: &Context, tracked: &Tracked) -> Result<u64, Fault> {
    let era = cx.eras.current();
    let stored = cx.jetstream.last(&Subjects::records(&tracked.label)).await?;
    if cx.eras.current() != era {
        return Err(Fault::of("it has lost messages"));
    }
    let Some(stored) = stored else {
        tracked.state.borrow_mut().version.get_or_insert(0);
        return Ok(0);
    };
    tracked.advance(cx, Record::read_or_void(&stored), &[]);
    Ok(stored.sequence)
}

/// For a channel whose guard fails although no new record has been heard.
pub async fn head_again(cx: &Rc<Context>, tracked: &Tracked) -> Result<(), Fault> {
    let (known, was_valid) = {
        let state = tracked.state.borrow();
        (state.version, state.head.is_valid(cx.clock.now()))
    };
    if Some(head(cx, tracked).await?) >= known {
        return Ok(());
    }
    // A stream that has lost this record may have lost others.
    if was_valid {
        era::declare_loss(cx, cx.clock.floor()).await?;
    }
    tracked.forget();
    Ok(())
}

/// A later message about a member replaces the earlier, so a room is whole at the stream's end.
async fn room_page(cx: &Context, tracked: &Tracked) -> Result<(), Fault> {
    let (read_through, missed) = {
        let mut state = tracked.state.borrow_mut();
        let room = state.room.get_or_insert_default();
        (room.read_through, room.missed)
    };
    let page = cx.jetstream.page(&Subjects::room(&tracked.label), read_through + 1).await?;
    // A copy that has been dropped meanwhile is read from its start.
    if let Some(room) = &mut tracked.state.borrow_mut().room {
        page.iter().for_each(|stored| room.take_in(stored));
        room.is_complete = page.is_empty() && room.missed <= missed.max(room.read_through);
    }
    Ok(())
}

/// Reads the history as it was at the record with this sequence. A record that is missing from the
/// stream takes all older events with it, since a history has no holes.
pub async fn log(cx: &Context, label: &str, sequence: u64, head: &Head) -> Result<Log, Fault> {
    let now = cx.clock.now();
    let empty = || Log { events: VecDeque::new(), dropped: head.last_event };
    if !head.is_valid(now) || !head.has_history(now) {
        return Ok(empty());
    }
    let mut log = empty();
    let mut end = None;
    let mut next = head.checkpoints[0].sequence;
    while next <= sequence && end != Some(head.last_event) {
        let page = cx.jetstream.page(&Subjects::events(label), next).await?;
        next = page.last().map_or(u64::MAX, |stored| stored.sequence + 1);
        let wanted = page.iter().take_while(|stored| stored.sequence <= sequence);
        for record in wanted.filter_map(Record::read) {
            if end.replace(record.head.last_event) != Some(record.previous_event) {
                log = Log { events: VecDeque::new(), dropped: record.previous_event };
            }
            log.extend(record.events, head, now);
        }
    }
    Ok(if end == Some(head.last_event) { log } else { empty() })
}

impl Log {
    fn extend(&mut self, events: Vec<Event>, head: &Head, now: Stamp) {
        for event in events {
            self.events.push_back(Event { is_taken: head.is_taken(event.stamp), ..event });
        }
        while let Some(oldest) = self.events.front().map(|event| event.stamp)
            && head.drops(oldest, self.events.len(), now)
        {
            self.events.pop_front();
            self.dropped = oldest;
        }
    }
}

pub async fn lookups(cx: &Context, tracked: &Tracked, asks: &[Ask]) -> Result<Lookups, Fault> {
    let mut digests = Vec::new();
    let mut to_take_from = None;
    let basis = {
        let state = tracked.state.borrow();
        let head = &state.head;
        let has_stored_keys = cx.clock.now() < head.keys_stored_until;
        for ask in asks {
            match &ask.request {
                Request::Publish(draft) if has_stored_keys => digests.extend(draft.idempotency),
                Request::Take { .. } => to_take_from = state.version.zip(Some(head.clone())),
                _ => {}
            }
        }
        Some((head.generation, head.keys_stored_until))
    };
    let mut lookups = Lookups { basis, ..Lookups::default() };
    if !digests.is_empty() {
        let found = try_join_all(digests.iter().map(|&digest| key(cx, digest))).await?;
        lookups.keys.extend(found.into_iter().flatten());
    }
    if let Some((sequence, head)) = to_take_from {
        lookups.log = Some(log(cx, &tracked.label, sequence, &head).await?);
    }
    Ok(lookups)
}

async fn key(cx: &Context, digest: u128) -> Result<Option<(u128, Stamp)>, Fault> {
    let stored = cx.jetstream.last(&Subjects::key(digest)).await?;
    Ok(stored.and_then(|stored| Input(&stored.body).u64()).map(|stamp| (digest, Stamp(stamp))))
}
