//! A channel that this node has subscribers of: who they are, and how far they have been told.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use ahash::AHashMap;

use super::load::Log;
use crate::broker::policy::PAGE_BYTES;
use crate::broker::{Channel, Extent, Member, OwnedId, Report, Stamp};
use crate::store::cluster::{Change, Followed, Follower, Page};
use crate::store::nats::context::Context;
use crate::store::nats::format::{Head, Record};

/// A watch that is catching up keeps this much of what it hears meanwhile, and reads the rest.
const MAX_HEARD_BYTES: usize = 4 * PAGE_BYTES;

pub struct Watch {
    pub follower: Follower,
    pub subscribers: u32,
    /// When the number of subscribers has to be stored, if it has changed.
    pub count_due: Option<Instant>,
    pub members: AHashMap<Arc<str>, OwnMember>,
    pub is_reading: bool,
    /// The sequence of the last record that has been reported.
    pub reported_through: u64,
    is_behind: bool,
    heard: VecDeque<Record>,
    heard_bytes: usize,
    /// The stamps of the history. A record says only how long that is.
    held: VecDeque<Stamp>,
    dropped: Stamp,
    reported_count: u32,
}

pub struct OwnMember {
    pub member: Member,
    /// It has passed the quota, and is put back whenever the room lacks it.
    pub is_admitted: bool,
}

impl Watch {
    pub fn new(id: OwnedId) -> Self {
        Self {
            follower: Follower::new(id),
            subscribers: 0,
            count_due: None,
            members: AHashMap::new(),
            is_reading: false,
            reported_through: 0,
            is_behind: true,
            heard: VecDeque::new(),
            heard_bytes: 0,
            held: VecDeque::new(),
            dropped: Stamp::ZERO,
            reported_count: 0,
        }
    }

    pub fn wants_reading(&self) -> bool {
        self.is_behind && !self.is_reading
    }

    /// A watch that has reported nothing yet has missed nothing: its subscribers wait for it.
    pub fn may_have_missed(&self) -> bool {
        self.is_behind && self.follower.generation().is_some()
    }

    /// For a stream that has lost messages, and so may use their sequences again.
    pub fn fall_behind(&mut self) {
        self.is_behind = true;
        self.reported_through = 0;
        self.heard = VecDeque::new();
        self.heard_bytes = 0;
    }

    pub fn hear(&mut self, cx: &Context, channel: &Channel, record: Record) {
        // A record of an earlier era may follow a loss, which has to be reported first.
        let may_follow = !self.is_behind && record.head.era >= cx.eras.current();
        if may_follow && self.follow(cx, channel, &record) {
            return;
        }
        self.is_behind = true;
        self.heard_bytes += record.weight();
        self.heard.push_back(record);
        while self.heard_bytes > MAX_HEARD_BYTES
            && let Some(oldest) = self.heard.pop_front()
        {
            self.heard_bytes -= oldest.weight();
        }
    }

    /// Reports a record. Returns false if something before it was missed.
    pub fn follow(&mut self, cx: &Context, channel: &Channel, record: &Record) -> bool {
        let head = &record.head;
        let mut previous = record.previous_event.max(head.generation);
        if self.follower.position() == (head.generation.0, previous) {
            self.held.extend(record.events.iter().map(|event| event.stamp));
            self.trim(head, cx.clock.now());
        }
        let no_event = record.events.is_empty().then_some(None);
        for event in record.events.iter().cloned().map(Some).chain(no_event) {
            let stamp = event.as_ref().map_or(previous, |event| event.stamp);
            match self.follower.follow(Change { extent: self.extent(head), previous, event }) {
                Followed::Next(report) => cx.tell_owner(channel, report),
                Followed::Known => {}
                Followed::Broken => return false,
            }
            previous = stamp;
        }
        self.reported_through = record.sequence;
        self.report_count(cx, channel, head);
        true
    }

    /// Reports the whole history of the record with this sequence.
    pub fn fill(&mut self, cx: &Context, channel: &Channel, sequence: u64, head: &Head, log: Log) {
        self.held = log.events.iter().map(|event| event.stamp).collect();
        self.dropped = log.dropped;
        self.reported_through = sequence;
        let page = Page {
            extent: self.extent(head),
            events: log.events.into(),
            head: Some(head.position()),
        };
        if let Some(report) = self.follower.take_page(page) {
            cx.tell_owner(channel, report);
        }
    }

    /// Reports what was heard meanwhile. Returns whether that reaches `latest`, which has no events.
    pub fn finish_reading(&mut self, cx: &Context, channel: &Channel, latest: &Record) -> bool {
        self.heard_bytes = 0;
        for record in std::mem::take(&mut self.heard) {
            if record.sequence > self.reported_through && !self.follow(cx, channel, &record) {
                return false;
            }
        }
        self.is_behind = !self.follow(cx, channel, latest);
        !self.is_behind
    }

    fn trim(&mut self, head: &Head, now: Stamp) {
        while let Some(&oldest) = self.held.front()
            && head.drops(oldest, self.held.len(), now)
        {
            self.held.pop_front();
            self.dropped = oldest;
        }
    }

    fn extent(&self, head: &Head) -> Extent {
        Extent { generation: head.generation.0, dropped: self.dropped, ttl: head.retention.ttl }
    }

    fn report_count(&mut self, cx: &Context, channel: &Channel, head: &Head) {
        let count = head.announced.count;
        if std::mem::replace(&mut self.reported_count, count) != count {
            cx.tell_owner(channel, Report::Count(self.follower.id, count));
        }
    }
}
