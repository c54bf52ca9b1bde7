//! Dropping history by age, and by the memory limit of the whole process.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::log::IndexKeys;
use super::owned::CHANNEL_BYTES;
use super::table::Channels;
use crate::broker::app::{App, DORMANT_RETENTION, retention_of};
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::Message;
use crate::broker::request::Retained;
use crate::broker::revision::Revision;
use crate::broker::stamp::Stamp;
use crate::time::Now;

/// At most this many channels expire in one go, so that a mass expiry does not stall the shard.
const EXPIRY_BATCH: usize = 1024;
/// A shard evicts up to this fraction of the limit although another holds older events.
const OUT_OF_TURN_DIVISOR: usize = 256;

impl Channels {
    /// Brings a channel's place in the history up to date. Returns whether it moved.
    pub fn reindex(&mut self, id: OwnedId) -> bool {
        let ttl = self.retention(id).ttl;
        let owned = &mut self.table[id];
        let history = &mut self.history;
        let index_keys =
            owned.log.oldest().map(|oldest| IndexKeys { oldest, expiry: oldest.plus(ttl) });
        let keys_before = owned.log.index_keys();
        if index_keys == keys_before {
            return false;
        }
        let overhead = CHANNEL_BYTES + owned.channel.name.len();
        owned.log.set_index_keys(index_keys);
        if let Some(old) = keys_before {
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

    /// Drops what has expired, and what is beyond the limits on memory.
    pub fn apply_limits(&mut self, now: Now, mailbox: &mut Mailbox) {
        self.expire(now, mailbox);
        if self.history.has_grown {
            self.history.has_grown = false;
            self.evict(0, mailbox);
        }
    }

    /// The channels of an app that has arrived get its limits in place of the dormant ones.
    pub fn set_revision(&mut self, revision: Arc<Revision>) {
        let before = std::mem::replace(&mut self.revision, revision.clone());
        let was_dormant = |app: &App| {
            before
                .apps
                .by_stored_id(app.settings.id())
                .is_some_and(|old| old.retention == DORMANT_RETENTION)
        };
        if !revision.apps.iter().any(was_dormant) {
            return;
        }
        for id in self.ids() {
            let owned = &mut self.table[id];
            if owned.log.retention() == Some(DORMANT_RETENTION) {
                let app = &revision.apps[owned.channel.app];
                owned.log.set_retention(retention_of(app, &owned.channel.name));
                self.reindex(id);
            }
        }
    }

    pub fn next_expiry(&self) -> Option<Stamp> {
        let firsts = [self.history.by_expiry.first(), self.retained.by_expiry.first()];
        firsts
            .into_iter()
            .flatten()
            .map(|&(expiry, _)| expiry)
            .min()
            .filter(|&expiry| expiry != Retained::PERMANENT)
    }

    /// Drops a batch of what has expired.
    pub fn expire(&mut self, now: Now, mailbox: &mut Mailbox) {
        self.expire_retained(now);
        for _ in 0..EXPIRY_BATCH {
            match self.history.by_expiry.first() {
                Some(&(expiry, id)) if expiry.0 <= now.unix_micros => self.drop_oldest(id, mailbox),
                _ => break,
            }
            self.share_usage();
        }
    }

    /// Takes over from another shard. Evicting a little beyond our turn keeps the shards from
    /// passing the job back and forth for each single event.
    pub fn resume_eviction(&mut self, mailbox: &mut Mailbox) {
        self.evict(self.revision.settings.history.memory.0 / OUT_OF_TURN_DIVISOR, mailbox);
    }

    /// While the process is over its limit, drops this shard's events for as long as they are the
    /// oldest anywhere, or until `out_of_turn` bytes are gone. Then passes the job on.
    fn evict(&mut self, out_of_turn: usize, mailbox: &mut Mailbox) {
        let mut elsewhere = 0;
        let mut oldest_elsewhere = Stamp::MAX;
        let mut next_shard = self.shard;
        for (shard, history_usage) in
            (0..).map(ShardId).zip(self.revision.node.history_usage.iter())
        {
            let bytes = history_usage.bytes.load(Relaxed);
            let oldest = history_usage.oldest.load(Relaxed);
            if shard != self.shard && bytes > 0 {
                elsewhere += bytes;
                if Stamp(oldest) < oldest_elsewhere {
                    oldest_elsewhere = Stamp(oldest);
                    next_shard = shard;
                }
            }
        }
        let before = self.history.bytes;
        while self.history.bytes + elsewhere > self.revision.settings.history.memory.0 {
            match self.history.by_age.first() {
                Some(&(oldest, id)) if oldest < oldest_elsewhere => self.drop_oldest(id, mailbox),
                Some(&(_, id)) if before - self.history.bytes < out_of_turn => {
                    self.drop_oldest(id, mailbox);
                }
                _ => {
                    mailbox.send(next_shard, Message::Evict);
                    break;
                }
            }
        }
        self.share_usage();
    }

    /// Drops the event that a channel is indexed under, unless that one has gone already.
    fn drop_oldest(&mut self, id: OwnedId, mailbox: &mut Mailbox) {
        if !self.reindex(id) {
            let owned = &mut self.table[id];
            self.history.subtract(owned.log.drop_oldest());
            let dropped = owned.log.dropped();
            owned.tell_listeners(mailbox, |feed| Message::Dropped { feed, dropped });
            self.reindex(id);
        }
        self.emptied.push(id);
    }

    fn share_usage(&self) {
        let history_usage = &self.revision.node.history_usage[self.shard.index()];
        let oldest = self.history.by_age.first().map_or(Stamp::MAX, |&(oldest, _)| oldest);
        history_usage.oldest.store(oldest.0, Relaxed);
        history_usage.bytes.store(self.history.bytes, Relaxed);
    }
}
