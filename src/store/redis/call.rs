//! Calls of the scripts for one slot.

use std::time::Duration;

use redis::{Cmd, ToRedisArgs};

use super::context::Context;
use super::keys::{Keys, SlotKeys};
use super::proof::{Evidence, is_of_format_1};
use super::script::{ATTEST, GROWING, NEVER, NOT_GROWING};
use super::server::Identity;
use crate::broker::channel::is_internal;
use crate::broker::{
    Aspect, Channel, Content, Draft, Kind, Member, Request, Revision, Stamp, cache_ttl, is_counted,
    member_quota, retention_of,
};
use crate::store::codec::put_content;

/// What a shard or a task can ask of one channel.
pub enum Work {
    Request(Request),
    /// Takes the node with this id out of the room.
    RemoveNode(Channel, String),
}

impl Work {
    pub fn channel(&self) -> &Channel {
        match self {
            Self::Request(request) => request.channel(),
            Self::RemoveNode(channel, _) => channel,
        }
    }
}

/// Makes the calls for one slot, each with what the node knows of it. A slot that does not match
/// refuses them.
pub struct Calls<'a> {
    pub cx: &'a Context,
    pub revision: &'a Revision,
    pub server: &'a Identity,
    pub keys: SlotKeys,
    pub evidence: Evidence,
    /// Whether the slot has been available for so long that a node which has not shown up is gone.
    pub is_steady: bool,
}

/// How far the permanently retained events of a slot may grow.
#[derive(Clone, Copy)]
pub enum Room {
    UpTo(usize),
    /// Redis is full.
    None,
}

fn micros(span: Duration) -> u64 {
    span.as_micros().min(Stamp::LIMIT.0.into()) as u64
}

fn encoded(content: &Content) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(content.weight());
    put_content(&mut bytes, content);
    bytes
}

fn arrival(member: &Member) -> Vec<u8> {
    encoded(&Content::about(member, Kind::MemberAdded))
}

/// An empty argument is the script's nil.
fn optional(number: Option<impl ToString>) -> String {
    number.map(|number| number.to_string()).unwrap_or_default()
}

impl Calls<'_> {
    pub fn attest(&self, may_create: bool) -> Cmd {
        let peers = self.cx.peers.borrow();
        let evidence = &self.evidence;
        let mut call = ATTEST.call(2);
        call.arg(&self.keys.proof).arg(&self.keys.idempotency);
        call.arg(&self.server.term).arg(&self.cx.id).arg(evidence.epoch).arg(evidence.sequence);
        call.arg(micros(evidence.risen_at.elapsed())).arg(peers.standing(evidence) as u8);
        call.arg(may_create).arg(peers.departed_since(evidence).any(|id| is_of_format_1(id)));
        for id in peers.witnesses(evidence) {
            call.arg(id);
        }
        call
    }

    pub fn on_channel(
        &self,
        operation: &str,
        channel: &Channel,
        arguments: impl ToRedisArgs,
    ) -> Cmd {
        let mut call = self.begin(operation, channel, None, false);
        call.arg(arguments);
        call
    }

    pub fn work(&self, work: &Work, room: Room) -> Cmd {
        match work {
            Work::RemoveNode(channel, id) => self.on_channel("unwatch", channel, id),
            Work::Request(Request::Publish(draft)) => self.publish(draft, room),
            Work::Request(Request::Join { channel, member, wants_members }) => {
                let id = member.as_ref().map_or("", |member| &member.id);
                let content = member.as_ref().map(arrival).unwrap_or_default();
                let quota = optional(member_quota(&self.revision.apps[channel.app], &channel.name));
                self.on_channel("join", channel, (wants_members, id, content, quota))
            }
            Work::Request(Request::Take { channel, after, through }) => {
                self.on_channel("take", channel, (after.0, through.0))
            }
            Work::Request(Request::Inspect(channel, Aspect::History { pivot, count })) => {
                self.on_channel("inspect", channel, (false, pivot.0, count))
            }
            Work::Request(Request::Inspect(channel, Aspect::Position)) => {
                self.on_channel("position", channel, None::<u8>)
            }
            Work::Request(Request::Inspect(channel, aspect)) => {
                self.on_channel("inspect", channel, matches!(aspect, Aspect::Members))
            }
        }
    }

    pub fn restore<'m>(&self, channel: &Channel, members: impl Iterator<Item = &'m Member>) -> Cmd {
        let mut call = self.begin("restore", channel, None, false);
        for member in members {
            call.arg(&*member.id).arg(arrival(member));
        }
        call
    }

    fn publish(&self, draft: &Draft, room: Room) -> Cmd {
        let retain_for = draft
            .retain_for
            .map(|span| if span == Duration::MAX { NEVER } else { micros(span) as i64 });
        let replaces = draft.replaces.map(|predecessor| predecessor.stamp().unwrap_or_default().0);
        let (may_grow, retained_limit) = match room {
            Room::UpTo(limit) => (draft.content.kind.is_message(), limit),
            Room::None => (false, 0),
        };
        let mut call = self.begin("publish", &draft.channel, Some(draft), may_grow);
        call.arg(encoded(&draft.content)).arg(optional(retain_for));
        if replaces.is_some() || draft.idempotency.is_some() {
            call.arg(optional(replaces)).arg(retained_limit);
        }
        if let Some(digest) = draft.idempotency {
            call.arg(&digest.to_le_bytes()[..])
                .arg(self.revision.settings.limits.idempotency_keys.0);
        }
        call
    }

    /// Writes the keys and the arguments that `lua/1-call.lua` reads.
    fn begin(
        &self,
        operation: &str,
        channel: &Channel,
        draft: Option<&Draft>,
        may_grow: bool,
    ) -> Cmd {
        let keys = &self.cx.keys;
        let name = &*channel.name;
        let app = &self.revision.apps[channel.app];
        let label = Keys::label(app, name);
        let retention = draft.map_or_else(|| retention_of(app, name), |draft| draft.retention);
        let digest = draft.and_then(|draft| draft.idempotency);
        let flags = [
            ('h', !app.hooks.is_empty() && !is_internal(name)),
            ('c', is_counted(app, name)),
            ('m', cache_ttl(app, name).is_some()),
            ('s', self.is_steady),
            ('u', draft.is_some_and(|draft| draft.content.is_unstored())),
            ('1', draft.is_some() && self.cx.peers.borrow().has_node_of_format_1()),
        ];
        let script = if may_grow { &GROWING } else { &NOT_GROWING };
        let mut call = script.call(if digest.is_some() { 6 } else { 4 });
        call.arg(&self.keys.proof);
        for kind in ["log", "room", "retained"] {
            call.arg(keys.of(&label, kind));
        }
        if let Some(digest) = digest {
            call.arg(&self.keys.idempotency).arg(keys.of(&label, &format!("key:{digest:032x}")));
        }
        call.arg(operation).arg(&self.server.run_id).arg(keys.topic(&label)).arg(&self.cx.id);
        call.arg(flags.iter().filter(|flag| flag.1).map(|flag| flag.0).collect::<String>());
        call.arg(retention.events).arg(micros(retention.ttl));
        call.arg(&self.server.term).arg(self.evidence.epoch).arg(self.evidence.sequence);
        call
    }
}
