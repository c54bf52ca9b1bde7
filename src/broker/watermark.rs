//! The stamp up to which this shard has received every event of every feed.
//!
//! It lets the cursor of a quiet channel move forward, which keeps it clear of needless gaps. And
//! it tells a reader with one position for several channels how far it may read.

use std::time::Duration;

use super::mailbox::Mailbox;
use super::message::Message;
use super::stamp::Stamp;
use crate::time::Moment;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Watermark {
    pub settled: Stamp,
    pub rounds_begun: u32,
    /// False after a round that a backend could not answer.
    pub is_fresh: bool,
    proposed: Stamp,
    unconfirmed: usize,
    next_round: Moment,
}

impl Watermark {
    pub fn next_round(&self) -> Moment {
        if self.unconfirmed == 0 { self.next_round } else { Moment::NEVER }
    }

    pub fn hurry(&mut self) {
        self.next_round = Moment(0);
    }

    /// Whether a round has ended that began after `rounds_begun` had this value.
    pub fn has_passed(&self, rounds_begun: u32) -> bool {
        self.rounds_begun.wrapping_sub(rounds_begun) > u32::from(self.unconfirmed > 0)
    }

    /// An owner answers behind every event up to the stamp that it names.
    pub fn begin_round(&mut self, now: Moment, mailbox: &mut Mailbox) {
        self.rounds_begun = self.rounds_begun.wrapping_add(1);
        self.proposed = Stamp::MAX;
        self.next_round = now + INTERVAL;
        self.unconfirmed = mailbox.all_shards().len();
        mailbox.all_shards().for_each(|shard| mailbox.send(shard, Message::Sync));
    }

    /// Returns whether the round is over.
    pub fn confirm(&mut self, stamp: Stamp) -> bool {
        self.unconfirmed -= 1;
        self.proposed = self.proposed.min(stamp);
        if self.unconfirmed == 0 {
            self.is_fresh = self.proposed > Stamp::ZERO;
            self.settled = self.settled.max(self.proposed);
        }
        self.unconfirmed == 0
    }
}
