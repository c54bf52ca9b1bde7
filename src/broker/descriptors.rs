//! How the limit on open files is shared out, so that clients cannot take what storage needs.

use crate::config::{AppSettings, Settings};

/// The standard streams, signals, logging, name lookups, and a backend's connections.
const FOR_PROCESS: usize = 32;
/// A shard's rings and event descriptors.
const FOR_SHARD: usize = 7;
/// A shard's segments, its checkpoint and the state, with some that are being closed.
const FOR_JOURNAL: usize = 8;

#[derive(Clone, Copy, Debug)]
pub struct DescriptorBudget {
    /// Nothing is accepted while this many sockets are open.
    pub for_sockets: usize,
    /// This many of the sockets are kept for telling new arrivals to come back later.
    pub for_shedding: usize,
    /// A connection beyond this many may not subscribe.
    pub for_connections: usize,
    /// Webhooks, key sets and the list of apps share these.
    pub for_outbound: usize,
}

impl DescriptorBudget {
    pub fn new(file_limit: usize, shard_count: usize, settings: &Settings) -> Self {
        let share = (file_limit / 32).clamp(32, 1024);
        let listeners = settings.endpoints().count();
        let journal = if settings.data_dir.is_some() { FOR_JOURNAL } else { 0 };
        let makes_requests =
            |app: &AppSettings| !app.webhooks.is_empty() || app.token_jwks.is_some();
        let has_outbound =
            settings.apps_from.url.is_some() || settings.apps().iter().any(makes_requests);
        // A reload may add the first webhook, which must not take what the journal needs.
        let outbound = if has_outbound || journal > 0 { share } else { 0 };
        let own = FOR_PROCESS + shard_count * (FOR_SHARD + listeners + journal) + outbound;
        // A limit that is far too low still lets some clients in.
        let for_sockets = file_limit.saturating_sub(own).max(file_limit / 4);
        let for_shedding = share.max(2 * shard_count * listeners).min(for_sockets / 2);
        let possible = for_sockets - for_shedding;
        let for_connections =
            settings.limits.connections.map_or(possible, |limit| limit.0.min(possible));
        Self { for_sockets, for_shedding, for_connections, for_outbound: share }
    }
}
