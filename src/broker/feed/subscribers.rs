//! The subscribers of a feed, as a circle in which the one visited longest ago comes first.
//!
//! Joining, leaving and announcing an event all take constant time, however large the circle.

use slab::Slab;

use crate::broker::ids::ConnectionId;

/// One subscriber's place in a list.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u32);

struct Subscriber {
    connection: ConnectionId,
    previous: Slot,
    next: Slot,
    /// The tail's version at the last visit.
    seen: u64,
}

/// The slots of all of a shard's lists.
#[derive(Default)]
pub struct Slots(Slab<Subscriber>);

impl Slots {
    fn at(&mut self, slot: Slot) -> &mut Subscriber {
        &mut self.0[slot.0 as usize]
    }
}

#[derive(Default)]
pub struct SubscriberList {
    /// It means nothing while the list is empty.
    first: Slot,
    len: u32,
}

impl SubscriberList {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn join(&mut self, slots: &mut Slots, connection: ConnectionId, version: u64) -> Slot {
        let slot = Slot(slots.0.vacant_key() as u32);
        if self.len == 0 {
            self.first = slot;
        }
        let next = self.first;
        slots.0.insert(Subscriber { connection, previous: slot, next, seen: version });
        let previous = std::mem::replace(&mut slots.at(next).previous, slot);
        slots.at(previous).next = slot;
        slots.at(slot).previous = previous;
        self.len += 1;
        slot
    }

    pub fn leave(&mut self, slots: &mut Slots, slot: Slot) {
        let Subscriber { previous, next, .. } = slots.0.remove(slot.0 as usize);
        self.len -= 1;
        if self.len == 0 {
            return;
        }
        slots.at(previous).next = next;
        slots.at(next).previous = previous;
        if self.first == slot {
            self.first = next;
        }
    }

    /// Returns the oldest version that any subscriber was last shown.
    pub fn seen_by_all(&self, slots: &Slots) -> Option<u64> {
        self.first().map(|first| slots.0[first.0 as usize].seen)
    }

    /// Returns the next subscriber who has not been shown `version`, and marks it as shown.
    pub fn visit(&mut self, slots: &mut Slots, version: u64) -> Option<ConnectionId> {
        let subscriber = slots.at(self.first()?);
        if subscriber.seen == version {
            return None;
        }
        subscriber.seen = version;
        self.first = subscriber.next;
        Some(subscriber.connection)
    }

    fn first(&self) -> Option<Slot> {
        (self.len > 0).then_some(self.first)
    }
}
