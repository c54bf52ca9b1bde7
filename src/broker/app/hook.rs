//! What a webhook tells of.

use std::sync::Arc;

use crate::broker::event::Content;
use crate::config::HookKind;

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
