//! The webhook events that wait in one lane. Channels take turns, and each keeps its order.

use std::collections::VecDeque;
use std::sync::Arc;

use ahash::AHashMap;

use super::hook::{Hook, HookEvent};

const MAX_EVENTS: usize = 12_288;
/// On one channel, each client may have this much waiting, and the channel's own events as much. So
/// one client's flood leaves room for everything else.
const MAX_EVENTS_OF_SOURCE: usize = 4096;
const MAX_BYTES_OF_SOURCE: usize = 8 << 20;

#[derive(Default)]
pub struct WaitingEvents {
    turns: VecDeque<Arc<str>>,
    by_channel: AHashMap<Arc<str>, OfChannel>,
    count: usize,
}

#[derive(Default)]
struct OfChannel {
    events: VecDeque<HookEvent>,
    by_source: AHashMap<String, Amount>,
}

#[derive(Default)]
struct Amount {
    count: usize,
    bytes: usize,
}

/// Returns the id of the client that has sent an event. It is empty for the channel's own.
fn source_of(event: &HookEvent) -> &str {
    if let Hook::ClientEvent { sender, .. } = &event.hook { sender } else { "" }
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
        let amount = channel.by_source.entry(source_of(&event).to_owned()).or_default();
        if amount.count == MAX_EVENTS_OF_SOURCE || amount.bytes >= MAX_BYTES_OF_SOURCE {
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
        let amount = channel.by_source.get_mut(source_of(&event))?;
        amount.count -= 1;
        amount.bytes -= event.weight();
        if amount.count == 0 {
            channel.by_source.remove(source_of(&event));
        }
        self.count -= 1;
        if channel.events.is_empty() {
            self.by_channel.remove(&name);
        } else {
            self.turns.push_back(name);
        }
        Some(event)
    }
}
