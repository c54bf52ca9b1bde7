//! All of an owner's channels.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

use smallvec::SmallVec;

use super::index::{HistoryIndex, RetainedIndex};
use super::log::Log;
use super::owned::Owned;
use crate::broker::app::{App, Retention, retention_of};
use crate::broker::channel::{Channel, ChannelChange, is_internal};
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::{Listener, Message};
use crate::broker::revision::Revision;
use crate::broker::stamp::Stamp;
use crate::broker::table::ChannelTable;

pub struct Channels {
    pub revision: Arc<Revision>,
    pub shard: ShardId,
    /// The channels that have come or gone since the engine last asked.
    pub changes: Vec<ChannelChange>,
    pub(super) table: ChannelTable<OwnedId, Owned>,
    pub(super) history: HistoryIndex,
    pub(super) retained: RetainedIndex,
    /// Channels from which a limit has taken something, and which may now be unused.
    pub(super) emptied: Vec<OwnedId>,
}

impl Channels {
    pub fn new(revision: Arc<Revision>, shard: ShardId) -> Self {
        Self {
            revision,
            shard,
            changes: Vec::new(),
            table: ChannelTable::default(),
            history: HistoryIndex::default(),
            retained: RetainedIndex::default(),
            emptied: Vec::new(),
        }
    }

    pub fn find(&self, channel: &Channel) -> Option<OwnedId> {
        self.table.find(channel.app, &channel.name)
    }

    pub fn contains(&self, id: OwnedId) -> bool {
        self.table.contains(id)
    }

    pub fn len(&self) -> usize {
        self.table.len()
    }

    pub fn ids(&self) -> Vec<OwnedId> {
        self.table.ids()
    }

    pub fn app_of(&self, id: OwnedId) -> &App {
        &self.revision.apps[self[id].channel.app]
    }

    /// Returns the limits of a channel's history, which are its app's until a publish sets them.
    pub fn retention(&self, id: OwnedId) -> Retention {
        let owned = &self[id];
        owned.log.retention().unwrap_or_else(|| retention_of(self.app_of(id), &owned.channel.name))
    }

    pub fn subscriber_count(&self, id: OwnedId) -> u32 {
        self[id].subscriber_count(&self.revision.node)
    }

    /// Returns the memory that history and retained events take up.
    pub fn bytes(&self) -> usize {
        self.history.bytes + self.retained.bytes
    }

    /// Adds a channel whose log has dropped everything up to `dropped`.
    pub fn insert(&mut self, channel: &Channel, dropped: Stamp) -> OwnedId {
        self.note_change(channel, true);
        self.table.insert(Owned {
            channel: channel.clone(),
            log: Log::new(dropped),
            listeners: SmallVec::new(),
            retained: None,
            room: None,
        })
    }

    pub fn remove(&mut self, id: OwnedId) {
        let Some(owned) = self.table.remove(id) else { return };
        assert!(owned.is_unused() && owned.log.len() == 0, "a channel in use was forgotten");
        assert!(self.len() > 0 || self.bytes() == 0, "bytes are counted without a channel");
        self.note_change(&owned.channel, false);
    }

    pub fn take_emptied(&mut self) -> Option<OwnedId> {
        while let Some(id) = self.emptied.pop() {
            if self.table.contains(id) {
                return Some(id);
            }
        }
        None
    }

    /// Returns whether the listener is new.
    pub fn add_listener(&mut self, id: OwnedId, listener: Listener, mailbox: &mut Mailbox) -> bool {
        let owned = &mut self.table[id];
        if owned.listeners.iter().any(|known| known.shard == listener.shard) {
            return false;
        }
        if let count @ 1.. = owned.announced_count() {
            mailbox.send(listener.shard, Message::Count { feed: listener.feed, count });
        }
        owned.listeners.push(listener);
        if owned.listeners.len() == 1 {
            self.count_channel(id, true);
        }
        true
    }

    pub fn remove_listener(&mut self, id: OwnedId, shard: ShardId) {
        let listeners = &mut self.table[id].listeners;
        listeners.retain(|listener| listener.shard != shard);
        if listeners.is_empty() {
            self.count_channel(id, false);
        }
    }

    fn count_channel(&self, id: OwnedId, is_added: bool) {
        if !is_internal(&self[id].channel.name) {
            self.app_of(id).usage.count_channel(self.shard, is_added);
        }
    }

    fn note_change(&mut self, channel: &Channel, is_created: bool) {
        if !self.revision.apps[channel.app].lifecycle_channels.is_empty() {
            self.changes.push(ChannelChange { channel: channel.clone(), is_created });
        }
    }
}

impl Index<OwnedId> for Channels {
    type Output = Owned;

    fn index(&self, id: OwnedId) -> &Owned {
        &self.table[id]
    }
}

impl IndexMut<OwnedId> for Channels {
    fn index_mut(&mut self, id: OwnedId) -> &mut Owned {
        &mut self.table[id]
    }
}
