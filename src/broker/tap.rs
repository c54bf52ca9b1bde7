//! A copy of every published event, for a thread outside the shards.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_channel::{Receiver, Sender, bounded};

use super::channel::Channel;
use super::event::{Content, Event};
use super::stamp::Stamp;

const MAX_EVENTS: usize = 65_536;
const MAX_BYTES: usize = 64 << 20;

pub struct Tap {
    sender: Sender<Option<(Channel, Event)>>,
    receiver: Receiver<Option<(Channel, Event)>>,
    bytes: AtomicUsize,
    missed: AtomicU64,
}

impl Tap {
    pub fn new() -> Self {
        let (sender, receiver) = bounded(MAX_EVENTS);
        Self { sender, receiver, bytes: AtomicUsize::new(0), missed: AtomicU64::new(0) }
    }

    /// A shard must never wait here, so an event that does not fit is only counted.
    pub fn offer(&self, channel: &Channel, stamp: Stamp, content: &Arc<Content>) {
        let event = Event { stamp, serial: 0, is_taken: false, content: content.clone() };
        let weight = event.content.weight();
        let has_room = self.bytes.fetch_add(weight, Relaxed) < MAX_BYTES;
        if !has_room || self.sender.try_send(Some((channel.clone(), event))).is_err() {
            self.bytes.fetch_sub(weight, Relaxed);
            self.missed.fetch_add(1, Relaxed);
        }
    }

    /// Waits for the next event. `None` follows the last one after [`Self::close`].
    pub fn next(&self) -> Option<(Channel, Event)> {
        let (channel, event) = self.receiver.recv().ok()??;
        self.bytes.fetch_sub(event.content.weight(), Relaxed);
        Some((channel, event))
    }

    pub fn take_missed(&self) -> u64 {
        self.missed.swap(0, Relaxed)
    }

    pub fn close(&self) {
        _ = self.sender.send(None);
    }
}
