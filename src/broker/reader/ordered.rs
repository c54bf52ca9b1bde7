//! A reader whose whole position is one stamp, for protocols that have room for no more.
//!
//! Stamp 10 of one channel may arrive while 9 of another is still in a ring, and "resume after 10"
//! would then lose 9. So with several channels this reads only as far as every owner has
//! confirmed, in stamp order.

use super::merge::Reader;
use super::run::Run;
use super::subscription::Subscription;
use crate::broker::app::App;
use crate::broker::budget::Budget;
use crate::broker::channel::Channel;
use crate::broker::event::Event;

use crate::broker::frontend::Frontend;
use crate::broker::ids::ConnectionId;
use crate::broker::stamp::Stamp;

pub struct OrderedReader {
    pub reader: Reader,
    /// Everything up to here has been read.
    position: Stamp,
    /// Reading waits for a round of the watermark that begins after this many.
    awaited_round: Option<u32>,
    /// Whether a position may be from a clock that is ahead of the backend's.
    is_unchecked: bool,
}

impl OrderedReader {
    pub fn new(reader: Reader, broker: &Frontend) -> Self {
        let mut ordered = Self {
            reader,
            position: Stamp::ZERO,
            awaited_round: None,
            is_unchecked: broker.node.timeline.local().is_none(),
        };
        if ordered.has_several() {
            ordered.refresh(broker);
        }
        ordered
    }

    /// Makes the next read reach the present.
    pub fn refresh(&mut self, broker: &Frontend) {
        self.awaited_round = Some(broker.watermark.rounds_begun);
    }

    /// Does what [`Reader::prepare`] does, and also waits for the watermark where that is needed.
    pub fn prepare(&mut self, broker: &mut Frontend, connection: ConnectionId) -> bool {
        let has_waited = self.awaited_round.is_some_and(|round| broker.watermark.has_passed(round));
        if has_waited {
            self.awaited_round = None;
        }
        let is_placed = self.reader.prepare(broker, connection);
        if is_placed && self.awaited_round.is_none() && self.is_unchecked {
            self.check_positions(broker, has_waited);
        }
        if self.awaited_round.is_some() {
            broker.await_watermark(connection);
        }
        is_placed && self.awaited_round.is_none()
    }

    /// A position that is still ahead after a fresh round is moved back to the present.
    fn check_positions(&mut self, broker: &Frontend, has_waited: bool) {
        self.is_unchecked = false;
        for subscription in self.reader.subscriptions_mut() {
            let present = broker.feeds[subscription.feed].tail.head().max(broker.watermark.settled);
            if has_waited && broker.watermark.is_fresh {
                subscription.place.pull_back_to(present);
            }
            self.is_unchecked |= subscription.place.position() > Some(present);
        }
        if self.is_unchecked {
            self.refresh(broker);
        }
    }

    pub fn next_run<'a>(&mut self, broker: &'a Frontend, budget: &mut Budget) -> Option<Run<'a>> {
        let settled = broker.watermark.settled;
        let limit = if self.has_several() { settled } else { Stamp::MAX };
        let run = self.reader.next_run_through(&broker.feeds, limit, budget);
        match &run {
            Some(run) => self.position = self.position.max(run.last()),
            None if !budget.is_spent() => self.position = self.position.max(settled),
            None => {}
        }
        run
    }

    /// Finishes a start that the client gave as an event's id. Each channel goes on after its first
    /// event that `has_id`. A channel without one goes on after the earliest that was found.
    /// Returns whether any was found.
    pub fn start_after_event(
        &mut self,
        broker: &Frontend,
        app: &App,
        has_id: impl Fn(&Channel, &Event) -> bool,
    ) -> bool {
        let feeds = &broker.feeds;
        let find = |subscription: &Subscription<()>| {
            let feed = &feeds[subscription.feed];
            let mut unread = feed.tail.events_after(subscription.place.position()?);
            unread.find(|event| has_id(&feed.channel, event)).map(|event| event.stamp)
        };
        let found: Vec<_> = self.reader.subscriptions().iter().map(find).collect();
        let Some(&earliest) = found.iter().flatten().min() else { return false };
        for (subscription, stamp) in self.reader.subscriptions_mut().iter_mut().zip(found) {
            let tail = &feeds[subscription.feed].tail;
            subscription.place.begin_after(stamp.unwrap_or(earliest), tail, app, broker);
        }
        true
    }

    /// Finishes a start whose event was not found, at the position that came with it.
    pub fn start_after_position(&mut self, broker: &Frontend, app: &App, position: Stamp) {
        for subscription in self.reader.subscriptions_mut() {
            let tail = &broker.feeds[subscription.feed].tail;
            let present = tail.head().max(broker.watermark.settled);
            subscription.place.begin_after(position.min(present), tail, app, broker);
        }
    }

    /// Has the connection visited again for what was held back. It must be called after reading.
    pub fn pause(&mut self, broker: &mut Frontend, connection: ConnectionId) {
        if self.has_several() && self.reader.has_unread(&broker.feeds) {
            broker.await_watermark(connection);
        }
    }

    /// Returns where to resume. That is only meaningful after [`Self::next_run`].
    pub fn position(&mut self, broker: &Frontend) -> Stamp {
        self.reader.skip_to_present(broker);
        let lowest = self
            .reader
            .subscriptions()
            .iter()
            .filter_map(|subscription| subscription.place.position())
            .min();
        self.position.max(lowest.unwrap_or_default())
    }

    fn has_several(&self) -> bool {
        self.reader.subscriptions().len() > 1
    }
}
