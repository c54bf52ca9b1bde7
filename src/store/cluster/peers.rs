//! What nodes tell each other of their apps' quotas and rates.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use crate::broker::{Revision, Share};

const INTERVAL: Duration = Duration::from_secs(1);
/// For a node whose apps have quotas or rates.
const EAGER_INTERVAL: Duration = Duration::from_millis(20);

/// One node's use, by app id.
pub type Shares = BTreeMap<String, Share>;

/// What each other node had used when it was last heard of.
#[derive(Default)]
pub struct Usages(HashMap<String, Shares>);

impl Usages {
    /// How often the nodes are to exchange them.
    pub fn interval(revision: &Revision) -> Duration {
        let is_eager = revision.apps.iter().any(|app| app.settings.has_shared_limits());
        if is_eager { EAGER_INTERVAL } else { INTERVAL }
    }

    pub fn own(revision: &Revision) -> Shares {
        revision.apps.iter().map(|app| (app.settings.id().to_owned(), app.usage.share())).collect()
    }

    /// Charges this node's apps with what the living others have used since the last call.
    pub fn absorb(&mut self, others: HashMap<String, Shares>, revision: &Revision) {
        for app in revision.apps.iter() {
            let id = app.settings.id();
            let news = others.iter().filter_map(|(other, shares)| {
                Some((self.0.get(other).and_then(|old| old.get(id)), shares.get(id)?))
            });
            app.usage.absorb(news, revision.node.health.moment());
        }
        self.0 = others;
    }
}
