//! One subscriber's position in each of its channels. Every dialect reads through this, so the
//! promise is kept in one place: each event once and in order, or a gap.

use std::ops::Range;

use smallvec::SmallVec;

use crate::broker::Broker;
use crate::broker::app::App;
use crate::broker::event::Event;
use crate::broker::feed::{Feed, FeedId, Feeds, Slot, Tail};
use crate::broker::message::ConnectionId;
use crate::broker::stamp::Stamp;

/// Where a new subscription begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Now,
    After(Stamp),
    /// For a position from a clock that may be ahead.
    AfterOrNow(Stamp),
    /// With the channel's last events, as many as are held.
    Last(u32),
}

#[derive(Debug)]
pub struct Subscription<T> {
    pub feed: FeedId,
    /// Everything up to here has been read, or reported as a gap.
    pub position: Stamp,
    /// What the dialect keeps for this channel.
    pub extra: T,
    slot: Slot,
    phase: Phase,
    /// Of the log that the position belongs to. Zero takes on the feed's.
    pub generation: u32,
    /// Events after the position may be missing, although older ones are held.
    has_hole: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// Has no past to miss, so it cannot begin with a gap.
    Fresh,
    /// The same where the stamps are not ours, so that only the feed knows what "now" is.
    AtHead,
    Last(u32),
    /// Its position comes from another node, which may have been ahead of this one when the
    /// watermark had begun this many rounds.
    Resumed(u32),
    /// Its position is known, but the feed may not reach back to it yet.
    Placed,
}

/// Neighbouring events of one channel.
pub struct Run<'a> {
    /// The subscription's place in the reader.
    pub index: usize,
    pub id: FeedId,
    pub feed: &'a Feed,
    range: Range<usize>,
}

impl<'a> Run<'a> {
    pub fn events(&self) -> impl Iterator<Item = &'a Event> + use<'a> {
        let tail = &self.feed.tail;
        self.range.clone().map(|index| tail.event(index))
    }

    /// Cuts off what follows the first event that `is_last`. Returns whether there is one.
    pub fn end_at(&mut self, is_last: impl Fn(&Event) -> bool) -> bool {
        let found = self.events().position(is_last);
        found.map(|offset| self.range.end = self.range.start + offset + 1).is_some()
    }

    pub fn first(&self) -> Stamp {
        self.feed.tail.event(self.range.start).stamp
    }

    pub fn last(&self) -> Stamp {
        self.feed.tail.event(self.range.end - 1).stamp
    }
}

/// The weight of events that may still be read. The event that uses it up is included.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Budget(Option<usize>);

impl Budget {
    pub const UNLIMITED: Self = Self(None);
    /// One response, or one write to a stream that is catching up.
    pub const PAGE: Self = Self(Some(256 * 1024));

    pub fn is_spent(self) -> bool {
        self.0 == Some(0)
    }

    pub(in crate::broker) fn afford(&mut self, event: &Event) -> bool {
        let was_spent = self.is_spent();
        self.0 = self.0.map(|left| left.saturating_sub(event.content.weight()));
        !was_spent
    }

    /// Shortens `range` to what is affordable.
    fn spend(&mut self, tail: &Tail, range: &mut Range<usize>) {
        let Some(left) = &mut self.0 else { return };
        for index in range.clone() {
            *left = left.saturating_sub(tail.event(index).content.weight());
            if *left == 0 {
                range.end = index + 1;
                break;
            }
        }
    }
}

/// To read: call [`Self::prepare`] until it returns true, then take the gaps, then the runs.
/// [`Self::close`] must be called at the end.
#[derive(Debug)]
pub struct Reader<T = ()>(SmallVec<[Subscription<T>; 1]>);

impl<T> Default for Reader<T> {
    fn default() -> Self {
        Self(SmallVec::new())
    }
}

impl<T> Reader<T> {
    pub fn subscriptions(&self) -> &[Subscription<T>] {
        &self.0
    }

    pub fn subscriptions_mut(&mut self) -> &mut [Subscription<T>] {
        &mut self.0
    }

    pub fn find(&self, feeds: &Feeds, name: &str) -> Option<usize> {
        self.0.iter().position(|subscription| *feeds[subscription.feed].channel.name == *name)
    }

    pub fn subscribe(
        &mut self,
        broker: &mut Broker,
        connection: ConnectionId,
        app: &App,
        name: &str,
        start: Start,
        extra: T,
    ) -> FeedId {
        let (position, phase) = match start {
            Start::Now | Start::Last(0) if broker.shared.is_clustered() => {
                (Stamp::MAX, Phase::AtHead)
            }
            Start::Now | Start::Last(0) => (broker.stamp_now(), Phase::Fresh),
            Start::After(position) => (position, Phase::Placed),
            Start::AfterOrNow(position) if broker.shared.is_clustered() => {
                (position, Phase::Placed)
            }
            Start::AfterOrNow(position) => (position.min(broker.stamp_now()), Phase::Placed),
            Start::Last(count) => (Stamp::ZERO, Phase::Last(count)),
        };
        let (feed, slot) = broker.feeds.join(app, name, connection, position, &mut broker.mailbox);
        let lost_through = broker.shared.losses.through(app);
        let has_hole =
            phase == Phase::Placed && position <= lost_through && lost_through > Stamp::ZERO;
        let tail = &broker.feeds[feed].tail;
        let (position, phase) = if phase == Phase::AtHead && tail.is_ready() {
            (tail.head(), Phase::Placed)
        } else {
            (position, phase)
        };
        let generation = if matches!(start, Start::After(_)) { 0 } else { tail.generation() };
        self.0.push(Subscription { feed, position, extra, slot, phase, has_hole, generation });
        feed
    }

    /// Says in which generation of a backend's log a subscription's start lies.
    pub fn resume_in(&mut self, broker: &Broker, index: usize, generation: u32) {
        if generation != 0 {
            let phase = Phase::Resumed(broker.watermark.rounds_begun);
            self.0[index].generation = generation;
            self.0[index].phase = phase;
        }
    }

    pub fn unsubscribe(&mut self, broker: &mut Broker, index: usize) -> T {
        let subscription = self.0.remove(index);
        broker.feeds.leave(
            subscription.feed,
            subscription.slot,
            broker.now.moment,
            &mut broker.mailbox,
        );
        subscription.extra
    }

    pub fn close(&mut self, broker: &mut Broker) {
        while let Some(last) = self.0.len().checked_sub(1) {
            self.unsubscribe(broker, last);
        }
    }

    /// Whether each feed reaches back as far as needed, or as far as there is anything. If not,
    /// the rest has been asked for, and the connection is visited when it arrives.
    pub fn prepare(&mut self, broker: &mut Broker, connection: ConnectionId) -> bool {
        let mut is_ready = true;
        for subscription in &mut self.0 {
            if !subscription.settle_generation(broker) {
                broker.await_watermark(connection);
                is_ready = false;
            } else if !subscription.locate(&broker.feeds[subscription.feed].tail) {
                broker.feeds.request_backlog(subscription.feed, Stamp::ZERO, &mut broker.mailbox);
                is_ready = false;
            }
        }
        is_ready
    }

    /// A subscription that has missed events. It continues with the oldest one still held.
    pub fn take_gap(&mut self, feeds: &Feeds) -> Option<usize> {
        self.0.iter_mut().position(|subscription| {
            let tail = &feeds[subscription.feed].tail;
            subscription.align(tail);
            let has_gap = subscription.has_gap(feeds);
            if has_gap {
                feeds.gaps.update(|count| count + 1);
                subscription.position = subscription.position.max(tail.floor());
                subscription.has_hole = false;
                subscription.generation = tail.generation();
            }
            has_gap
        })
    }

    /// Passes over the events that are next in line and of no interest.
    pub fn skip(&mut self, feeds: &Feeds, is_hidden: impl Fn(usize, &Event) -> bool) {
        for (index, subscription) in self.0.iter_mut().enumerate() {
            let tail = &feeds[subscription.feed].tail;
            if subscription.next_index(tail).is_none() {
                continue;
            }
            let unread = tail.events_after(subscription.position);
            if let Some(last) = unread.take_while(|event| is_hidden(index, event)).last() {
                subscription.position = last.stamp;
            }
        }
    }

    /// Reads on, merging the channels by stamp, and moves the position past what it returns.
    pub fn next_run<'a>(&mut self, feeds: &'a Feeds, budget: &mut Budget) -> Option<Run<'a>> {
        self.next_run_through(feeds, Stamp::MAX, budget)
    }

    pub fn has_unread(&self, feeds: &Feeds) -> bool {
        self.0
            .iter()
            .any(|subscription| subscription.next_index(&feeds[subscription.feed].tail).is_some())
    }

    pub(in crate::broker) fn next_run_through<'a>(
        &mut self,
        feeds: &'a Feeds,
        limit: Stamp,
        budget: &mut Budget,
    ) -> Option<Run<'a>> {
        if budget.is_spent() {
            return None;
        }
        let mut earliest = None::<(Stamp, usize, usize)>;
        let mut runner_up = Stamp::MAX;
        for (index, subscription) in self.0.iter().enumerate() {
            let tail = &feeds[subscription.feed].tail;
            let Some(start) = subscription.next_index(tail) else { continue };
            let stamp = tail.event(start).stamp;
            match earliest {
                Some((first, ..)) if first < stamp => runner_up = runner_up.min(stamp),
                _ => {
                    runner_up = earliest.map_or(Stamp::MAX, |(first, ..)| first);
                    earliest = Some((stamp, index, start));
                }
            }
        }
        let (_, index, start) = earliest.filter(|&(stamp, ..)| stamp <= limit)?;
        let id = self.0[index].feed;
        let feed = &feeds[id];
        let mut range = start..feed.tail.index_after(runner_up.min(limit));
        budget.spend(&feed.tail, &mut range);
        feeds.deliveries.update(|count| count + range.len() as u64);
        let run = Run { index, id, feed, range };
        self.0[index].position = run.last();
        Some(run)
    }

    /// Moves each subscription that has nothing left to read as near the present as is safe.
    pub fn catch_up(&mut self, broker: &Broker) {
        for subscription in &mut self.0 {
            let tail = &broker.feeds[subscription.feed].tail;
            if subscription.is_readable(tail) && subscription.next_index(tail).is_none() {
                // A backend's clock might step back, and its log knows its gaps without our help.
                let settled = if broker.shared.is_clustered() {
                    Stamp::ZERO
                } else {
                    broker.watermark.settled
                };
                let present = tail.head().max(settled);
                subscription.position = subscription.position.max(present);
            }
        }
    }
}

impl<T> Subscription<T> {
    pub fn has_gap(&self, feeds: &Feeds) -> bool {
        let tail = &feeds[self.feed].tail;
        self.has_hole
            || (self.phase == Phase::Placed && self.position < tail.floor() && tail.is_complete())
    }

    /// Where cursor and feed differ in generation, either may be the older. Returns false until the
    /// backend has vouched for the feed, whose events the client may otherwise have seen long ago.
    fn settle_generation(&mut self, broker: &Broker) -> bool {
        let (Phase::Resumed(round), tail) = (self.phase, &broker.feeds[self.feed].tail) else {
            return true;
        };
        if !tail.is_ready() {
            return true;
        }
        if self.generation != tail.generation() {
            if !broker.watermark.has_passed(round) || !broker.watermark.is_fresh {
                return false;
            }
            self.has_hole = true;
            if self.position > tail.head().max(broker.settled()) {
                // The former server's clock was ahead.
                self.position = Stamp::ZERO;
            }
        }
        self.phase = Phase::Placed;
        true
    }

    /// When the log begins again, the position means nothing, and becomes a gap.
    fn align(&mut self, tail: &Tail) {
        if self.generation != tail.generation() && tail.is_ready() && !self.has_hole {
            if self.generation != 0 && self.position != Stamp::MAX {
                self.position = Stamp::ZERO;
            }
            self.generation = tail.generation();
        }
    }

    /// Turns the start into a position. Returns whether the tail is enough to go on.
    fn locate(&mut self, tail: &Tail) -> bool {
        match self.phase {
            _ if !tail.is_ready() => return false,
            Phase::Placed | Phase::Resumed(_) => self.align(tail),
            Phase::AtHead => self.position = tail.head(),
            Phase::Fresh if tail.is_complete() => self.position = self.position.max(tail.floor()),
            Phase::Fresh if self.position < tail.floor() => return false,
            Phase::Fresh => {}
            Phase::Last(count) => {
                let held = tail.events().rev().take_while(|event| event.stamp > tail.dropped());
                let mut messages = held.filter(|event| event.content.kind.is_message());
                self.position = match messages.nth(count as usize - 1) {
                    Some(event) => event.stamp.previous(),
                    None if tail.is_complete() => tail.floor().max(tail.dropped()),
                    None => return false,
                };
            }
        }
        if self.phase != Phase::Placed {
            self.phase = Phase::Placed;
            self.generation = tail.generation();
        }
        self.position >= tail.floor() || tail.is_complete()
    }

    fn is_readable(&self, tail: &Tail) -> bool {
        self.phase == Phase::Placed && self.position >= tail.floor()
    }

    fn next_index(&self, tail: &Tail) -> Option<usize> {
        if self.position >= tail.head() || !self.is_readable(tail) {
            return None;
        }
        Some(tail.index_after(self.position)).filter(|&index| index < tail.len())
    }
}
