//! Who is in a presence channel, and which shards stand for each member.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::broker::ids::ShardId;
use crate::broker::member::{Member, Members};

#[derive(Default)]
pub struct MemberList {
    members: BTreeMap<Arc<str>, HeldMember>,
    /// All who ask before the next change get the same list.
    snapshot: Option<Members>,
}

struct HeldMember {
    member: Member,
    shards: SmallVec<[ShardId; 4]>,
}

impl MemberList {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    /// Returns whether the member is new.
    pub fn hold(&mut self, member: &Member, shard: ShardId) -> bool {
        let held = self
            .members
            .entry(member.id.clone())
            .or_insert_with(|| HeldMember { member: member.clone(), shards: SmallVec::new() });
        let shards = &mut held.shards;
        let is_new = shards.is_empty();
        if !shards.contains(&shard) {
            shards.push(shard);
        }
        if is_new {
            self.snapshot = None;
        }
        is_new
    }

    /// Returns the member, if no other shard holds it.
    pub fn release(&mut self, user: &str, shard: ShardId) -> Option<Member> {
        let shards = &mut self.members.get_mut(user)?.shards;
        shards.retain(|holder| *holder != shard);
        if !shards.is_empty() {
            return None;
        }
        self.snapshot = None;
        self.members.remove(user).map(|held| held.member)
    }

    pub fn contains(&self, user: &str) -> bool {
        self.members.contains_key(user)
    }

    pub fn snapshot(&mut self) -> Members {
        let members = self.members.values().map(|held| held.member.clone());
        self.snapshot.get_or_insert_with(|| members.collect()).clone()
    }
}
