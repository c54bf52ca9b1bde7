//! The shards' watermarks. A server tells its time behind all that it has announced until then.

use std::collections::BTreeMap;

use redis::cmd;

use super::Dispatcher;
use crate::broker::{Asker, Report, Stamp, Synced};
use crate::store::redis::link::Expected;
use crate::time::MICROS_PER_SECOND;

#[derive(Default)]
pub struct Syncs {
    /// One shard has at most one sync under way with each owner.
    open: BTreeMap<(u16, u16), Sync>,
    /// A shard asks again as soon as it has its answer, so these wait for a tick.
    failed: Vec<Asker>,
}

struct Sync {
    earliest: Option<Stamp>,
    servers_to_go: usize,
}

impl Dispatcher<'_> {
    pub(super) fn begin_sync(&mut self, asker: Asker) {
        let mut servers_to_go = 0;
        for link in self.servers.iter_mut().filter_map(|server| server.link.as_mut()) {
            link.send(&cmd("TIME"), Expected::Time(asker), 0);
            servers_to_go += 1;
        }
        if servers_to_go == 0 {
            return self.syncs.failed.push(asker);
        }
        let sync = Sync { earliest: Some(Stamp::MAX), servers_to_go };
        self.syncs.open.insert((asker.via.0, asker.shard.0), sync);
    }

    /// Takes one server's seconds and microseconds, or its failure to give them.
    pub(super) fn continue_sync(&mut self, asker: Asker, time: Option<(u64, u64)>) {
        let key = (asker.via.0, asker.shard.0);
        let Some(sync) = self.syncs.open.get_mut(&key) else { return };
        let stamp =
            time.map(|(seconds, micros)| Stamp(seconds * MICROS_PER_SECOND + micros).previous());
        sync.earliest = sync.earliest.min(stamp);
        sync.servers_to_go -= 1;
        if sync.servers_to_go > 0 {
            return;
        }
        let is_behind = self.busy.iter().any(|&index| self.slots[index].behind > 0);
        match self.syncs.open.remove(&key).and_then(|sync| sync.earliest).filter(|_| !is_behind) {
            Some(stamp) => {
                self.cx.shards.report(asker.via, Report::Synced(asker, Synced::Through(stamp)))
            }
            None => self.syncs.failed.push(asker),
        }
    }

    pub(super) fn answer_failed_syncs(&mut self) {
        for asker in self.syncs.failed.drain(..) {
            self.cx.shards.report(asker.via, Report::Synced(asker, Synced::Unavailable));
        }
    }
}
