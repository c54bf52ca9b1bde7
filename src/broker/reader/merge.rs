//! All of one subscriber's channels, read as one sequence.

use smallvec::SmallVec;

use super::run::Run;
use super::subscription::{Place, Start, Subscription};
use crate::broker::app::App;
use crate::broker::authority::Authority;
use crate::broker::budget::{Budget, Options};
use crate::broker::event::Event;
use crate::broker::feed::{Delay, Feeds};
use crate::broker::frontend::Frontend;
use crate::broker::ids::ConnectionId;
use crate::broker::request::Reply;
use crate::broker::stamp::Stamp;

/// The work of looking at one subscription, in units of parsing one byte.
const SCAN_COST: usize = 16;
/// The further work for one that has unread events, whose place in its feed has to be found.
const SEARCH_COST: usize = 64;
const BOOKMARK_COST: usize = 128;
/// One call of [`Reader::skip`] does about this much work.
const SKIP_COST: usize = 512 * 1024;

/// A caller repeats [`Self::prepare`] until it returns true, and then takes the gaps and the runs.
/// It must call [`Self::close`] at the end.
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
        feeds.add_work(self.0.len() * SCAN_COST);
        self.0.iter().position(|subscription| *feeds[subscription.feed].channel.name == *name)
    }

    pub fn reserve(&mut self, subscriptions: usize) {
        self.0.reserve_exact(subscriptions);
    }

    pub fn subscribe(
        &mut self,
        _: Authority,
        broker: &mut Frontend,
        connection: ConnectionId,
        (app, name): (&App, &str),
        start: Start,
        extra: T,
    ) -> &mut Subscription<T> {
        broker.operations += 1;
        let mut place = Place::new(start, app, broker);
        let after = place.needs_events_after();
        let (feed, slot) = broker.feeds.join(app, name, connection, after, &mut broker.mailbox);
        place.attach(start, &broker.feeds[feed].tail);
        self.0.push(Subscription { feed, extra, slot, place });
        self.0.last_mut().expect("one has just been added")
    }

    /// Gives a subscription that began with [`Start::OnAnswer`] the position in the owner's reply.
    /// Any other stays where it is.
    pub fn confirm(&mut self, index: usize, reply: &Reply) {
        self.0[index].place.confirm(reply.stamp);
    }

    /// Lets a subscription that has read nothing yet begin somewhere else.
    pub fn restart(&mut self, broker: &Frontend, app: &App, index: usize, start: Start) {
        let subscription = &mut self.0[index];
        subscription.place = Place::new(start, app, broker);
        subscription.place.attach(start, &broker.feeds[subscription.feed].tail);
    }

    pub fn unsubscribe(&mut self, broker: &mut Frontend, index: usize) -> T {
        let subscription = self.0.remove(index);
        broker.feeds.leave(
            subscription.feed,
            subscription.slot,
            broker.now.moment,
            &mut broker.mailbox,
        );
        subscription.extra
    }

    pub fn close(&mut self, broker: &mut Frontend) {
        while let Some(last) = self.0.len().checked_sub(1) {
            self.unsubscribe(broker, last);
        }
    }

    /// Returns whether each feed reaches back as far as needed, or as far as there is anything. If
    /// not, the rest has been asked for, and the connection is visited when it arrives.
    pub fn prepare(&mut self, broker: &mut Frontend, connection: ConnectionId) -> bool {
        let mut is_ready = true;
        for subscription in &mut self.0 {
            let tail = &broker.feeds[subscription.feed].tail;
            if !subscription.place.settle_generation(tail, &broker.watermark) {
                broker.await_watermark(connection);
                is_ready = false;
            } else if !subscription.place.locate(tail) {
                broker.feeds.request_backlog(subscription.feed, Stamp::ZERO, &mut broker.mailbox);
                is_ready = false;
            }
        }
        is_ready
    }

    /// Gives each subscription a gap, and leaves its position as it is.
    pub fn doubt_positions(&mut self) {
        self.0.iter_mut().for_each(|subscription| subscription.place.doubt());
    }

    /// Returns a subscription that has missed events. It continues with the oldest one still held.
    pub fn take_gap(&mut self, feeds: &Feeds) -> Option<usize> {
        feeds.add_work(self.0.len() * SCAN_COST);
        for (index, subscription) in self.0.iter_mut().enumerate() {
            if subscription.place.take_gap(&feeds[subscription.feed].tail) {
                feeds.gaps.update(|count| count + 1);
                return Some(index);
            }
        }
        None
    }

    /// Continues with the oldest events still held, for channels on which a loss is nobody's gap.
    pub fn pass_gaps(&mut self, feeds: &Feeds) {
        for subscription in &mut self.0 {
            subscription.place.take_gap(&feeds[subscription.feed].tail);
        }
    }

    /// Passes over the events at each position for as long as they are hidden. Returns false if it
    /// has stopped early to let others have their turn.
    pub fn skip(&mut self, feeds: &Feeds, is_hidden: impl Fn(&T, &Event) -> bool) -> bool {
        let limit = feeds.work.get() + SKIP_COST;
        for Subscription { feed, extra, place, .. } in &mut self.0 {
            let tail = &feeds[*feed].tail;
            let Some(position) = place.readable_position(tail) else { continue };
            for event in tail.events_after(position).take_while(|event| is_hidden(extra, event)) {
                place.advance(event.stamp);
                if feeds.work.get() > limit {
                    return false;
                }
            }
        }
        true
    }

    /// Reads on, merging the channels by stamp, and moves the position past what it returns.
    pub fn next_run<'a>(&mut self, feeds: &'a Feeds, budget: &mut Budget) -> Option<Run<'a>>
    where
        T: Options,
    {
        self.next_run_through(feeds, Stamp::MAX, budget)
    }

    pub fn has_unread(&self, feeds: &Feeds) -> bool {
        self.0.iter().any(|subscription| {
            subscription.place.next_index(&feeds[subscription.feed].tail).is_some()
        })
    }

    /// Returns the weight of the unread events that came while their feeds were open.
    pub fn unread_weight(&self, feeds: &Feeds) -> u64 {
        let unread = |it: &Subscription<T>| {
            let tail = &feeds[it.feed].tail;
            Some(tail.version() - tail.version_before(it.place.next_index(tail)?))
        };
        self.0.iter().filter_map(unread).sum()
    }

    /// Has the feeds keep the unread events even if history drops them, or with `None` no longer.
    /// Returns the weight of those that history has dropped already.
    pub fn keep_unread(&self, broker: &mut Frontend, delay: Option<Delay>) -> u64 {
        broker.feeds.add_work(self.0.len() * BOOKMARK_COST);
        let mut kept = 0;
        for Subscription { feed, slot, place, .. } in &self.0 {
            let tail = &broker.feeds[*feed].tail;
            let version = place.next_index(tail).map(|index| tail.version_before(index));
            let bookmark = delay.zip(version);
            kept += bookmark.map_or(0, |(_, version)| tail.dropped_weight_after(version));
            broker.feeds.set_bookmark(*feed, *slot, bookmark);
        }
        kept
    }

    pub(super) fn next_run_through<'a>(
        &mut self,
        feeds: &'a Feeds,
        limit: Stamp,
        budget: &mut Budget,
    ) -> Option<Run<'a>>
    where
        T: Options,
    {
        if budget.is_spent() {
            return None;
        }
        let mut work = self.0.len() * SCAN_COST;
        let mut earliest = None::<(Stamp, usize, usize)>;
        let mut runner_up = Stamp::MAX;
        for (index, subscription) in self.0.iter().enumerate() {
            let tail = &feeds[subscription.feed].tail;
            let Some(start) = subscription.place.next_index(tail) else { continue };
            work += SEARCH_COST;
            let stamp = tail.event(start).stamp;
            match earliest {
                Some((first, ..)) if first < stamp => runner_up = runner_up.min(stamp),
                _ => {
                    runner_up = earliest.map_or(Stamp::MAX, |(first, ..)| first);
                    earliest = Some((stamp, index, start));
                }
            }
        }
        feeds.add_work(work);
        budget.spend_work(work);
        let (_, index, start) = earliest.filter(|&(stamp, ..)| stamp <= limit)?;
        let id = self.0[index].feed;
        let feed = &feeds[id];
        let mut range = start..feed.tail.index_after(runner_up.min(limit));
        budget.spend(&feed.tail, &mut range, &self.0[index].extra);
        feeds.deliveries.update(|count| count + range.len() as u64);
        let run = Run { index, id, feed, feeds, range };
        self.0[index].place.advance(run.last());
        Some(run)
    }

    /// Moves each subscription that has nothing left to read as near the present as is safe.
    pub fn skip_to_present(&mut self, broker: &Frontend) {
        let idle = broker.node.timeline.idle_position(broker.watermark.settled).unwrap_or_default();
        for Subscription { feed, place, .. } in &mut self.0 {
            let tail = &broker.feeds[*feed].tail;
            if place.readable_position(tail).is_some() && place.next_index(tail).is_none() {
                place.advance_at_least(tail.head().max(idle));
            }
        }
    }
}
