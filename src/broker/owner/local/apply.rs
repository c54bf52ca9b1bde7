//! The effect of a step, once nothing holds it back.

use super::queue::Decision;
use super::state::Local;
use crate::broker::app::cache_ttl;
use crate::broker::channel::Channel;
use crate::broker::event::Kind;
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::member::Membership;
use crate::broker::message::{Message, Synced};
use crate::broker::owner::channels::Channels;
use crate::broker::owner::sequencer::{Sequencer, Step};
use crate::broker::request::{Answer, Detail, Draft, Reply, Request, RequestError};
use crate::broker::rules::RoomStep;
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
                let digest = draft.channel.digest;
                let answer = self.publish(*draft, stamp, mailbox);
                return mailbox.acknowledge(from, digest, Message::Answer { ticket, answer });
            }
            Request::Join { channel, member, wants_members } => {
                let id = self.open(&channel);
                let added = match member {
                    Some(member) => self.change_members(
                        id,
                        RoomStep::Join(&member, from),
                        stamp,
                        now.moment,
                        mailbox,
                    ),

                    None => Ok(()),
                };
                let answer =
                    added.map(|()| self.reply_to_join(id, wants_members, stamp, now, mailbox));
                self.update_usage(id, now.moment, mailbox);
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
    fn reply_to_join(
        &mut self,
        id: OwnedId,
        wants_members: bool,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) -> Reply {
        let owned = &mut self.channels[id];
        let members = wants_members.then(|| owned.member_snapshot());
        let retained = owned.retained.as_deref().cloned();
        let is_cache =
            cache_ttl(self.channels.app_of(id), &self.channels[id].channel.name).is_some();
        if is_cache && retained.is_none() {
            self.announce(id, RoomStep::Miss, now.moment, mailbox);
        }
        if members.is_none() && retained.is_none() {
            return Reply::at(stamp);
        }
        Reply::with_detail(stamp, Detail { members, retained, ..Detail::default() })
    }

    fn remove_member(
        &mut self,
        shard: ShardId,
        membership: &Membership,
        stamp: Stamp,
        now: Now,
        mailbox: &mut Mailbox,
    ) {
        if let Some(id) = self.channels.find(&membership.channel) {
            let step = RoomStep::Leave(&membership.user, shard);
            _ = self.change_members(id, step, stamp, now.moment, mailbox);
            self.update_usage(id, now.moment, mailbox);
        }
    }
}
