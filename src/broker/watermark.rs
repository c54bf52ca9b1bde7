//! The stamp up to which this shard has received every event of every feed.
//!
//! It lets the cursor of a quiet channel move forward, which keeps it clear of needless gaps. And
//! it tells a reader with one position for several channels how far it may read.

use std::time::Duration;

use super::mailbox::Mailbox;
use super::message::{Message, Synced};
use super::stamp::Stamp;
use crate::time::Moment;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Watermark {
    pub settled: Stamp,
    pub rounds_begun: u32,
    /// Whether every owner could answer the last round. A backend may be away.
    pub is_fresh: bool,
    /// The lowest stamp that an owner has confirmed in this round.
    proposed: Option<Stamp>,
    is_round_spoiled: bool,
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

    /// Returns whether a round has ended that began after `rounds_begun` had this value.
    pub fn has_passed(&self, rounds_begun: u32) -> bool {
        self.rounds_begun.wrapping_sub(rounds_begun) > u32::from(self.unconfirmed > 0)
    }

    /// An owner answers behind every event up to the stamp that it names.
    pub fn begin_round(&mut self, now: Moment, mailbox: &mut Mailbox) {
        self.rounds_begun = self.rounds_begun.wrapping_add(1);
        self.proposed = None;
        self.is_round_spoiled = false;
        self.next_round = now + INTERVAL;
        self.unconfirmed = mailbox.all_shards().len();
        for shard in mailbox.all_shards() {
            mailbox.send(shard, Message::Sync);
        }
    }

    /// Returns whether the round is over.
    pub fn confirm(&mut self, synced: Synced) -> bool {
        self.unconfirmed -= 1;
        match synced {
            Synced::Through(stamp) => {
                self.proposed = Some(self.proposed.map_or(stamp, |lowest| lowest.min(stamp)))
            }
            Synced::Unavailable => self.is_round_spoiled = true,
        }
        if self.unconfirmed == 0 {
            self.is_fresh = !self.is_round_spoiled;
            if self.is_fresh
                && let Some(stamp) = self.proposed
            {
                self.settled = self.settled.max(stamp);
            }
        }
        self.unconfirmed == 0
    }
}
