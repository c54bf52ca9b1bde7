//! The queues in which webhook events leave the shards. Nothing here ever waits.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};

use crossbeam_channel::{Receiver, Sender, bounded};

use crate::broker::channel::{Channel, is_internal};
use crate::broker::event::Content;
use crate::config::{HookKind, WebhookSettings};

/// Requests that one endpoint may have under way. A channel keeps to one lane, and so in order.
const LANES: usize = 4;
const MAX_QUEUED_EVENTS: usize = 4096;
const MAX_QUEUED_BYTES: usize = 16 << 20;

/// What has happened on a channel.
#[derive(Clone)]
pub enum Hook {
    Occupied,
    Vacated,
    MemberAdded(Arc<str>),
    MemberRemoved(Arc<str>),
    /// `sender` is the subscriber's id, as its dialect writes it.
    ClientEvent {
        content: Arc<Content>,
        sender: String,
    },
    CacheMiss,
    SubscriptionCount(u32),
}

pub struct HookEvent {
    pub channel: Arc<str>,
    pub hook: Hook,
}

impl HookEvent {
    /// What this counts for against the limit of its queue.
    pub fn weight(&self) -> usize {
        let detail = match &self.hook {
            Hook::MemberAdded(user) | Hook::MemberRemoved(user) => user.len(),
            Hook::ClientEvent { content, .. } => content.weight(),
            _ => 0,
        };
        size_of::<Self>() + self.channel.len() + detail
    }
}

pub struct Hooks {
    pub endpoints: Vec<Endpoint>,
}

type Lane = (Sender<HookEvent>, Receiver<HookEvent>);

pub struct Endpoint {
    pub settings: WebhookSettings,
    pub counters: Arc<WebhookCounters>,
    lanes: [Lane; LANES],
}

/// All but the first count events.
#[derive(Default)]
pub struct WebhookCounters {
    pub queued_bytes: AtomicUsize,
    pub delivered: AtomicU64,
    pub abandoned: AtomicU64,
    pub overflowed: AtomicU64,
}

impl Hooks {
    pub fn new(webhooks: &[WebhookSettings]) -> Self {
        let endpoint = |settings: &WebhookSettings| Endpoint {
            settings: settings.clone(),
            counters: Arc::default(),
            lanes: std::array::from_fn(|_| bounded(MAX_QUEUED_EVENTS)),
        };
        Self { endpoints: webhooks.iter().map(endpoint).collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.endpoints.is_empty()
    }

    pub fn raise(&self, channel: &Channel, hook: &Hook) {
        for endpoint in &self.endpoints {
            if endpoint.settings.wants(hook.kind(), &channel.name) && !is_internal(&channel.name) {
                endpoint.enqueue(
                    channel.digest as usize % LANES,
                    HookEvent { channel: channel.name.clone(), hook: hook.clone() },
                );
            }
        }
    }
}

impl Endpoint {
    /// Each ends when the endpoint is dropped and its events have been taken.
    pub fn lanes(&self) -> impl Iterator<Item = Receiver<HookEvent>> {
        self.lanes.iter().map(|(_, receiver)| receiver.clone())
    }

    fn enqueue(&self, lane: usize, event: HookEvent) {
        let counters = &self.counters;
        let length = event.weight();
        let has_room = counters.queued_bytes.fetch_add(length, Relaxed) < MAX_QUEUED_BYTES;
        if !has_room || self.lanes[lane].0.try_send(event).is_err() {
            counters.queued_bytes.fetch_sub(length, Relaxed);
            let count = counters.overflowed.fetch_add(1, Relaxed) + 1;
            if count.is_power_of_two() {
                let host = &self.settings.url;
                tracing::warn!(
                    "the webhook queue for {host:?} is full; {count} events dropped so far"
                );
            }
        }
    }
}

impl Hook {
    pub fn kind(&self) -> HookKind {
        match self {
            Self::Occupied => HookKind::ChannelOccupied,
            Self::Vacated => HookKind::ChannelVacated,
            Self::MemberAdded(_) => HookKind::MemberAdded,
            Self::MemberRemoved(_) => HookKind::MemberRemoved,
            Self::ClientEvent { .. } => HookKind::ClientEvent,
            Self::CacheMiss => HookKind::CacheMiss,
            Self::SubscriptionCount(_) => HookKind::SubscriptionCount,
        }
    }
}
