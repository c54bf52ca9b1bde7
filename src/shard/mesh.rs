//! A bounded, lock-free ring from each shard to each other one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use rtrb::{Consumer, Producer, RingBuffer};

use crate::broker::{Mailbox, Message, ShardId};

/// One shard's ends of the two rings between it and a peer.
pub struct Link {
    pub peer: ShardId,
    outbound: Producer<Message>,
    inbound: Consumer<Message>,
    /// Set by the side that has mail waiting for room, so that the other wakes it.
    is_stalled: Arc<AtomicBool>,
    peer_is_stalled: Arc<AtomicBool>,
}

/// Each shard's links.
pub fn connect(shard_count: usize, capacity: usize) -> Vec<Vec<Link>> {
    let mut links: Vec<Vec<Link>> = (0..shard_count).map(|_| Vec::new()).collect();
    for right in 0..shard_count {
        for left in 0..right {
            let (to_right, from_left) = RingBuffer::new(capacity);
            let (to_left, from_right) = RingBuffer::new(capacity);
            let stalled: [Arc<AtomicBool>; 2] = Default::default();
            let end = |peer: usize, outbound, inbound, side: usize| Link {
                peer: ShardId(peer as u16),
                outbound,
                inbound,
                is_stalled: stalled[side].clone(),
                peer_is_stalled: stalled[1 - side].clone(),
            };
            links[left].push(end(right, to_right, from_right, 0));
            links[right].push(end(left, to_left, from_left, 1));
        }
    }
    links
}

impl Link {
    /// Moves mail into the ring while it has room. Returns whether any moved.
    pub fn send(&mut self, mailbox: &mut Mailbox) -> bool {
        let mut has_sent = false;
        while !self.outbound.is_full()
            && let Some(message) = mailbox.take(self.peer)
        {
            self.outbound.push(message).expect("only this side fills the ring");
            has_sent = true;
        }
        let is_stalled = mailbox.has_mail_for(self.peer);
        if self.is_stalled.load(Ordering::Relaxed) != is_stalled {
            self.is_stalled.store(is_stalled, Ordering::Relaxed);
        }
        has_sent
    }

    pub fn waiting(&self) -> usize {
        self.inbound.slots()
    }

    pub fn receive(&mut self) -> Option<Message> {
        self.inbound.pop().ok()
    }

    /// To be asked after receiving.
    pub fn peer_needs_room(&self) -> bool {
        // Pairs with the fence before the peer's last look at the ring: either it sees the room,
        // or this sees that it is stalled.
        fence(Ordering::SeqCst);
        self.peer_is_stalled.load(Ordering::Relaxed)
    }

    pub fn has_work(&self, mailbox: &Mailbox) -> bool {
        !self.inbound.is_empty()
            || (mailbox.has_mail_for(self.peer)
                && !(self.outbound.is_full() && self.is_stalled.load(Ordering::Relaxed)))
    }
}
