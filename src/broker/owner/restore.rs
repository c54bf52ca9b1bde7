//! Rebuilding an owner from facts.

use super::Owner;
use crate::broker::{Fact, Mailbox};
use crate::time::Now;

impl Owner {
    pub fn restore(&mut self, mut facts: Vec<Fact>, now: Now, mailbox: &mut Mailbox) {
        facts.sort_by_key(Fact::stamp);
        for Fact::Event { stamp, draft } in facts {
            let is_new = self.channels.find(draft.channel.app, &draft.channel.name).is_none();
            let id = self.open(&draft.channel);
            if is_new {
                self.channels[id].log.begin_before(stamp);
            }
            self.record(id, *draft, stamp, mailbox);
        }
        self.lifecycle.clear();
        self.maintain(now, mailbox);
    }
}
