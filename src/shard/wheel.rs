//! A hashed timing wheel: setting and cancelling a timer take constant time.

use std::num::NonZeroU32;

use slab::Slab;

use crate::time::Moment;

/// Timers fire up to this much late, and never early.
const TICK_MS: u64 = 8;
const SLOTS: usize = 8192;
/// The extra list that holds timers which are due.
const DUE: usize = SLOTS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TimerId(NonZeroU32);

impl TimerId {
    fn new(index: usize) -> Self {
        Self(NonZeroU32::MIN.saturating_add(index as u32))
    }

    fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

const NONE: TimerId = TimerId(NonZeroU32::MAX);

struct Timer<T> {
    value: T,
    /// It is zero once the timer is due, since no timer waits for that tick.
    tick: u64,
    previous: TimerId,
    next: TimerId,
}

pub struct Wheel<T> {
    timers: Slab<Timer<T>>,
    heads: Box<[TimerId]>,
    /// A bit for each list that is not empty.
    occupied: [u64; SLOTS / 64 + 1],
    /// Every tick up to this one has been collected.
    current: u64,
}

impl<T> Wheel<T> {
    pub fn new(now: Moment) -> Self {
        Self {
            timers: Slab::new(),
            heads: vec![NONE; SLOTS + 1].into(),
            occupied: [0; SLOTS / 64 + 1],
            current: now.0 / TICK_MS,
        }
    }

    pub fn insert(&mut self, deadline: Moment, value: T) -> TimerId {
        let tick = deadline.0.div_ceil(TICK_MS);
        let timer = Timer { value, tick, previous: NONE, next: NONE };
        let id = TimerId::new(self.timers.insert(timer));
        self.link(id, if tick <= self.current { DUE } else { tick as usize % SLOTS });
        id
    }

    /// The timer must not have fired.
    pub fn remove(&mut self, id: TimerId) -> T {
        self.unlink(id);
        self.timers.remove(id.index()).value
    }

    pub fn pop_due(&mut self, now: Moment) -> Option<T> {
        let target = now.0 / TICK_MS;
        // One turn of the wheel covers any stall, however long.
        self.current = self.current.max(target.saturating_sub(SLOTS as u64));
        while self.heads[DUE] == NONE && self.current < target {
            self.current += 1;
            let mut id = self.heads[self.current as usize % SLOTS];
            while id != NONE {
                let Timer { tick, next, .. } = *self.timer(id);
                if tick <= target {
                    self.unlink(id);
                    self.link(id, DUE);
                }
                id = next;
            }
        }
        (self.heads[DUE] != NONE).then(|| self.remove(self.heads[DUE]))
    }

    /// No timer fires before this. It may be early, if a slot holds timers of a later turn.
    pub fn next_deadline(&self) -> Moment {
        if self.heads[DUE] != NONE {
            return Moment(0);
        }
        let mut tick = self.current + 1;
        while tick <= self.current + SLOTS as u64 {
            let slot = tick as usize % SLOTS;
            match self.occupied[slot / 64] >> (slot % 64) {
                0 => tick += 64 - slot as u64 % 64,
                bits => return Moment((tick + u64::from(bits.trailing_zeros())) * TICK_MS),
            }
        }
        Moment::NEVER
    }

    fn timer(&mut self, id: TimerId) -> &mut Timer<T> {
        &mut self.timers[id.index()]
    }

    fn link(&mut self, id: TimerId, list: usize) {
        let next = std::mem::replace(&mut self.heads[list], id);
        let timer = self.timer(id);
        if list == DUE {
            timer.tick = 0;
        }
        timer.previous = NONE;
        timer.next = next;
        if next != NONE {
            self.timer(next).previous = id;
        }
        self.occupied[list / 64] |= 1 << (list % 64);
    }

    fn unlink(&mut self, id: TimerId) {
        let Timer { tick, previous, next, .. } = *self.timer(id);
        let list = if tick == 0 { DUE } else { tick as usize % SLOTS };
        if next != NONE {
            self.timer(next).previous = previous;
        }
        if previous != NONE {
            self.timer(previous).next = next;
        } else {
            self.heads[list] = next;
        }
        if self.heads[list] == NONE {
            self.occupied[list / 64] &= !(1 << (list % 64));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[test]
    fn timers_fire_on_time_and_only_once() {
        let mut random = fastrand::Rng::with_seed(3);
        let mut now = 0;
        let mut wheel = Wheel::new(Moment(0));
        let mut model = HashMap::new();
        for serial in 0..5000 {
            let deadline = now + random.u64(..1 << random.clone().u32(1..20));
            model.insert(serial, (deadline, wheel.insert(Moment(deadline), serial)));
            if let Some((_, id)) = model.remove(&random.u32(..=serial)) {
                wheel.remove(id);
            }
            let earliest = model.values().map(|&(deadline, _)| deadline).min();
            assert!(wheel.next_deadline().0 <= earliest.map_or(u64::MAX, |at| at + TICK_MS));

            now += if serial % 1000 == 999 { 200_000 } else { random.u64(..200) };
            while let Some(fired) = wheel.pop_due(Moment(now)) {
                assert!(model.remove(&fired).unwrap().0 <= now);
            }
            assert!(model.values().all(|&(deadline, _)| deadline + TICK_MS > now));
        }
    }
}
