//! The stamp up to which this shard has received every event of every feed.
//!
//! It lets the cursor of a quiet channel move forward, which keeps it clear of needless gaps.

use std::time::Duration;

use super::{Mailbox, Message, Stamp};
use crate::time::Moment;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Watermark {
    pub settled: Stamp,
    proposed: Stamp,
    unconfirmed: usize,
    next_round: Moment,
}

impl Watermark {
    pub fn next_round(&self) -> Moment {
        if self.unconfirmed == 0 { self.next_round } else { Moment::NEVER }
    }

    /// An owner sends an event in the same step that stamps it, so its `Synced` follows every
    /// event up to `proposed`.
    pub fn begin_round(&mut self, proposed: Stamp, now: Moment, mailbox: &mut Mailbox) {
        self.proposed = proposed;
        self.next_round = now + INTERVAL;
        self.unconfirmed = mailbox.all_shards().len();
        mailbox.all_shards().for_each(|shard| mailbox.send(shard, Message::Sync));
    }

    pub fn confirm(&mut self) {
        self.unconfirmed -= 1;
        if self.unconfirmed == 0 {
            self.settled = self.proposed;
        }
    }
}
