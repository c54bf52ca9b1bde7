//! The effect of a step, once nothing holds it back.

use super::queue::Decision;
use super::state::Local;
use crate::broker::app::cache_ttl;
use crate::broker::channel::{Channel, is_internal};
use crate::broker::event::{Content, Kind};
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::member::{Member, Membership};
use crate::broker::message::{Message, Synced};
use crate::broker::owner::channels::Channels;
use crate::broker::owner::sequencer::{Sequencer, Step};
use crate::broker::request::{Answer, Detail, Draft, Reply, Request, RequestError};
use crate::broker::stamp::Stamp;
use crate::time::Now;

impl Local {
    pub(super) fn apply(
        &mut self,
        from: ShardId,
        decision: Decision,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        let (ticket, request) = match decision {
            Decision::Apply(Step::Request(ticket, request)) => (ticket, request),
            Decision::Apply(Step::Sync) => {
                return mailbox.send(from, Message::Synced(Synced::Through(stamp)));
            }
            Decision::Apply(Step::Leave(membership)) => {
                return self.remove_member(from, &membership, stamp, now, mailbox);
            }
            Decision::Refuse(ticket, error) => {
                return mailbox.send(from, Message::Answer { ticket, answer: Err(error) });
            }
            Decision::Repeat(ticket, key) => {
                return mailbox
                    .send(from, Message::Answer { ticket, answer: self.repeat(key, stamp) });
            }
        };
        let answer = match request {
            Request::Publish(draft) => {
                let answer = self.publish(*draft, stamp, mailbox);
                return mailbox.acknowledge(from, Message::Answer { ticket, answer });
            }
            Request::Join { channel, member, wants_members } => {
                let id = self.open(&channel);
                let added = match member {
                    Some(member) => self.add_member(id, from, member, stamp, mailbox),
                    None => Ok(()),
                };
                let answer = added.map(|()| self.reply_to_join(id, wants_members, stamp, now));
                self.update_usage(id);
                answer
            }
            Request::Take { channel, after, through } => {
                Ok(Reply::with_detail(stamp, self.take(&channel, after, through, mailbox)))
            }
            Request::Inspect(channel, aspect) => {
                Ok(Reply::with_detail(stamp, self.channels.inspect(&channel, aspect)))
            }
        };
        mailbox.send(from, Message::Answer { ticket, answer });
    }

    fn publish(&mut self, draft: Draft, stamp: Stamp, mailbox: &mut Mailbox) -> Answer {
        if draft.content.kind == Kind::Deleted && !self.channels.exists(&draft.channel) {
            return Err(RequestError::NoSuchChannel);
        }
        let id = self.open(&draft.channel);
        let event = self.channels.record(id, draft, stamp, mailbox);
        let Channels { revision, shard, .. } = &self.channels;
        revision.node.note_published(*shard, &self.channels[id].channel, stamp, &event.content);
        self.forget_if_unused(id);
        Ok(Reply::at(stamp))
    }

    /// A key that is stamped later than the repeat belongs to a retry of a publish that failed.
    fn repeat(&self, key: u128, stamp: Stamp) -> Answer {
        match self.recent_keys.stamp_of(key) {
            Some(first) if first < stamp => Ok(Reply::at(first)),
            _ => Err(RequestError::Unavailable("the first publish with this key failed".into())),
        }
    }

    fn take(
        &mut self,
        channel: &Channel,
        after: Stamp,
        through: Stamp,
        mailbox: &mut Mailbox,
    ) -> Detail {
        let Some(id) = self.channels.find(channel) else { return Detail::default() };
        let events = self.channels.take(id, after, through, mailbox);
        self.forget_if_unused(id);
        let events = events.into_iter().map(|event| (channel.name.clone(), event)).collect();
        Detail { events, ..Detail::default() }
    }

    /// Makes the reply to a new subscriber's join.
    fn reply_to_join(&mut self, id: OwnedId, wants_members: bool, stamp: Stamp, now: Now) -> Reply {
        let owned = &mut self.channels[id];
        let members = wants_members.then(|| owned.member_snapshot());
        let retained = owned.retained.as_deref().cloned();
        let is_cache =
            cache_ttl(self.channels.app_of(id), &self.channels[id].channel.name).is_some();
        if is_cache && retained.is_none() {
            self.announce_miss(id, now.moment);
        }
        if members.is_none() && retained.is_none() {
            return Reply::at(stamp);
        }
        Reply::with_detail(stamp, Detail { members, retained, ..Detail::default() })
    }

    fn add_member(
        &mut self,
        id: OwnedId,
        shard: ShardId,
        member: Member,
        stamp: Stamp,
        mailbox: &mut Mailbox,
    ) -> Result<(), RequestError> {
        let quota = self.channels.app_of(id).settings.quotas.members;
        let owned = &mut self.channels[id];
        if let Some(quota) = quota
            && owned.user_count() >= quota.0
            && !owned.members.as_ref().is_some_and(|members| members.contains(&member.id))
            && !is_internal(&owned.channel.name)
        {
            return Err(RequestError::Members(quota.0));
        }
        if owned.members.get_or_insert_default().hold(&member, shard) {
            self.channels.append(id, stamp, Content::about(&member, Kind::MemberAdded), mailbox);
            self.announce_arrival(id, &member.id);
        }
        Ok(())
    }

    fn remove_member(
        &mut self,
        shard: ShardId,
        membership: &Membership,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        if let Some(id) = self.channels.find(&membership.channel)
            && let Some(member) = self.channels[id].release_member(&membership.user, shard)
        {
            self.channels.append(id, stamp, Content::about(&member, Kind::MemberRemoved), mailbox);
            self.announce_departure(id, &member.id, now.moment);
            self.update_usage(id);
        }
    }
}
