//! The changes to a channel's room. The rules are those of a single node.

use super::{Planner, RELIST_MARGIN, Verdict};
use crate::broker::rules::{Effect, RoomContext, RoomStep};
use crate::broker::{Hook, Member, RequestError, cache_ttl, is_counted};
use crate::store::nats::clock::moment_of;
use crate::store::nats::format::NodeId;

impl Planner<'_> {
    /// Brings the room in line with this node and takes the dead out. Returns whether all of that
    /// has fitted into the record.
    pub(super) fn tidy(&mut self) -> bool {
        let own = self.cx.id;
        self.room.announced = self.head.announced;
        let nodes = std::mem::take(&mut self.head.nodes);
        self.head.nodes = nodes.into_iter().filter(|&(node, _)| !self.is_dead(node)).collect();
        if let Some(watch) = &self.state.watch {
            let is_new = self.head.nodes.insert(own, watch.subscribers).is_none();
            self.is_listing = is_new || self.head.listed_until < self.now.plus(RELIST_MARGIN);
            if self.is_listing {
                self.head.listed_until = self.now;
            }
        } else {
            self.head.nodes.remove(&own);
        }
        let is_complete = self.remove_stray_members() && self.restore_own_members();
        if is_counted(self.app, self.name()) {
            _ = self.step(RoomStep::Count(self.head.subscribers()), None);
        }
        _ = self.step(RoomStep::Tidy, None);
        is_complete
    }

    pub(super) fn join(&mut self, member: Option<&Member>) -> Result<Verdict, RequestError> {
        self.open();
        // A member whose connection has gone while this waited would never leave.
        if let Some(member) = member.filter(|member| self.has_own_member(&member.id)) {
            self.touched_users.insert(member.id.clone());
            self.step(RoomStep::Join(member, self.cx.id), self.context().quota)?;
        }
        if self.retained.is_none() && cache_ttl(self.app, self.name()).is_some() {
            self.step(RoomStep::Miss, None)?;
        }
        Ok(Verdict::Read)
    }

    fn remove_stray_members(&mut self) -> bool {
        let Some(copy) = &self.state.room else { return true };
        for held in copy.room.members.iter() {
            let Member { id, info } = &held.member;
            for &node in &held.holders {
                let is_left = node == self.cx.id && !self.has_own_member(id);
                if !is_left && !self.is_dead(node) {
                    continue;
                }
                if !self.has_room_for(info.len()) {
                    return false;
                }
                self.touched_users.insert(id.clone());
                _ = self.step(RoomStep::Leave(id, node), None);
            }
        }
        true
    }

    /// Another node may have taken this one for dead, or the stream may have lost them.
    fn restore_own_members(&mut self) -> bool {
        let Some(watch) = &self.state.watch else { return true };
        for own in watch.members.values().filter(|own| own.is_admitted) {
            let held = self.room.members.get(&own.member.id);
            if held.is_some_and(|held| held.holders.contains(&self.cx.id)) {
                continue;
            }
            if !self.has_room_for(own.member.info.len()) {
                return false;
            }
            self.touched_users.insert(own.member.id.clone());
            _ = self.step(RoomStep::Join(&own.member, self.cx.id), None);
        }
        true
    }

    fn step(&mut self, step: RoomStep<NodeId>, quota: Option<usize>) -> Result<(), RequestError> {
        let mut effects = Vec::new();
        let context = RoomContext { quota, ..self.context() };
        self.room.apply(step, context, &mut effects)?;
        for effect in effects {
            match effect {
                Effect::Append(content) => _ = self.append(content),
                Effect::Raise(hook) => {
                    if let Hook::MemberRemoved(user) = &hook {
                        self.touched_users.insert(user.clone());
                    }
                    self.hooks.push(hook);
                }
                // Every watcher finds the count in the record.
                Effect::TellCount(_) => {}
            }
        }
        Ok(())
    }

    fn context(&self) -> RoomContext {
        RoomContext::new(self.app, self.name(), !self.head.nodes.is_empty(), moment_of(self.now))
    }

    fn has_own_member(&self, user: &str) -> bool {
        self.state.watch.as_ref().is_some_and(|watch| watch.members.contains_key(user))
    }

    /// A record that was read ahead of the listener may name a node whose first tick is to come.
    fn is_dead(&self, node: NodeId) -> bool {
        let is_heard = self.state.version <= Some(self.cx.heard_through.get());
        is_heard && self.cx.peers.is_dead(self.cx, node)
    }
}
