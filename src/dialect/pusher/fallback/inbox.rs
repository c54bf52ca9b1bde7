//! Puts a client's sends back in order.
//!
//! Each request carries a rising number. A send whose predecessor is missing is held for a
//! moment, but no longer: clients in one page share the counter, so it has gaps.

use std::collections::VecDeque;
use std::time::Duration;

use crate::time::Moment;

const HOLD: Duration = Duration::from_millis(200);
const MAX_REQUESTS: usize = 1024;
const MAX_BYTES: usize = 4 << 20;

#[derive(Default)]
pub struct Inbox {
    /// In the order of their numbers.
    held: Vec<Held>,
    ready: VecDeque<String>,
    next_serial: u64,
    bytes: usize,
}

struct Held {
    serial: u64,
    until: Moment,
    messages: Vec<String>,
}

fn weight(message: &String) -> usize {
    size_of_val(message) + message.capacity()
}

impl Inbox {
    pub fn starting_at(serial: Option<u64>) -> Self {
        Self { next_serial: serial.unwrap_or(0), ..Self::default() }
    }

    /// Notes any request, also one without messages. Returns false if the inbox is over its limit.
    pub fn add(&mut self, serial: Option<u64>, mut messages: Vec<String>, now: Moment) -> bool {
        messages.shrink_to_fit();
        self.bytes += messages.iter().map(weight).sum::<usize>();
        let serial = serial.unwrap_or(self.next_serial);
        let place = self.held.partition_point(|held| held.serial <= serial);
        self.held.insert(place, Held { serial, until: now + HOLD, messages });
        self.release(now);
        self.held.len() <= MAX_REQUESTS && self.bytes <= MAX_BYTES
    }

    pub fn release(&mut self, now: Moment) {
        while let Some(first) = self.held.first()
            && (first.serial <= self.next_serial || self.deadline() <= now)
        {
            self.next_serial = self.next_serial.max(first.serial.saturating_add(1));
            self.ready.extend(self.held.remove(0).messages);
        }
        if self.held.is_empty() {
            self.held = Vec::new();
        }
    }

    pub fn take(&mut self) -> Option<String> {
        let message = self.ready.pop_front()?;
        self.bytes -= weight(&message);
        if self.ready.len() <= self.ready.capacity() / 4 {
            self.ready.shrink_to(2 * self.ready.len());
        }
        Some(message)
    }

    pub fn has_ready(&self) -> bool {
        !self.ready.is_empty()
    }

    /// The memory that waiting messages hold.
    pub fn capacity(&self) -> usize {
        let spare = self.ready.capacity() - self.ready.len();
        self.bytes + spare * size_of::<String>() + self.held.capacity() * size_of::<Held>()
    }

    pub fn deadline(&self) -> Moment {
        self.held.iter().map(|held| held.until).min().unwrap_or(Moment::NEVER)
    }
}
