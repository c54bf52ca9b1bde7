//! Per-channel state, found by name or by a small id.

use std::ops::{Index, IndexMut};

use ahash::RandomState;
use hashbrown::HashTable;
use slotmap::{Key, SlotMap};

use super::channel::Channel;
use super::ids::AppId;

/// The index holds only ids, so a name is stored once. Its hasher is keyed at random, since
/// clients choose the names.
pub struct ChannelTable<Id: Key, State> {
    slots: SlotMap<Id, State>,
    index: HashTable<Id>,
    hasher: RandomState,
}

impl<Id: Key, State> Default for ChannelTable<Id, State> {
    fn default() -> Self {
        Self { slots: SlotMap::with_key(), index: HashTable::new(), hasher: RandomState::new() }
    }
}

impl<Id: Key, State: AsRef<Channel>> ChannelTable<Id, State> {
    pub fn find(&self, app: AppId, name: &str) -> Option<Id> {
        let is_wanted = |&id: &Id| {
            let channel = self.slots[id].as_ref();
            channel.app == app && *channel.name == *name
        };
        self.index.find(self.hasher.hash_one((app, name)), is_wanted).copied()
    }

    /// The channel must not be in the table yet.
    pub fn insert(&mut self, state: State) -> Id {
        let id = self.slots.insert(state);
        let hash_of = |&id: &Id| hash(&self.hasher, self.slots[id].as_ref());
        self.index.insert_unique(hash_of(&id), id, hash_of);
        id
    }

    pub fn remove(&mut self, id: Id) -> Option<State> {
        let state = self.slots.remove(id)?;
        let hash = hash(&self.hasher, state.as_ref());
        self.index.find_entry(hash, |&found| found == id).ok()?.remove();
        Some(state)
    }

    pub fn contains(&self, id: Id) -> bool {
        self.slots.contains_key(id)
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut State> {
        self.slots.get_mut(id)
    }

    pub fn values(&self) -> impl Iterator<Item = &State> {
        self.slots.values()
    }

    pub fn ids(&self) -> Vec<Id> {
        self.slots.keys().collect()
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }
}

fn hash(hasher: &RandomState, channel: &Channel) -> u64 {
    hasher.hash_one((channel.app, &*channel.name))
}

impl<Id: Key, State> Index<Id> for ChannelTable<Id, State> {
    type Output = State;

    fn index(&self, id: Id) -> &State {
        &self.slots[id]
    }
}

impl<Id: Key, State> IndexMut<Id> for ChannelTable<Id, State> {
    fn index_mut(&mut self, id: Id) -> &mut State {
        &mut self.slots[id]
    }
}
