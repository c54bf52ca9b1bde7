//! A shard's broker, as its journal sees it.

use std::sync::Arc;

use super::Broker;
use super::fact::Fact;
use super::meter::Meter;
use super::shared::Shared;

pub struct JournalSource<'a>(pub &'a mut Broker);

impl JournalSource<'_> {
    pub fn shared(&self) -> Arc<Shared> {
        self.0.shared.clone()
    }

    pub fn meter(&self) -> &Meter {
        self.0.meter()
    }

    pub fn has_facts(&self) -> bool {
        self.0.owner.commit.has_facts()
    }

    /// The facts to write next. [`Self::finish_commit`] must follow before this is called again.
    pub fn seal(&mut self) -> Vec<Fact> {
        self.0.owner.commit.seal()
    }

    pub fn finish_commit(&mut self, fault: Option<Arc<str>>) {
        self.0.owner.finish_commit(fault, self.0.now, &mut self.0.mailbox);
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Fact> + use<> {
        self.0.owner.snapshot()
    }

    pub fn live_bytes(&self) -> usize {
        self.0.owner.live_bytes()
    }
}
