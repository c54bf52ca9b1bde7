//! How much of each kind of work one turn does. The amounts are in units of [`Effort`].

use super::Engine;
use crate::connection::Deferred;
use crate::shard::network::Network;

/// The most subscribers that one turn visits. A write costs about 8 µs, so input waits about a
/// millisecond.
pub const SLICE: usize = 128;
/// The driver hands over no more input once the new input of a turn has cost this much.
const INPUT_EFFORT: u64 = 512 * 1024;
/// What a queue of deferred input gets. Those whose steps are long get twice as much.
const DEFERRED_EFFORT: u64 = 256 * 1024;
/// What new requests get for their first read, and what subscribers with news get.
const WAKE_EFFORT: u64 = 1 << 20;
const VISIT_EFFORT: u64 = 2 << 20;

impl Engine {
    /// Whether the driver may hand over more input before the next turn.
    pub fn takes_input(&self) -> bool {
        self.effort() < self.effort_at_last_turn + INPUT_EFFORT
    }

    pub(super) fn effort(&self) -> u64 {
        self.services.effort.spent()
    }

    /// Serves each queue in rotation, a quantum a connection, until its share is used up.
    pub(super) fn serve_deferred(&mut self, network: &mut impl Network) {
        for kind in Deferred::ALL {
            let has_deliveries = self.services.broker.frontend.feeds().has_visits_due();
            // One large request may take milliseconds, so every other turn delivers without one.
            if kind == Deferred::Large {
                self.has_put_off_large = has_deliveries && !self.has_put_off_large;
                if self.has_put_off_large {
                    continue;
                }
            }
            // One handshake still gets through, so that a shard that is never idle admits clients.
            let share = match kind {
                Deferred::Handshake if has_deliveries => 1,
                Deferred::Handshake | Deferred::Large => 2 * DEFERRED_EFFORT,
                Deferred::Medium | Deferred::Small => DEFERRED_EFFORT,
            };
            let limit = self.effort() + share;
            while self.effort() < limit && !self.deferred[kind as usize].is_empty() {
                self.serve_round(kind, limit);
                // An answer may let a connection go on with its next request.
                self.deliver_mail(network);
            }
        }
    }

    fn serve_round(&mut self, kind: Deferred, limit: u64) {
        for _ in 0..self.deferred[kind as usize].len() {
            let next =
                self.deferred[kind as usize].pop_front_if(|_| self.services.effort.spent() < limit);
            let Some(id) = next else { return };
            if let Some(entry) = self.connections.get_mut(id) {
                entry.is_deferred = false;
                self.with(id, |connection, services| {
                    if connection.deferred().is_some() {
                        connection.resume(services, id);
                    }
                });
            }
        }
    }

    pub(super) fn wake_slice(&mut self) {
        let limit = self.effort() + WAKE_EFFORT;
        for _ in 0..self.to_wake.len() {
            let next = self.to_wake.pop_front_if(|_| self.services.effort.spent() < limit);
            let Some(id) = next else { break };
            if let Some(entry) = self.connections.get_mut(id) {
                entry.is_queued_to_wake = false;
                self.with(id, |connection, services| connection.wake(services, id));
            }
        }
        let limit = self.effort() + VISIT_EFFORT;
        let mut visits = 0;
        while visits < SLICE
            && self.effort() < limit
            && let Some(id) = self.services.broker.next_visit()
        {
            self.with(id, |connection, services| connection.wake(services, id));
            visits += 1;
        }
    }
}
