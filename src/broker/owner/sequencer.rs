//! The seam between an owner and whatever orders its channels.

use super::channels::Channels;
use crate::broker::channel::Channel;
use crate::broker::ids::{OwnedId, ShardId};
use crate::broker::mailbox::Mailbox;
use crate::broker::member::Membership;
use crate::broker::message::Ticket;
use crate::broker::request::{Request, Survey};
use crate::broker::stamp::Stamp;
use crate::time::{Moment, Now};

/// Something that has to take its place in the order of an owner's channels.
pub enum Step {
    Request(Ticket, Request),
    /// The sending shard's last connection for a member has gone.
    Leave(Membership),
    /// Asks for a stamp up to which every event has been sent to the listeners.
    Sync,
}

pub trait Sequencer {
    fn channels(&self) -> &Channels;
    fn channels_mut(&mut self) -> &mut Channels;

    /// Takes a step. Its answer may come later, but the answers for one channel keep their order.
    fn submit(&mut self, from: ShardId, step: Step, now: Now, mailbox: &mut Mailbox);
    fn survey(&mut self, from: ShardId, ticket: Ticket, survey: Survey, mailbox: &mut Mailbox);

    /// Finds a channel, or begins to hold it.
    fn open(&mut self, channel: &Channel) -> OwnedId;
    /// Returns the position up to which a channel's log is complete, once that is known.
    fn head(&self, id: OwnedId, now: Now) -> Option<Stamp>;
    /// Follows every change in who uses a channel.
    fn update_usage(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox);
    fn forget_if_unused(&mut self, id: OwnedId);

    /// Returns whether feeds must report their subscribers even if no client is told the number.
    fn needs_every_count(&self) -> bool;
    /// Follows a change in the number of a channel's subscribers.
    fn recount(&mut self, id: OwnedId, now: Moment, mailbox: &mut Mailbox);

    fn maintain(&mut self, now: Moment, mailbox: &mut Mailbox);
    fn next_deadline(&self) -> Moment;
    /// Returns the memory that is held for the channels.
    fn live_bytes(&self) -> usize;
}
