//! Who is in a presence channel.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::{SmallVec, smallvec};

use super::{OwnedId, Owner};
use crate::broker::channel::is_internal;
use crate::broker::{Content, Kind, Mailbox, Member, Members, Membership, Refusal, ShardId, Stamp};
use crate::time::Now;

#[derive(Default)]
pub struct Room {
    members: BTreeMap<Arc<str>, Present>,
    /// Shared by all who ask before the next change.
    snapshot: Option<Members>,
}

struct Present {
    member: Member,
    shards: SmallVec<[ShardId; 4]>,
}

impl Room {
    pub fn len(&self) -> usize {
        self.members.len()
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
    ) -> Result<(), Refusal> {
        let owned = &mut self.channels[id];
        if let Some(present) = owned.room.as_mut().and_then(|room| room.members.get_mut(&member.id))
        {
            if !present.shards.contains(&shard) {
                present.shards.push(shard);
            }
            return Ok(());
        }
        if let Some(quota) = self.shared.apps[owned.channel.app].settings.quotas.members
            && owned.user_count() >= quota.0
            && !is_internal(&owned.channel.name)
        {
            return Err(Refusal::Members(quota.0));
        }
        let room = owned.room.get_or_insert_default();
        room.snapshot = None;
        room.members.insert(
            member.id.clone(),
            Present { member: member.clone(), shards: smallvec![shard] },
        );
        self.append(id, stamp, Content::about(&member, Kind::MemberAdded), mailbox);
        self.announce_arrival(id, &member.id);
        Ok(())
    }

    pub(super) fn remove_member(
        &mut self,
        shard: ShardId,
        Membership { channel, user }: &Membership,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) -> Option<()> {
        let id = self.channels.find(channel.app, &channel.name)?;
        let owned = &mut self.channels[id];
        let room = owned.room.as_mut()?;
        let shards = &mut room.members.get_mut(user)?.shards;
        shards.retain(|holder| *holder != shard);
        if shards.is_empty() {
            let member = room.members.remove(user)?.member;
            room.snapshot = None;
            owned.room.take_if(|room| room.members.is_empty());
            self.append(id, stamp, Content::about(&member, Kind::MemberRemoved), mailbox);
            self.announce_departure(id, user, now.moment);
            self.review(id);
        }
        Some(())
    }
}
