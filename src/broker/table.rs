//! Per-channel state, found by name or by a small id.

use std::marker::PhantomData;
use std::ops::{Index, IndexMut};

use ahash::RandomState;
use hashbrown::HashTable;
use slab::Slab;
use slotmap::{Key, KeyData};

use super::channel::Channel;
use super::ids::AppId;

/// The index holds only places in the slab, so a name is stored once. Its hasher is keyed at random,
/// since clients choose the names.
pub struct ChannelTable<Id, State> {
    slots: Slab<Slot<State>>,
    index: HashTable<u32>,
    hasher: RandomState,
    last_version: u32,
    ids: PhantomData<Id>,
}

/// An id is a place and a version, so that of a removed channel is not mistaken for a new one's.
struct Slot<State> {
    version: u32,
    state: State,
}

impl<Id, State> Default for ChannelTable<Id, State> {
    fn default() -> Self {
        Self {
            slots: Slab::new(),
            index: HashTable::new(),
            hasher: RandomState::new(),
            last_version: 1,
            ids: PhantomData,
        }
    }
}

impl<Id: Key, State: AsRef<Channel>> ChannelTable<Id, State> {
    pub fn find(&self, app: AppId, name: &str) -> Option<Id> {
        let is_wanted = |&place: &u32| {
            let channel = self.slots[place as usize].state.as_ref();
            channel.app == app && *channel.name == *name
        };
        let place = self.index.find(self.hasher.hash_one((app, name)), is_wanted)?;
        Some(self.id_at(*place as usize))
    }

    /// The channel must not be in the table yet.
    pub fn insert(&mut self, state: State) -> Id {
        // A key's version has to be odd.
        self.last_version = self.last_version.wrapping_add(2);
        let place = self.slots.insert(Slot { version: self.last_version, state }) as u32;
        let hash_of = |&place: &u32| hash(&self.hasher, self.slots[place as usize].state.as_ref());
        self.index.insert_unique(hash_of(&place), place, hash_of);
        self.id_at(place as usize)
    }

    pub fn remove(&mut self, id: Id) -> Option<State> {
        let place = self.place_of(id)?;
        let state = self.slots.remove(place).state;
        let hash = hash(&self.hasher, state.as_ref());
        self.index.find_entry(hash, |&found| found as usize == place).ok()?.remove();
        Some(state)
    }

    pub fn contains(&self, id: Id) -> bool {
        self.place_of(id).is_some()
    }

    pub fn get_mut(&mut self, id: Id) -> Option<&mut State> {
        self.place_of(id).map(|place| &mut self.slots[place].state)
    }

    pub fn values(&self) -> impl Iterator<Item = &State> {
        self.slots.iter().map(|(_, slot)| &slot.state)
    }

    pub fn ids(&self) -> Vec<Id> {
        self.slots.iter().map(|(place, _)| self.id_at(place)).collect()
    }

    pub fn len(&self) -> usize {
        self.slots.len()
    }

    fn id_at(&self, place: usize) -> Id {
        KeyData::from_ffi(u64::from(self.slots[place].version) << u32::BITS | place as u64).into()
    }

    fn place_of(&self, id: Id) -> Option<usize> {
        let (place, version) = split_id(id);
        (self.slots.get(place)?.version == version).then_some(place)
    }
}

/// Returns an id's place and its version.
pub fn split_id(id: impl Key) -> (usize, u32) {
    let bits = id.data().as_ffi();
    (bits as u32 as usize, (bits >> u32::BITS) as u32)
}

fn hash(hasher: &RandomState, channel: &Channel) -> u64 {
    hasher.hash_one((channel.app, &*channel.name))
}

impl<Id: Key, State: AsRef<Channel>> Index<Id> for ChannelTable<Id, State> {
    type Output = State;

    fn index(&self, id: Id) -> &State {
        &self.slots[self.place_of(id).expect("the channel is in the table")].state
    }
}

impl<Id: Key, State: AsRef<Channel>> IndexMut<Id> for ChannelTable<Id, State> {
    fn index_mut(&mut self, id: Id) -> &mut State {
        self.get_mut(id).expect("the channel is in the table")
    }
}
