//! The webhook events that wait in one lane. Channels take turns, and each keeps its order.

use std::collections::VecDeque;
use std::sync::Arc;

use ahash::AHashMap;

use super::hook::{Hook, HookEvent};

const MAX_EVENTS: usize = 12_288;
/// A channel may have this many client events waiting, and as many others. So one client's flood
/// leaves room for other channels, and for the joins and leaves of its own.
const MAX_EVENTS_OF_KIND: usize = 4096;
const MAX_BYTES_OF_KIND: usize = 8 << 20;

#[derive(Default)]
pub struct WaitingEvents {
    turns: VecDeque<Arc<str>>,
    by_channel: AHashMap<Arc<str>, OfChannel>,
    count: usize,
}

#[derive(Default)]
struct OfChannel {
    events: VecDeque<HookEvent>,
    from_clients: Amount,
    others: Amount,
}

#[derive(Default)]
struct Amount {
    count: usize,
    bytes: usize,
}

impl OfChannel {
    fn amount_like(&mut self, event: &HookEvent) -> &mut Amount {
        match event.hook {
            Hook::ClientEvent { .. } => &mut self.from_clients,
            _ => &mut self.others,
        }
    }
}

impl WaitingEvents {
    /// Returns false if there is no room.
    pub fn push(&mut self, event: HookEvent) -> bool {
        if self.count == MAX_EVENTS {
            return false;
        }
        let channel = self.by_channel.entry(event.channel.clone()).or_insert_with(|| {
            self.turns.push_back(event.channel.clone());
            OfChannel::default()
        });
        let amount = channel.amount_like(&event);
        if amount.count == MAX_EVENTS_OF_KIND || amount.bytes >= MAX_BYTES_OF_KIND {
            return false;
        }
        amount.count += 1;
        amount.bytes += event.weight();
        channel.events.push_back(event);
        self.count += 1;
        true
    }

    pub fn pop(&mut self) -> Option<HookEvent> {
        let name = self.turns.pop_front()?;
        let channel = self.by_channel.get_mut(&name)?;
        let event = channel.events.pop_front()?;
        let amount = channel.amount_like(&event);
        amount.count -= 1;
        amount.bytes -= event.weight();
        self.count -= 1;
        if channel.events.is_empty() {
            self.by_channel.remove(&name);
        } else {
            self.turns.push_back(name);
        }
        Some(event)
    }
}
