//! Who is in a presence channel, and which shards or nodes stand for each member.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::broker::member::{Member, Members};

#[derive(Clone)]
pub struct MemberList<Holder> {
    members: BTreeMap<Arc<str>, HeldMember<Holder>>,
    /// All who ask before the next change get the same list.
    snapshot: Option<Members>,
}

#[derive(Clone)]
pub struct HeldMember<Holder> {
    pub member: Member,
    pub holders: SmallVec<[Holder; 2]>,
}

impl<Holder> Default for MemberList<Holder> {
    fn default() -> Self {
        Self { members: BTreeMap::new(), snapshot: None }
    }
}

impl<Holder: Copy + PartialEq> MemberList<Holder> {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn is_empty(&self) -> bool {
        self.members.is_empty()
    }

    /// Returns whether the member is new.
    pub fn hold(&mut self, member: &Member, holder: Holder) -> bool {
        let held = self
            .members
            .entry(member.id.clone())
            .or_insert_with(|| HeldMember { member: member.clone(), holders: SmallVec::new() });
        let is_new = held.holders.is_empty();
        if !held.holders.contains(&holder) {
            held.holders.push(holder);
        }
        if is_new {
            self.snapshot = None;
        }
        is_new
    }

    /// Returns the member, if no other holder has it.
    pub fn release(&mut self, user: &str, holder: Holder) -> Option<Member> {
        let holders = &mut self.members.get_mut(user)?.holders;
        holders.retain(|known| *known != holder);
        if holders.is_empty() { self.remove(user) } else { None }
    }

    pub(super) fn remove(&mut self, user: &str) -> Option<Member> {
        let held = self.members.remove(user)?;
        self.snapshot = None;
        Some(held.member)
    }

    pub fn get(&self, user: &str) -> Option<&HeldMember<Holder>> {
        self.members.get(user)
    }

    pub fn iter(&self) -> impl Iterator<Item = &HeldMember<Holder>> {
        self.members.values()
    }

    pub fn snapshot(&mut self) -> Members {
        let members = self.members.values().map(|held| held.member.clone());
        self.snapshot.get_or_insert_with(|| members.collect()).clone()
    }
}
