//! Ending connections that have not ended by themselves: for memory, after a reload, and to stop.

use std::cmp::Reverse;
use std::time::Duration;

use ahash::AHashMap;

use super::Engine;
use crate::broker::ConnectionId;
use crate::session::Ending;
use crate::time::Moment;

/// Subscribers that are told to go one after the other, so that they do not all return at once.
#[derive(Default)]
pub struct Drain {
    /// The last goes first.
    schedule: Vec<(Moment, ConnectionId)>,
}

impl Drain {
    pub fn next_deadline(&self) -> Moment {
        self.schedule.last().map_or(Moment::NEVER, |&(at, _)| at)
    }

    fn add(&mut self, ids: &[ConnectionId], now: Moment, period: Duration) {
        let at = |index: usize| now + period.mul_f64(index as f64 / ids.len() as f64);
        self.schedule.extend(ids.iter().enumerate().rev().map(|(index, &id)| (at(index), id)));
        self.schedule.sort_by_key(|&(at, _)| Reverse(at));
    }

    fn take_due(&mut self, now: Moment) -> Option<ConnectionId> {
        self.schedule.pop_if(|(at, _)| *at <= now).map(|(_, id)| id)
    }
}

impl Engine {
    pub fn drain(&mut self, period: Duration) {
        let subscribers =
            self.connections.iter().filter(|(_, entry)| entry.connection.app().is_some());
        let ids: Vec<_> = subscribers.map(|(id, _)| id).collect();
        let now = self.now();
        self.drain.insert(Drain::default()).add(&ids, now, period);
    }

    /// Whether every connection has been told to go. The engine goes on serving as an owner.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    pub(super) fn continue_drain(&mut self) {
        let now = self.now();
        while let Some(id) = self.revoked.take_due(now) {
            // A poller's connection may have begun another request meanwhile.
            let entry = self.connections.get_mut(id);
            if entry.is_some_and(|entry| entry.connection.access_mut().is_revoked()) {
                self.end(id, Ending::Revoked);
            }
        }
        while let Some(id) = self.drain.as_mut().and_then(|drain| drain.take_due(now)) {
            self.end(id, Ending::Shutdown);
        }
        if self.drain.take_if(|drain| drain.schedule.is_empty()).is_some() {
            self.is_stopping = true;
            self.connections
                .keys()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.end(id, Ending::Shutdown));
        }
    }

    /// Must precede anything that may name an app which only newer settings have.
    pub(super) fn follow_reload(&mut self) {
        if self.services.revision.is_replaced() {
            self.services.follow_reload();
            let apps = &self.services.revision.apps;
            let orphans = self.connections.iter().filter(|(_, entry)| {
                entry.connection.app().is_some_and(|app| !apps[app].settings.enabled)
            });
            orphans
                .map(|(id, _)| id)
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.end(id, Ending::AppRemoved));
            self.review_credentials();
        }
    }

    /// Those who rest on a withdrawn secret or key can do nothing from now on. All of them will ask
    /// their backend for new credentials, so their closes are spread like a drain's.
    fn review_credentials(&mut self) {
        let revision = &self.services.revision;
        let mut verdicts = AHashMap::new();
        let mut is_trusted = |app, signer| {
            *verdicts.entry((app, signer)).or_insert_with(|| revision.apps[app].trusts(signer))
        };
        let mut revoked = Vec::new();
        for (id, entry) in &mut self.connections {
            if entry.connection.access_mut().review(&mut is_trusted) {
                revoked.push(id);
            }
        }
        self.revoked.add(&revoked, self.now(), revision.settings.timeouts.drain.0);
    }

    /// Cuts the connections that hold the most. A farewell would only wait behind their backlog.
    pub(super) fn limit_buffers(&mut self) {
        let revision = &self.services.revision;
        let limit = revision.settings.limits.buffers.0 / revision.node.shard_count;
        if self.buffered > limit {
            let mut holders: Vec<_> = self
                .connections
                .iter()
                .map(|(id, entry)| (entry.buffered, id))
                .filter(|holder| holder.0 > 0)
                .collect();
            holders.sort_unstable();
            while self.buffered > limit - limit / 8
                && let Some((_, id)) = holders.pop()
            {
                self.services.meter().slow_consumers.add(1);
                self.remove(id);
            }
        }
    }

    fn end(&mut self, id: ConnectionId, ending: Ending) {
        self.with(id, |connection, services| connection.end(services, id, ending));
    }
}
