//! The subscribers of a feed, as a circle in which the one visited longest ago comes first.
//!
//! Joining, leaving and announcing an event all take constant time, however large the circle.

use slab::Slab;

use crate::broker::message::ConnectionId;

/// One subscriber's place in a roster.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat(u32);

struct Occupant {
    connection: ConnectionId,
    previous: Seat,
    next: Seat,
    /// The tail's version at the last visit.
    seen: u64,
}

/// The seats of all of a shard's rosters.
#[derive(Default)]
pub struct Seats(Slab<Occupant>);

impl Seats {
    fn at(&mut self, seat: Seat) -> &mut Occupant {
        &mut self.0[seat.0 as usize]
    }
}

#[derive(Default)]
pub struct Roster {
    first: Option<Seat>,
    len: u32,
}

impl Roster {
    pub fn len(&self) -> usize {
        self.len as usize
    }

    pub fn join(&mut self, seats: &mut Seats, connection: ConnectionId, version: u64) -> Seat {
        let seat = Seat(seats.0.vacant_key() as u32);
        let next = *self.first.get_or_insert(seat);
        seats.0.insert(Occupant { connection, previous: seat, next, seen: version });
        let previous = std::mem::replace(&mut seats.at(next).previous, seat);
        seats.at(previous).next = seat;
        seats.at(seat).previous = previous;
        self.len += 1;
        seat
    }

    pub fn leave(&mut self, seats: &mut Seats, seat: Seat) {
        let Occupant { previous, next, .. } = seats.0.remove(seat.0 as usize);
        self.len -= 1;
        if self.len == 0 {
            self.first = None;
            return;
        }
        seats.at(previous).next = next;
        seats.at(next).previous = previous;
        if self.first == Some(seat) {
            self.first = Some(next);
        }
    }

    /// The oldest version that any subscriber was last shown.
    pub fn seen_by_all(&self, seats: &Seats) -> Option<u64> {
        self.first.map(|first| seats.0[first.0 as usize].seen)
    }

    /// The next subscriber who has not been shown `version`, and now counts as having been.
    pub fn visit(&mut self, seats: &mut Seats, version: u64) -> Option<ConnectionId> {
        let occupant = seats.at(self.first?);
        if occupant.seen == version {
            return None;
        }
        occupant.seen = version;
        self.first = Some(occupant.next);
        Some(occupant.connection)
    }
}
