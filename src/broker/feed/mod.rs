//! The channels that a shard's connections follow.

mod bookmarks;
mod subscribers;
mod tail;
mod visits;

use std::cell::Cell;
use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

pub use bookmarks::Delay;
pub use subscribers::Slot;
pub use tail::Tail;

use super::app::{App, is_counted};
use super::channel::Channel;
use super::event::{Content, Event};
use super::filter::Filter;
use super::ids::{ConnectionId, FeedId};
use super::mailbox::Mailbox;
use super::message::{Backlog, Listener, Message};
use super::stamp::Stamp;
use super::subscriber_counts::SubscriberCounts;
use super::table::ChannelTable;
use crate::time::Moment;
use bookmarks::{Bookmark, Bookmarks};
use subscribers::{Slots, SubscriberList};

/// How long a feed outlives its last subscriber, so that the next poll is served locally.
const LINGER: Duration = Duration::from_secs(3);
/// Beyond this many, the feed that has lingered longest is closed early.
const MAX_LINGERING: usize = 65_536;
/// The weight of events that a feed may get ahead of its subscribers before its publishers wait.
const MAX_LAG: u64 = 512 * 1024;
/// Many publishers at once, or those on other nodes, may get it this far. Then the whole shard waits.
const OVERRUN_LAG: u64 = 8 << 20;

pub struct Feed {
    pub channel: Channel,
    pub tail: Tail,
    /// The subscribers on all shards, if the app has them counted.
    pub count: u32,
    subscribers: SubscriberList,
    is_counted: bool,
    emptied: Moment,
    awaits_backlog: bool,
    is_due: [bool; 2],
    is_holding: bool,
    is_lagging: bool,
    is_overrun: bool,
    is_lingering: bool,
}

impl Feed {
    /// Whether the bytes for its events could serve more than one connection.
    pub fn is_shared(&self) -> bool {
        self.subscribers.len() > 1
    }

    fn report_size(&self, id: FeedId, counts: &SubscriberCounts, mailbox: &mut Mailbox) {
        counts.set(id, self.subscribers.len() as u32);
        if self.is_counted {
            mailbox.send(mailbox.owner_of(&self.channel), Message::Recount(self.channel.clone()));
        }
    }
}

impl AsRef<Channel> for Feed {
    fn as_ref(&self) -> &Channel {
        &self.channel
    }
}

#[derive(Default)]
pub struct Feeds {
    feeds: ChannelTable<FeedId, Feed>,
    slots: Slots,
    counts: Arc<SubscriberCounts>,
    /// A turn's deliveries are counted here, where that costs no atomic operation.
    pub(super) deliveries: Cell<u64>,
    pub(super) gaps: Cell<u64>,
    /// What readers have done that their output does not show, in units of parsing one byte.
    pub(super) work: Cell<usize>,
    /// The first event of each round of visits that has ended in this turn.
    pub(super) delivered: Vec<Stamp>,
    reports_every_count: bool,
    /// The feeds with subscribers left to visit: those that have an event for them, and those that
    /// have only been filled or recounted. The two take turns, so mass subscribing delays no event.
    due: [VecDeque<FeedId>; 2],
    due_next: usize,
    /// The visits that the first due feed has had since it came to the front.
    visits_in_a_row: usize,
    bookmarks: Bookmarks,
    overrun: usize,
    /// The channels, by digest, that have begun or ceased to lag, and whose owners have yet to hear.
    lag_changes: Vec<(u64, bool)>,
    /// The connections that wait for the watermark.
    waiting: Vec<ConnectionId>,
    /// The connections whose wait is over, and which have yet to be visited.
    released: Vec<ConnectionId>,
    /// While a connection is waiting or released, it may not have read the events after this.
    held_after: Stamp,
    /// The feeds that keep dropped events for those connections.
    holding: Vec<FeedId>,
    lingering: BinaryHeap<Reverse<(Moment, FeedId)>>,
}

impl Feeds {
    pub(super) fn new(counts: Arc<SubscriberCounts>, reports_every_count: bool) -> Self {
        Self { counts, reports_every_count, ..Self::default() }
    }

    pub fn len(&self) -> usize {
        self.feeds.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns whether events keep arriving far faster than this shard can write them out.
    pub fn is_overrun(&self) -> bool {
        self.overrun > 0
    }

    /// Tells the owners of the feeds that have begun or ceased to lag.
    pub(super) fn report_lag(&mut self, mailbox: &mut Mailbox) {
        for (digest, is_lagging) in self.lag_changes.drain(..) {
            let owner = Channel::owner_by_digest(digest, mailbox.all_shards().len());
            mailbox.send(owner, Message::Lag { digest, is_lagging });
        }
    }

    pub(super) fn set_bookmark(&mut self, id: FeedId, slot: Slot, bookmark: Option<Bookmark>) {
        if self.bookmarks.set(id, slot, bookmark) {
            self.update(id, |_| {});
        }
    }

    /// Applies a subscriber's filter, and counts the work.
    pub fn passes(&self, filter: Option<&Filter>, content: &Content) -> bool {
        filter.is_none_or(|filter| {
            self.add_work(filter.cost(content));
            filter.passes(content)
        })
    }

    pub(super) fn add_work(&self, units: usize) {
        self.work.update(|work| work + units);
    }

    /// Adds a subscriber. A feed that is new asks for the events after `after`.
    pub(super) fn join(
        &mut self,
        app: &App,
        name: &str,
        connection: ConnectionId,
        after: Stamp,
        mailbox: &mut Mailbox,
    ) -> (FeedId, Slot) {
        let id = self.feeds.find(app.id, name).unwrap_or_else(|| {
            let id = self.feeds.insert(Feed {
                channel: Channel::new(app, name),
                tail: Tail::default(),
                count: 0,
                subscribers: SubscriberList::default(),
                is_counted: self.reports_every_count || is_counted(app, name),
                emptied: Moment::NEVER,
                awaits_backlog: false,
                is_due: [false; 2],
                is_holding: false,
                is_lagging: false,
                is_overrun: false,
                is_lingering: false,
            });
            self.request_backlog(id, after, mailbox);
            id
        });
        let feed = &mut self.feeds[id];
        let slot = feed.subscribers.join(&mut self.slots, connection, feed.tail.version());
        feed.report_size(id, &self.counts, mailbox);
        (id, slot)
    }

    pub(super) fn leave(&mut self, id: FeedId, slot: Slot, now: Moment, mailbox: &mut Mailbox) {
        self.set_bookmark(id, slot, None);
        let feed = &mut self.feeds[id];
        feed.subscribers.leave(&mut self.slots, slot);
        feed.report_size(id, &self.counts, mailbox);
        if feed.subscribers.len() == 0 {
            feed.emptied = now;
            if !feed.is_lingering {
                feed.is_lingering = true;
                self.lingering.push(Reverse((now + LINGER, id)));
            }
        }
    }

    /// Asks the owner for the events after `after`. Every subscriber is visited when they come.
    pub(super) fn request_backlog(&mut self, id: FeedId, after: Stamp, mailbox: &mut Mailbox) {
        let feed = &mut self.feeds[id];
        if !feed.awaits_backlog {
            feed.awaits_backlog = true;
            let channel = feed.channel.clone();
            let listener = Listener { shard: mailbox.shard(), feed: id };
            mailbox.send(mailbox.owner_of(&channel), Message::Listen { channel, listener, after });
        }
    }

    pub(super) fn fill(&mut self, id: FeedId, backlog: Backlog) {
        self.update(id, |feed| {
            feed.awaits_backlog = false;
            feed.tail.fill(backlog);
        });
    }

    pub(super) fn restart(&mut self, id: FeedId, backlog: Backlog) {
        self.update(id, |feed| feed.tail.clear());
        self.fill(id, backlog);
    }

    pub(super) fn append(&mut self, id: FeedId, event: Event, dropped: Stamp) {
        self.update(id, |feed| {
            feed.tail.append(event, feed.subscribers.len() > 0);
            feed.tail.note_dropped(dropped);
        });
    }

    pub(super) fn drop_through(&mut self, id: FeedId, dropped: Stamp) {
        self.update(id, |feed| feed.tail.note_dropped(dropped));
        if let Some(feed) = self.feeds.get_mut(id) {
            feed.tail.release_if_empty();
        }
    }

    pub(super) fn set_count(&mut self, id: FeedId, count: u32) {
        self.update(id, |feed| {
            feed.count = count;
            feed.tail.touch();
        });
    }

    pub(super) fn close_idle(&mut self, now: Moment, mailbox: &mut Mailbox) {
        while let Some(&Reverse((deadline, id))) = self.lingering.peek() {
            let is_crowded = self.lingering.len() > MAX_LINGERING;
            if deadline > now && !is_crowded {
                break;
            }
            self.lingering.pop();
            let feed = &mut self.feeds[id];
            if feed.subscribers.len() > 0 {
                feed.is_lingering = false;
            } else if feed.emptied + LINGER > now && !is_crowded {
                self.lingering.push(Reverse((feed.emptied + LINGER, id)));
            } else {
                // Without subscribers it has no lag, and its owner has to hear of that.
                self.update(id, |_| {});
                let Some(Feed { channel, .. }) = self.feeds.remove(id) else { continue };
                mailbox.send(mailbox.owner_of(&channel), Message::Unlisten { channel });
            }
        }
    }

    pub(super) fn next_deadline(&self) -> Moment {
        self.lingering.peek().map_or(Moment::NEVER, |&Reverse((deadline, _))| deadline)
    }

    /// Applies a change and what follows from it. Mail for a feed that has closed is ignored.
    fn update(&mut self, id: FeedId, change: impl FnOnce(&mut Feed)) {
        let Some(feed) = self.feeds.get_mut(id) else { return };
        change(feed);
        let version = feed.tail.version();
        let seen = feed.subscribers.seen_by_all(&self.slots).unwrap_or(version);
        let is_held = !self.waiting.is_empty() || !self.released.is_empty();
        let bookmarks = [Delay::Shard, Delay::Client].map(|it| self.bookmarks.earliest(id, it));
        let read = bookmarks.into_iter().flatten().fold(seen, u64::min);
        feed.tail.trim(read, if is_held { self.held_after } else { Stamp::MAX });
        if is_held && feed.tail.has_dropped_events() && !feed.is_holding {
            feed.is_holding = true;
            self.holding.push(id);
        }
        let queue = usize::from(!feed.tail.has_undelivered());
        if seen < version && !feed.is_due[queue] {
            feed.is_due[queue] = true;
            self.due[queue].push_back(id);
        }
        if seen == version
            && let Some(stamp) = feed.tail.take_undelivered()
        {
            self.delivered.push(stamp);
        }
        let [of_shard, _] = bookmarks;
        let kept = of_shard.map_or(0, |version| feed.tail.dropped_weight_after(version));
        let lag = kept.max(version - seen);
        if feed.is_lagging != (lag > MAX_LAG) {
            feed.is_lagging = !feed.is_lagging;
            self.lag_changes.push((feed.channel.digest, feed.is_lagging));
        }
        self.overrun -= usize::from(feed.is_overrun);
        feed.is_overrun = lag > OVERRUN_LAG;
        self.overrun += usize::from(feed.is_overrun);
    }
}

impl Index<FeedId> for Feeds {
    type Output = Feed;

    fn index(&self, id: FeedId) -> &Feed {
        &self.feeds[id]
    }
}
