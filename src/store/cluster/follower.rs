//! One node's place in a log that a backend holds.
//!
//! An announcement is a hint and the log is the truth. Each announcement names the event before it,
//! and a node that misses one reads the log, a page at a time.

use crate::broker::{Event, Extent, OwnedId, Report, Stamp};

pub struct Follower {
    /// Tells this watch's pages from those of an earlier one on the same channel.
    pub id: OwnedId,
    /// The generation and the stamp up to which the log has been reported.
    reported: Option<(u64, Stamp)>,
    /// The pages of a generation that is new to this node. They are reported as one, since a
    /// subscriber that began between two of them would take old events for news.
    gathered: Option<(u64, Vec<Event>)>,
}

/// The events of a log that follow [`Follower::position`], or its first if the generation differs.
pub struct Page {
    pub extent: Extent,
    pub events: Vec<Event>,
    /// Where the log ends, if this page reaches that far.
    pub head: Option<Stamp>,
}

#[derive(Clone)]
pub struct Change {
    pub extent: Extent,
    pub previous: Stamp,
    pub event: Option<Event>,
}

pub enum Followed {
    Next(Report),
    Known,
    /// Something before it was missed, so the log has to be read.
    Broken,
}

impl Follower {
    pub fn new(id: OwnedId) -> Self {
        Self { id, reported: None, gathered: None }
    }

    /// The generation that has been reported, once there is one.
    pub fn generation(&self) -> Option<u64> {
        self.reported.map(|(generation, _)| generation)
    }

    /// The generation and the stamp after which the next page begins.
    pub fn position(&self) -> (u64, Stamp) {
        match &self.gathered {
            Some((generation, events)) => {
                (*generation, events.last().map_or(Stamp::ZERO, |event| event.stamp))
            }
            None => self.reported.unwrap_or_default(),
        }
    }

    pub fn take_page(&mut self, Page { extent, mut events, head }: Page) -> Option<Report> {
        let gathered =
            self.gathered.take().filter(|(generation, _)| *generation == extent.generation);
        let mut reached = Stamp::ZERO;
        if let Some((generation, reported)) = self.reported
            && generation == extent.generation
        {
            events.retain(|event| event.stamp > reported);
            reached = reported;
        } else {
            if let Some((_, mut earlier)) = gathered {
                earlier.retain(|event| event.stamp > extent.dropped);
                earlier.append(&mut events);
                events = earlier;
            }
            if head.is_none() {
                self.gathered = Some((extent.generation, events));
                return None;
            }
        }
        let end = head.or(events.last().map(|event| event.stamp)).unwrap_or_default();
        self.reported = Some((extent.generation, reached.max(end)));
        Some(Report::Fill { id: self.id, extent, events })
    }

    pub fn follow(&mut self, Change { extent, previous, event }: Change) -> Followed {
        match &mut self.reported {
            Some((generation, head)) if *generation == extent.generation && previous <= *head => {
                if previous < *head {
                    return Followed::Known;
                }
                *head = event.as_ref().map_or(previous, |event| event.stamp);
                Followed::Next(Report::Change { id: self.id, extent, event })
            }
            _ => Followed::Broken,
        }
    }
}
