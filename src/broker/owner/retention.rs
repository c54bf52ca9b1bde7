//! Dropping history by age, and by the memory limit of the whole process.

use std::collections::BTreeSet;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use super::{Owned, OwnedId, Owner};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Message, ShardId};
use crate::broker::stamp::Stamp;
use crate::time::Now;

/// Channels expired in one go, so that a mass expiry does not stall the shard.
const EXPIRY_BATCH: usize = 1024;

/// A channel's own cost while its history keeps it alive, without its name.
pub const CHANNEL_BYTES: usize = size_of::<Owned>() + 160;

/// What one shard holds, for the others to read.
#[derive(Default)]
pub struct HistoryUsage {
    bytes: AtomicUsize,
    oldest: AtomicU64,
}

/// Where a channel stands in the history. A log that drops an event to make room is not reindexed
/// at once, so these may be too early, which is put right when the channel comes up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct IndexKeys {
    oldest: Stamp,
    expiry: Stamp,
}

/// The channels that hold history, in the order in which they will lose it.
#[derive(Default)]
pub struct HistoryIndex {
    by_age: BTreeSet<(Stamp, OwnedId)>,
    by_expiry: BTreeSet<(Stamp, OwnedId)>,
    bytes: usize,
    has_grown: bool,
}

impl HistoryIndex {
    pub fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.has_grown = true;
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn subtract(&mut self, bytes: usize) {
        self.bytes -= bytes;
    }

    pub fn next_expiry(&self) -> Stamp {
        self.by_expiry.first().map_or(Stamp::MAX, |&(expiry, _)| expiry)
    }

    fn oldest(&self) -> Stamp {
        self.by_age.first().map_or(Stamp::MAX, |&(oldest, _)| oldest)
    }
}

impl Owner {
    /// Brings a channel's place in the history up to date. Returns whether it moved.
    pub(super) fn reindex(&mut self, id: OwnedId) -> bool {
        let owned = &mut self.channels[id];
        let history = &mut self.history;
        let ttl = owned.retention.ttl;
        let index_keys =
            owned.log.oldest().map(|oldest| IndexKeys { oldest, expiry: oldest.plus(ttl) });
        if index_keys == owned.index_keys {
            return false;
        }
        let overhead = CHANNEL_BYTES + owned.channel.name.len();
        if let Some(old) = std::mem::replace(&mut owned.index_keys, index_keys) {
            history.by_age.remove(&(old.oldest, id));
            history.by_expiry.remove(&(old.expiry, id));
            history.bytes -= overhead;
        }
        if let Some(new) = index_keys {
            history.by_age.insert((new.oldest, id));
            history.by_expiry.insert((new.expiry, id));
            history.bytes += overhead;
        }
        true
    }

    pub(super) fn expire(&mut self, now: Now, mailbox: &mut Mailbox) {
        for _ in 0..EXPIRY_BATCH {
            match self.history.by_expiry.first() {
                Some(&(expiry, id)) if expiry.0 <= now.unix_micros => self.drop_oldest(id, mailbox),
                _ => break,
            }
            self.share_usage();
        }
    }

    pub(super) fn evict_if_grown(&mut self, mailbox: &mut Mailbox) {
        if std::mem::take(&mut self.history.has_grown) {
            self.evict(0, mailbox);
        }
    }

    /// Takes over from another shard. Evicting a little beyond our turn keeps the shards from
    /// passing the job back and forth for each single event.
    pub fn resume_eviction(&mut self, mailbox: &mut Mailbox) {
        self.evict(self.shared.settings.history.memory.0 / 256, mailbox);
    }

    /// While the process is over its limit, drops this shard's events for as long as they are the
    /// oldest anywhere, or until `out_of_turn` bytes are gone. Then passes the job on.
    fn evict(&mut self, out_of_turn: usize, mailbox: &mut Mailbox) {
        let mut elsewhere = 0;
        let mut oldest_elsewhere = (Stamp::MAX, self.shard);
        for (shard, history_usage) in (0..).map(ShardId).zip(self.shared.history_usage.iter()) {
            let bytes = history_usage.bytes.load(Relaxed);
            let oldest = history_usage.oldest.load(Relaxed);
            if shard != self.shard && bytes > 0 {
                elsewhere += bytes;
                if Stamp(oldest) < oldest_elsewhere.0 {
                    oldest_elsewhere = (Stamp(oldest), shard);
                }
            }
        }
        let before = self.history.bytes;
        while self.history.bytes + elsewhere > self.shared.settings.history.memory.0 {
            match self.history.by_age.first() {
                Some(&(oldest, id)) if oldest < oldest_elsewhere.0 => self.drop_oldest(id, mailbox),
                Some(&(_, id)) if before - self.history.bytes < out_of_turn => {
                    self.drop_oldest(id, mailbox);
                }
                _ => {
                    mailbox.send(oldest_elsewhere.1, Message::Evict);
                    break;
                }
            }
        }
        self.share_usage();
    }

    /// Drops the event that a channel is filed under, unless that one has gone already.
    fn drop_oldest(&mut self, id: OwnedId, mailbox: &mut Mailbox) {
        if !self.reindex(id) {
            let owned = &mut self.channels[id];
            self.history.subtract(owned.log.drop_oldest());
            let dropped = owned.log.dropped();
            owned.tell_listeners(mailbox, |feed| Message::Dropped { feed, dropped });
            self.reindex(id);
        }
        self.forget_if_unused(id);
    }

    fn share_usage(&self) {
        let history_usage = &self.shared.history_usage[self.shard.index()];
        history_usage.oldest.store(self.history.oldest().0, Relaxed);
        history_usage.bytes.store(self.history.bytes, Relaxed);
    }
}
