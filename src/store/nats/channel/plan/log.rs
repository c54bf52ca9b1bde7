//! The changes to a channel's log.

use std::sync::Arc;

use super::{Planner, Verdict};
use crate::broker::policy::{IDEMPOTENCY_WINDOW, PAGE_BYTES};
use crate::broker::rules::publish::{
    Admission, Precedent, admit, kept_after, next_serial, sets_retention,
};
use crate::broker::{Content, Draft, Event, Kind, RequestError, Retained, Stamp, retention_of};
use crate::store::nats::format::Checkpoint;

/// A record needs about this much besides its events.
const RECORD_MARGIN: usize = 16 * 1024;
/// Ranges that touch are joined, so only polls that skip events make this many.
const MAX_TAKEN_RANGES: usize = 256;

impl Planner<'_> {
    /// Begins a generation, unless the present one may go on. The events stay.
    pub(super) fn open(&mut self) {
        let era = self.cx.eras.current();
        let is_new = self.head.generation == Stamp::ZERO;
        let is_needed = is_new || self.head.era < era || self.state.needs_generation;
        if !is_needed || self.begins_generation {
            return;
        }
        self.begins_generation = true;
        self.head.era = self.head.era.max(era);
        self.head.generation = self.base;
        if is_new {
            self.head.last_event = self.base;
            self.head.retention = retention_of(self.app, self.name());
            self.head.checkpoints = [self.checkpoint(); 2];
            self.previous_event = self.base;
        }
    }

    /// The generation has to outlast the cursor that is made of it. A record that is written for
    /// that lasts for the history's whole time, so most requests need none.
    pub(super) fn fix_position(&mut self) -> Verdict {
        self.open();
        let ttl = self.head.retention.ttl;
        if self.head.valid_until < self.now.plus(ttl / 2) {
            self.head.valid_until = self.now.plus(ttl);
        }
        Verdict::Read
    }

    pub(super) fn publish(&mut self, draft: &Draft) -> Result<Verdict, RequestError> {
        let limit = self.cx.connection().max_payload();
        if draft.content.weight() + RECORD_MARGIN.min(limit / 4) > limit {
            let text =
                format!("the event is too large for NATS, whose max_payload is {limit} bytes");
            return Err(RequestError::Unavailable(text.into()));
        }
        let retained_limit = self.revision.settings.history.retained.0;
        let precedent = Precedent {
            retained: self.retained.as_ref().map(|retained| &retained.event),
            is_retained_full: self.cx.scans.property_bytes() >= retained_limit,
            first_with_key: draft.idempotency.and_then(|digest| self.first_with_key(digest)),
            // They are on the servers' disks, whose limit bounds them.
            are_keys_full: false,
        };
        if let Admission::Repeat(first) = admit(draft, &precedent)? {
            return Ok(Verdict::Repeated(first));
        }
        let is_deletion = draft.content.kind == Kind::Deleted;
        if is_deletion && !self.exists() {
            return Err(RequestError::NoSuchChannel);
        }
        self.open();
        if sets_retention(draft, self.head.has_history(self.now)) {
            self.head.retention = draft.retention;
        }
        let event = self.append(draft.content.clone());
        let stamp = event.stamp;
        self.head.keys.extend(draft.idempotency.map(|digest| (digest, stamp)));
        if is_deletion {
            self.head.serial = 0;
            self.has_new_retained |= self.retained.take().is_some();
        } else if let Some(span) = draft.retain_for {
            self.head.retained = stamp;
            self.retained = Some(Retained { event, expiry: stamp.plus(span) });
            self.has_new_retained = true;
        }
        Ok(Verdict::Published(stamp))
    }

    pub(super) fn append(&mut self, content: Arc<Content>) -> Event {
        self.open();
        let here = self.checkpoint();
        let has_history = self.head.has_history(self.now);
        let head = &mut self.head;
        if !has_history {
            head.stored = 0;
            head.checkpoints = [here; 2];
            head.events_since_checkpoint = 0;
        } else if self.events.is_empty() && head.events_since_checkpoint >= head.stored {
            head.checkpoints = [head.checkpoints[1], here];
            head.events_since_checkpoint = 0;
        }
        let kept = kept_after(content.kind, head.retention).try_into().unwrap_or(u32::MAX);
        head.stored = head.stored.saturating_add(1).min(kept);
        head.events_since_checkpoint = head.events_since_checkpoint.saturating_add(1);
        head.serial = next_serial(head.serial, content.kind);
        head.last_event = self.base.max(Stamp(head.position().0 + 1));
        self.bytes += content.weight();
        let event = Event { stamp: head.last_event, serial: head.serial, is_taken: false, content };
        self.events.push(event.clone());
        event
    }

    /// Marks a page of the untaken messages in `(after, through]` as taken.
    pub(super) fn take(&mut self, after: Stamp, through: Stamp) -> Result<Verdict, RequestError> {
        self.open();
        let Some(log) = &self.lookups.log else { return Ok(Verdict::Taken(Vec::new())) };
        let skipped = log.events.partition_point(|event| event.stamp <= after);
        let mut start = skipped.checked_sub(1).map_or(Stamp::ZERO, |last| log.events[last].stamp);
        let mut taken = Vec::new();
        let mut bytes = 0;
        for event in log.events.range(skipped..).take_while(|event| event.stamp <= through) {
            if bytes < PAGE_BYTES
                && event.content.kind.is_message()
                && !self.head.is_taken(event.stamp)
            {
                bytes += event.content.weight();
                taken.push(Event { is_taken: true, ..event.clone() });
            }
        }
        let Some(mut end) = taken.last().map(|event| event.stamp) else {
            return Ok(Verdict::Taken(taken));
        };
        let mut ranges = self.head.taken.clone();
        for (from, to) in
            ranges.extract_if(.., |&mut (from, to)| from <= end && start <= to).collect::<Vec<_>>()
        {
            start = start.min(from);
            end = end.max(to);
        }
        ranges.retain(|&(_, to)| to >= log.dropped);
        if ranges.len() >= MAX_TAKEN_RANGES {
            return Err(RequestError::Unavailable("too many events were skipped by polls".into()));
        }
        ranges.push((start, end));
        self.head.taken = ranges;
        Ok(Verdict::Taken(taken))
    }

    fn first_with_key(&self, digest: u128) -> Option<Stamp> {
        let in_head = self.head.keys.iter().rfind(|(known, _)| *known == digest);
        let first = in_head.map(|(_, stamp)| stamp).or(self.lookups.keys.get(&digest));
        first.copied().filter(|first| self.now < first.plus(IDEMPOTENCY_WINDOW))
    }

    fn exists(&self) -> bool {
        let head = &self.head;
        let is_occupied = head.subscribers() > 0 || !self.room.members.is_empty();
        is_occupied || self.retained.is_some() || head.published(self.now) > 0
    }

    /// The place of the record that is being made.
    fn checkpoint(&self) -> Checkpoint {
        let known_through = self.state.version.unwrap_or(0).max(self.cx.heard_through.get());
        Checkpoint { sequence: known_through + 1, time: self.base }
    }
}
