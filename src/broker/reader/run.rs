//! Neighbouring events of one channel, which are read and encoded together.

use std::ops::Range;

use crate::broker::event::Event;
use crate::broker::feed::{Feed, Feeds};
use crate::broker::ids::FeedId;
use crate::broker::stamp::Stamp;

pub struct Run<'a> {
    /// The subscription's place in the reader.
    pub index: usize,
    pub id: FeedId,
    pub feed: &'a Feed,
    pub feeds: &'a Feeds,
    pub(super) range: Range<usize>,
}

impl<'a> Run<'a> {
    pub fn events(&self) -> impl Iterator<Item = &'a Event> + use<'a> {
        let tail = &self.feed.tail;
        self.range.clone().map(|index| tail.event(index))
    }

    /// Cuts off what follows the first event that `is_last`. Returns whether there is one.
    pub fn end_at(&mut self, is_last: impl Fn(&Event) -> bool) -> bool {
        let Some(offset) = self.events().position(is_last) else { return false };
        self.range.end = self.range.start + offset + 1;
        true
    }

    pub fn first(&self) -> Stamp {
        self.feed.tail.event(self.range.start).stamp
    }

    pub fn last(&self) -> Stamp {
        self.feed.tail.event(self.range.end - 1).stamp
    }
}
