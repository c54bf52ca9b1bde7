//! The settings in force. A reload makes the next revision, and leaves this one as it is.

use std::sync::{Arc, OnceLock};

use rustls::ServerConfig;

use super::app::Apps;
use super::descriptors::DescriptorBudget;
use super::node::Node;
use super::timeline::{LocalTimeline, Timeline};
use crate::config::Settings;
use crate::time::Now;

pub struct Revision {
    pub settings: Settings,
    pub apps: Apps,
    pub tls: Option<Arc<ServerConfig>>,
    pub descriptors: DescriptorBudget,
    pub needs_peer_address: bool,
    pub node: Arc<Node>,
    successor: OnceLock<Arc<Revision>>,
}

impl Revision {
    pub fn new(
        settings: Settings,
        apps: Apps,
        tls: Option<Arc<ServerConfig>>,
        node: Arc<Node>,
    ) -> Self {
        let descriptors = DescriptorBudget::new(node.file_limit, node.shard_count, &settings);
        let needs_peer_address = settings.needs_peer_address();
        Self {
            settings,
            apps,
            tls,
            descriptors,
            needs_peer_address,
            node,
            successor: OnceLock::new(),
        }
    }

    /// The first revision of a node that has no stored past and no TLS.
    pub fn without_past(settings: Settings, shard_count: usize, random: u128, now: Now) -> Self {
        let timeline = Timeline::new(&settings, LocalTimeline::new(random as u64, now));
        let node = Node::new(shard_count, timeline, (random >> 64) as u64);
        let apps = Apps::new(&settings, shard_count, None);
        Self::new(settings, apps, None, Arc::new(node))
    }

    /// The revision that would follow this one. It takes effect with [`Self::replace_with`].
    pub fn with_settings(&self, settings: Settings, tls: Option<Arc<ServerConfig>>) -> Self {
        let apps = Apps::new(&settings, self.node.shard_count, Some(&self.apps));
        Self::new(settings, apps, tls, self.node.clone())
    }

    pub fn replace_with(&self, next: Arc<Self>) {
        assert!(self.successor.set(next).is_ok(), "only the latest revision is replaced");
    }

    pub fn is_replaced(&self) -> bool {
        self.successor.get().is_some()
    }

    pub fn latest(self: &Arc<Self>) -> Arc<Self> {
        let mut latest = self;
        while let Some(next) = latest.successor.get() {
            latest = next;
        }
        latest.clone()
    }
}
