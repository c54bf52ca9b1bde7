//! A shard's broker, as its journal sees it.

use std::sync::Arc;

use super::fact::Fact;
use super::frontend::Frontend;
use super::meter::Meter;
use super::owner::{Local, Sequencer};
use super::revision::Revision;

pub struct JournalSource<'a> {
    owner: &'a mut Local,
    frontend: &'a mut Frontend,
}

impl<'a> JournalSource<'a> {
    pub(super) fn new(owner: &'a mut Local, frontend: &'a mut Frontend) -> Self {
        Self { owner, frontend }
    }

    pub fn revision(&self) -> Arc<Revision> {
        self.owner.channels().revision.clone()
    }

    pub fn meter(&self) -> &Meter {
        self.frontend.meter()
    }

    pub fn has_facts(&self) -> bool {
        self.owner.commits.has_facts()
    }

    /// The facts to write next. [`Self::finish_commit`] must follow before this is called again.
    pub fn seal(&mut self) -> Vec<Fact> {
        self.owner.commits.seal()
    }

    /// Lets the sealed facts take effect, or refuses their requests with the cause of a failure.
    pub fn finish_commit(&mut self, failure: Option<Arc<str>>) {
        self.owner.finish_commit(failure, self.frontend.now, &mut self.frontend.mailbox);
    }

    pub fn snapshot(&self) -> impl Iterator<Item = Fact> + use<> {
        self.owner.snapshot()
    }

    pub fn live_bytes(&self) -> usize {
        self.owner.live_bytes()
    }
}
