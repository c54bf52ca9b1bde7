//! The other nodes, as their ticks show them.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Instant;

use ahash::{AHashMap, AHashSet};

use super::channel;
use super::context::Context;
use super::format::{NodeId, Tick};
use crate::store::cluster::{LEASE, Shares, Usages};

#[derive(Default)]
pub struct Peers(RefCell<State>);

#[derive(Default)]
struct State {
    living: AHashMap<NodeId, Peer>,
    /// Those that have said goodbye, until their silence alone would show it.
    resigned: AHashSet<NodeId>,
    may_judge: bool,
    usages: Usages,
}

struct Peer {
    heard_at: Instant,
    is_witness: bool,
    usage: Shares,
}

impl Peers {
    pub fn hear(&self, cx: &Rc<Context>, node: NodeId, tick: Tick) {
        let mut state = self.0.borrow_mut();
        if !tick.is_last {
            let peer =
                Peer { heard_at: Instant::now(), is_witness: tick.is_witness, usage: tick.usage };
            state.living.insert(node, peer);
        } else if state.living.remove(&node).is_some() {
            state.resigned.insert(node);
            drop(state);
            note_deaths(cx);
        }
    }

    /// This is called when the node has heard its own tick, and so all earlier ones of the others.
    pub fn review(&self, cx: &Rc<Context>) {
        let mut state = self.0.borrow_mut();
        let may_judge = cx.health.renewals.get().may_judge_others();
        let could_judge = std::mem::replace(&mut state.may_judge, may_judge);
        let living_before = state.living.len();
        if may_judge {
            state.living.retain(|_, peer| peer.heard_at.elapsed() < LEASE);
            state.resigned.clear();
        }
        let shares = state.living.iter().map(|(id, peer)| (id.to_string(), peer.usage.clone()));
        let shares = shares.collect();
        state.usages.absorb(shares, &cx.shards.revision());
        // Any node may have died before this one could tell.
        let has_deaths = state.living.len() < living_before || (may_judge && !could_judge);
        drop(state);
        if has_deaths {
            note_deaths(cx);
        }
    }

    pub fn is_dead(&self, cx: &Context, node: NodeId) -> bool {
        let state = self.0.borrow();
        let is_silent = state.may_judge && !state.living.contains_key(&node);
        node != cx.id && (is_silent || state.resigned.contains(&node))
    }

    /// Whether a node is running that has followed the stream, and so would have noticed a loss.
    pub fn has_witness(&self) -> bool {
        self.0.borrow().living.values().any(|peer| peer.is_witness)
    }

    /// One node looks through the whole stream for what the dead have left: that with the least id.
    pub fn is_sweeper(&self, cx: &Context) -> bool {
        self.0.borrow().living.keys().all(|&other| other > cx.id)
    }
}

fn note_deaths(cx: &Rc<Context>) {
    channel::attend_all(cx);
    cx.scans.request_sweep();
}
