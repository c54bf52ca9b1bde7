//! Who is in a presence channel.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use super::{OwnedId, Owner};
use crate::broker::channel::is_internal;
use crate::broker::event::{Content, Kind};
use crate::broker::mailbox::Mailbox;
use crate::broker::message::ShardId;
use crate::broker::presence::{Member, Members, Membership};
use crate::broker::request::RequestError;
use crate::broker::stamp::Stamp;
use crate::time::Now;

#[derive(Default)]
pub struct MemberList {
    members: BTreeMap<Arc<str>, HeldMember>,
    /// Shared by all who ask before the next change.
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
        let present = self.members.entry(member.id.clone());
        let shards = &mut present
            .or_insert_with(|| HeldMember { member: member.clone(), shards: SmallVec::new() })
            .shards;
        let is_new = shards.is_empty();
        if !shards.contains(&shard) {
            shards.push(shard);
        }
        self.snapshot.take_if(|_| is_new);
        is_new
    }

    pub fn snapshot(&mut self) -> Members {
        let members = self.members.values().map(|present| present.member.clone());
        self.snapshot.get_or_insert_with(|| members.collect()).clone()
    }
}

impl Owner {
    pub(super) fn add_member(
        &mut self,
        id: OwnedId,
        shard: ShardId,
        member: Member,
        stamp: Stamp,
        mailbox: &mut Mailbox,
    ) -> Result<(), RequestError> {
        let owned = &mut self.channels[id];
        if let Some(quota) = self.shared.apps[owned.channel.app].settings.quotas.members
            && owned.user_count() >= quota.0
            && !owned.members.as_ref().is_some_and(|room| room.members.contains_key(&member.id))
            && !is_internal(&owned.channel.name)
        {
            return Err(RequestError::Members(quota.0));
        }
        if owned.members.get_or_insert_default().hold(&member, shard) {
            self.append(id, stamp, Content::about(&member, Kind::MemberAdded), mailbox);
            self.announce_arrival(id, &member.id);
        }
        Ok(())
    }

    pub(super) fn remove_member(
        &mut self,
        shard: ShardId,
        membership: &Membership,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        if let Some((id, member)) = self.release_member(shard, membership) {
            self.append(id, stamp, Content::about(&member, Kind::MemberRemoved), mailbox);
            self.announce_departure(id, &member.id, now.moment);
            self.update_usage(id);
        }
    }

    /// Returns the member, if no other shard holds it.
    pub(super) fn release_member(
        &mut self,
        shard: ShardId,
        Membership { channel, user }: &Membership,
    ) -> Option<(OwnedId, Member)> {
        let id = self.channels.find(channel.app, &channel.name)?;
        let slot = &mut self.channels[id].members;
        let room = slot.as_mut()?;
        let shards = &mut room.members.get_mut(user)?.shards;
        shards.retain(|holder| *holder != shard);
        let member = shards.is_empty().then(|| room.members.remove(user))??.member;
        room.snapshot = None;
        slot.take_if(|room| room.members.is_empty());
        Some((id, member))
    }
}
