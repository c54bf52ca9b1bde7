//! What falls due with time.

use std::time::{Duration, Instant};

use super::{Dispatcher, TICK};
use crate::store::cluster::LONGEST_WAIT;
use crate::store::redis::slot::{Chore, Slot};
use crate::store::redis::socket::{RESPONSE_TIMEOUT, SILENT};

const IDENTIFY_INTERVAL: Duration = Duration::from_millis(500);
/// Slots move in series, so the servers are asked at every tick for this long after one has.
const MOVES_CONTINUE_FOR: Duration = Duration::from_secs(3);
const TICKS_PER_TIDY: usize = 5;
/// Every watched channel is read again in this many ticks, which keeps its log from expiring.
const TICKS_PER_REFRESH: usize = 800;
/// Each slot is attested this often, which also lets go of old idempotency keys.
const SINGLE_SLOT_PROBE: Duration = Duration::from_secs(1);
const CLUSTER_SLOT_PROBE: Duration = Duration::from_secs(300);
const SLOTS_PROBED_AT_ONCE: usize = 512;

impl Dispatcher<'_> {
    pub(super) fn tick(&mut self) {
        self.ticks += 1;
        self.check_links();
        self.connect_where_due();
        self.answer_failed_syncs();
        self.probe_slots();
        self.refresh_watches();
        if self.ticks.is_multiple_of(TICKS_PER_TIDY) {
            let now = Instant::now();
            let due: Vec<_> = self.tidy_at.extract_if(|_, due| *due <= now).collect();
            due.into_iter().for_each(|(channel, _)| self.add_chore(Chore::Tidy(channel)));
        }
        for index in std::mem::take(&mut self.busy) {
            self.expire_asks(index);
            let slot = &self.slots[index];
            if slot.has_work() || slot.trouble.is_some() || slot.behind > 0 || slot.under_way > 0 {
                self.schedule(index);
            }
        }
        self.update_readiness();
    }

    fn check_links(&mut self) {
        let is_any_away = self.servers.iter().any(|it| it.slot_count > 0 && it.link.is_none());
        let is_moving = self.moved_at.is_some_and(|at| at.elapsed() < MOVES_CONTINUE_FOR);
        let interval = if is_moving {
            Duration::ZERO
        } else if is_any_away {
            2 * TICK
        } else {
            IDENTIFY_INTERVAL
        };
        for index in 0..self.servers.len() {
            let server = &mut self.servers[index];
            let Some(link) = &mut server.link else { continue };
            link.silent_ticks = if link.is_idle() { 0 } else { link.silent_ticks + 1 };
            if TICK * link.silent_ticks > RESPONSE_TIMEOUT {
                self.disconnect(index, Some(SILENT.into()));
            } else if server.slot_count == 0 && link.is_idle() && self.connecting.is_empty() {
                self.disconnect(index, None);
            } else if link.identified_at.elapsed() >= interval {
                link.identify();
            }
        }
        // A lease whose master is away must not keep this node from the other masters.
        let lease_slot = self.slot_of_key(&self.cx.keys.leases());
        let trouble = self.slots[lease_slot].trouble.as_ref();
        if self.slots.len() > 1 && trouble.is_some_and(|it| it.since.elapsed() > LONGEST_WAIT / 2) {
            self.cx.peers.borrow_mut().has_tried_lease = true;
        }
    }

    /// A slot is also attested after a node has gone, so that no proof waits for that node.
    fn probe_slots(&mut self) {
        let count = self.slots.len();
        let interval = if count == 1 { SINGLE_SLOT_PROBE } else { CLUSTER_SLOT_PROBE };
        let first = self.ticks * SLOTS_PROBED_AT_ONCE % count;
        for index in first..count.min(first + SLOTS_PROBED_AT_ONCE) {
            let slot = &mut self.slots[index];
            let is_old = slot.evidence.attested_at.is_none_or(|at| at.elapsed() > interval);
            let peers = self.cx.peers.borrow();
            let has_departures = peers.departed_since(&slot.evidence).next().is_some();
            if is_old || has_departures || !peers.has_watched(&slot.evidence) {
                slot.wants_attestation |= !slot.is_attesting;
                self.schedule(index);
            }
        }
        let mut peers = self.cx.peers.borrow_mut();
        if first == 0
            && peers.has_departures()
            && let Some(oldest) = self.slots.iter().filter_map(|it| it.evidence.attested_at).min()
        {
            peers.forget_departures_before(oldest);
        }
    }

    fn refresh_watches(&mut self) {
        if self.ticks.is_multiple_of(TICKS_PER_REFRESH) {
            self.to_refresh = self.slots.iter().flat_map(Slot::channels).collect();
        }
        let ticks_left = TICKS_PER_REFRESH - self.ticks % TICKS_PER_REFRESH;
        let share = self.to_refresh.len().div_ceil(ticks_left);
        for channel in self.to_refresh.split_off(self.to_refresh.len() - share) {
            let index = self.slot_of(&channel);
            self.slots[index].request_read(&channel);
            self.schedule(index);
        }
    }

    fn expire_asks(&mut self, index: usize) {
        let slot = &mut self.slots[index];
        let mut expired: Vec<_> =
            slot.bounced.extract_if(.., |ask| ask.since.elapsed() > LONGEST_WAIT).collect();
        expired.extend(std::iter::from_fn(|| {
            slot.asks.pop_front_if(|ask| ask.since.elapsed() > LONGEST_WAIT)
        }));
        if expired.is_empty() {
            return;
        }
        let error = slot.unavailable();
        for ask in expired {
            ask.answer(&self.cx.shards, Err(error.clone()));
        }
        self.complain(format_args!("requests for slot {index} are refused: {error}"));
    }

    /// A node that has been cut off from all slots is ready again only when it has caught up. Slots
    /// that are away for every node do not count, since no other node would serve better.
    fn update_readiness(&mut self) {
        let is_trusted = |slot: &Slot| {
            let link = slot.master.and_then(|master| self.servers[master].link.as_ref());
            link.is_some_and(|link| link.is_trusted())
        };
        let is_stuck = |slot: &Slot| {
            slot.trouble.as_ref().is_some_and(|trouble| trouble.since.elapsed() > LONGEST_WAIT)
        };
        let is_catching_up = |slot: &Slot| match &slot.trouble {
            Some(trouble) => trouble.refusal.is_none(),
            None => slot.behind > 0,
        };
        let mut busy = self.busy.iter().map(|&index| &self.slots[index]);
        self.is_catching_up = self.slots.iter().all(|slot| !is_trusted(slot) || is_stuck(slot))
            || (self.is_catching_up && busy.any(|slot| is_trusted(slot) && is_catching_up(slot)));
        let shards = &self.cx.shards;
        if shards.set_ready(!self.is_catching_up)
            && !self.is_catching_up
            && !shards.finish_starting()
        {
            tracing::info!("this node has caught up with Redis");
        }
    }
}
