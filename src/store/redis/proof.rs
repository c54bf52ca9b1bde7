//! A node's part in proving that a slot has lost nothing: what it has seen, and who else may have
//! seen more. `lua/attest.lua` is the judge.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{Duration, Instant};

use super::context::ID_ENDING;
use super::script::Standing;

/// A list of the nodes that is older than this may lack one that has written.
const PEERS_FRESH_FOR: Duration = Duration::from_secs(3);

/// The furthest that this node has seen a slot's history.
#[derive(Clone, Copy)]
pub struct Evidence {
    /// Each proof begins an epoch. It is zero for a slot that had no history.
    pub epoch: u64,
    /// The number of changes to the slot's logs.
    pub sequence: u64,
    /// Changes whenever events may have been lost.
    pub era: u64,
    pub risen_at: Instant,
    /// Whatever any node wrote before this time is within `sequence`. It is forgotten when this
    /// node is cut off from a master that may be serving others.
    pub attested_at: Option<Instant>,
}

impl Evidence {
    pub fn none() -> Self {
        Self { epoch: 0, sequence: 0, era: 0, risen_at: Instant::now(), attested_at: None }
    }

    /// Takes note of a sequence in the present epoch.
    pub fn see(&mut self, sequence: u64) {
        if sequence > self.sequence {
            self.sequence = sequence;
            self.risen_at = Instant::now();
        }
    }
}

/// The other nodes, as the table of leases has shown them.
#[derive(Default)]
pub struct Peers {
    living: BTreeSet<String>,
    lapsed: BTreeSet<String>,
    /// When each was found to be gone. It counts as a witness for slots not attested since.
    departed: BTreeMap<String, Instant>,
    /// Whether any other node is listed that has not said goodbye.
    has_company: bool,
    read_at: Option<Instant>,
    /// When this process last woke from a pause, in which a node may have come and gone unseen.
    pub woke_at: Option<Instant>,
    /// A node tries to be listed before it writes.
    pub has_tried_lease: bool,
}

impl Peers {
    pub fn update(
        &mut self,
        living: BTreeSet<String>,
        lapsed: BTreeSet<String>,
        has_company: bool,
    ) {
        let now = Instant::now();
        for id in self.living.difference(&living).chain(lapsed.difference(&self.lapsed)) {
            self.departed.insert(id.clone(), now);
        }
        self.living = living;
        self.lapsed = lapsed;
        self.has_company = has_company;
        self.read_at = Some(now);
    }

    pub fn standing(&self, evidence: &Evidence) -> Standing {
        let is_informed = self.read_at.is_some_and(|at| at.elapsed() < PEERS_FRESH_FOR);
        match self.has_watched(evidence) {
            true if is_informed => Standing::Elder,
            false if is_informed && !self.has_company => Standing::Alone,
            _ => Standing::Witness,
        }
    }

    /// Whether this node has seen every node that has run since the evidence was attested.
    pub fn has_watched(&self, evidence: &Evidence) -> bool {
        evidence.attested_at > self.woke_at
    }

    /// The nodes that may have written to a slot since this evidence was attested.
    pub fn witnesses(&self, evidence: &Evidence) -> impl Iterator<Item = &String> {
        self.living.iter().chain(self.departed_since(evidence))
    }

    pub fn departed_since(&self, evidence: &Evidence) -> impl Iterator<Item = &String> + use<'_> {
        let attested_at = evidence.attested_at;
        self.departed.iter().filter(move |(_, at)| Some(**at) >= attested_at).map(|(id, _)| id)
    }

    pub fn forget_departures_before(&mut self, time: Instant) {
        self.departed.retain(|_, at| *at >= time);
    }

    pub fn has_departures(&self) -> bool {
        !self.departed.is_empty()
    }

    pub fn has_node_of_format_1(&self) -> bool {
        self.living.iter().any(|id| is_of_format_1(id))
    }
}

pub fn is_of_format_1(id: &str) -> bool {
    !id.ends_with(ID_ENDING)
}
