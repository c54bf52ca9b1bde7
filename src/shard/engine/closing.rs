//! Ending connections that have not ended by themselves: for memory, after a reload, and to stop.

use std::time::Duration;

use super::Engine;
use crate::broker::ConnectionId;
use crate::session::Ending;
use crate::time::Moment;

/// Subscribers that are told to go one after the other, so that they do not all return at once.
pub struct Drain {
    /// The last goes first.
    schedule: Vec<(Moment, ConnectionId)>,
}

impl Drain {
    pub fn next_deadline(&self) -> Moment {
        self.schedule.last().map_or(Moment::NEVER, |&(at, _)| at)
    }
}

impl Engine {
    pub fn drain(&mut self, period: Duration) {
        let subscribers =
            self.connections.iter().filter(|(_, entry)| entry.connection.app().is_some());
        let ids: Vec<_> = subscribers.map(|(id, _)| id).collect();
        let at = |index: usize| self.now() + period.mul_f64(index as f64 / ids.len() as f64);
        let schedule = ids.iter().enumerate().rev().map(|(index, &id)| (at(index), id)).collect();
        self.drain = Some(Drain { schedule });
    }

    /// Whether every connection has been told to go. The engine goes on serving as an owner.
    pub fn is_stopping(&self) -> bool {
        self.is_stopping
    }

    pub(super) fn continue_drain(&mut self) {
        let now = self.now();
        while let Some((_, id)) =
            self.drain.as_mut().and_then(|drain| drain.schedule.pop_if(|(at, _)| *at <= now))
        {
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
        }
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
