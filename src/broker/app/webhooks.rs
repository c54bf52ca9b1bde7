//! The queues in which webhook events leave the shards. A shard never waits for an endpoint.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

use hmac::Hmac;
use sha2::Sha256;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::hook::{Hook, HookEvent};
use super::hook_lane::WaitingEvents;
use crate::broker::channel::{Channel, is_internal};
use crate::config::WebhookSettings;

/// The requests that one endpoint may have under way. A channel keeps to one lane, and so in order.
const LANES: usize = 4;
const MAX_ENDPOINT_BYTES: usize = 16 << 20;
/// When all endpoints together hold more than the first, each may hold only the second.
const MAX_TOTAL_BYTES: usize = 256 << 20;
const ASSURED_ENDPOINT_BYTES: usize = 64 * 1024;

/// An app's endpoints.
pub struct Hooks {
    pub endpoints: Vec<Endpoint>,
    /// The queues of endpoints that a reload has removed, for as long as they hold events.
    retired: Vec<Weak<WebhookQueue>>,
}

pub struct Endpoint {
    settings: WebhookSettings,
    pub queue: Arc<WebhookQueue>,
}

/// It outlasts reloads, so that the events from before one are not overtaken by those after it.
pub struct WebhookQueue {
    pub counters: WebhookCounters,
    /// Whether the last request to the endpoint failed, or took long.
    pub is_slow: AtomicBool,
    target: Mutex<Arc<WebhookTarget>>,
    lanes: [Mutex<LaneEvents>; LANES],
    outbox: Arc<WebhookOutbox>,
}

/// Where a queue's events go, and how they are signed.
pub struct WebhookTarget {
    pub settings: WebhookSettings,
    /// This names it in the log, which must not show the URL's path.
    pub label: String,
    pub key: String,
    pub mac: Hmac<Sha256>,
}

#[derive(Default)]
pub struct WebhookCounters {
    pub queued_bytes: AtomicUsize,
    pub delivered: AtomicU64,
    pub abandoned: AtomicU64,
    pub overflowed: AtomicU64,
}

#[derive(Default)]
struct LaneEvents {
    events: WaitingEvents,
    /// Whether a [`Lane`] for it exists.
    is_served: bool,
}

/// The right to take one lane's events, until [`Lane::next`] finds none.
pub struct Lane {
    pub queue: Arc<WebhookQueue>,
    index: usize,
}

/// Where the lanes of all apps go when they get an event. Each is in it at most once.
pub struct WebhookOutbox {
    sender: UnboundedSender<Lane>,
    receiver: Mutex<Option<UnboundedReceiver<Lane>>>,
    queued_bytes: AtomicUsize,
}

impl Hooks {
    /// An endpoint takes over the queue that `before` had for the same URL.
    pub fn new(
        targets: Vec<WebhookTarget>,
        before: Option<&Self>,
        outbox: &Arc<WebhookOutbox>,
    ) -> Self {
        let mut old = before.map_or_else(Vec::new, Self::queues);
        // Two endpoints may share a URL, so those that have not changed at all choose first.
        let unchanged: Vec<_> =
            targets.iter().map(|new| take_queue(&mut old, |old| *old == new.settings)).collect();
        let mut endpoints = Vec::new();
        for (target, unchanged) in targets.into_iter().zip(unchanged) {
            let settings = target.settings.clone();
            let queue =
                match unchanged.or_else(|| take_queue(&mut old, |old| old.url == settings.url)) {
                    Some(queue) => {
                        *lock(&queue.target) = Arc::new(target);
                        queue
                    }
                    None => Arc::new(WebhookQueue::new(target, outbox.clone())),
                };
            endpoints.push(Endpoint { settings, queue });
        }
        Self { endpoints, retired: old.iter().map(Arc::downgrade).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.endpoints.is_empty()
    }

    pub fn raise(&self, channel: &Channel, hook: &Hook) {
        for Endpoint { settings, queue } in &self.endpoints {
            if settings.wants(hook.kind(), &channel.name) && !is_internal(&channel.name) {
                let event = HookEvent { channel: channel.name.clone(), hook: hook.clone() };
                queue.push(channel.digest as usize % LANES, event);
            }
        }
    }

    fn queues(&self) -> Vec<Arc<WebhookQueue>> {
        let current = self.endpoints.iter().map(|endpoint| endpoint.queue.clone());
        current.chain(self.retired.iter().filter_map(Weak::upgrade)).collect()
    }
}

fn take_queue(
    queues: &mut Vec<Arc<WebhookQueue>>,
    fits: impl Fn(&WebhookSettings) -> bool,
) -> Option<Arc<WebhookQueue>> {
    let index = queues.iter().position(|queue| fits(&queue.target().settings))?;
    Some(queues.remove(index))
}

impl WebhookQueue {
    fn new(target: WebhookTarget, outbox: Arc<WebhookOutbox>) -> Self {
        Self {
            counters: WebhookCounters::default(),
            is_slow: AtomicBool::new(false),
            target: Mutex::new(Arc::new(target)),
            lanes: Default::default(),
            outbox,
        }
    }

    pub fn target(&self) -> Arc<WebhookTarget> {
        lock(&self.target).clone()
    }

    /// Gives back the room of events that have been delivered or given up.
    pub fn release(&self, weight: usize) {
        self.counters.queued_bytes.fetch_sub(weight, Relaxed);
        self.outbox.queued_bytes.fetch_sub(weight, Relaxed);
    }

    fn push(self: &Arc<Self>, index: usize, event: HookEvent) {
        let weight = event.weight();
        let own = self.counters.queued_bytes.fetch_add(weight, Relaxed);
        let total = self.outbox.queued_bytes.fetch_add(weight, Relaxed);
        let limit =
            if total < MAX_TOTAL_BYTES { MAX_ENDPOINT_BYTES } else { ASSURED_ENDPOINT_BYTES };
        let mut lane = lock(&self.lanes[index]);
        if own >= limit || !lane.events.push(event) {
            drop(lane);
            self.release(weight);
            return self.note_overflow();
        }
        if !lane.is_served {
            lane.is_served = true;
            _ = self.outbox.sender.send(Lane { queue: self.clone(), index });
        }
    }

    fn note_overflow(&self) {
        let count = self.counters.overflowed.fetch_add(1, Relaxed) + 1;
        if count.is_power_of_two() {
            let target = self.target();
            let host = &target.settings.url;
            tracing::warn!("the webhook queue for {host:?} is full; {count} events dropped so far");
        }
    }
}

impl Lane {
    /// The next event. Without one the lane is given up, and a later event makes a new one.
    pub fn next(self) -> Option<(Self, HookEvent)> {
        let mut lane = lock(&self.queue.lanes[self.index]);
        let Some(event) = lane.events.pop() else {
            *lane = LaneEvents::default();
            return None;
        };
        drop(lane);
        Some((self, event))
    }

    /// The next event, if there is one already. The lane is kept either way.
    pub fn more(&self) -> Option<HookEvent> {
        lock(&self.queue.lanes[self.index]).events.pop()
    }
}

impl WebhookOutbox {
    pub fn new() -> Self {
        let (sender, receiver) = unbounded_channel();
        Self { sender, receiver: Mutex::new(Some(receiver)), queued_bytes: AtomicUsize::new(0) }
    }

    /// Only the first caller gets it. It ends when no app and no queue is left.
    pub fn take_receiver(&self) -> Option<UnboundedReceiver<Lane>> {
        lock(&self.receiver).take()
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic aborts the process")
}
