//! The seam between owners and a service that holds the logs for several nodes.
//!
//! With a backend, an owner stamps nothing. It passes requests on, mirrors the channels that its
//! node uses, and sums up that node's members and subscribers. All that a backend has to do is
//! turn [`Command`]s into [`Report`]s, in order for each channel.

use std::time::Duration;

use super::channel::Channel;
use super::event::Event;
use super::ids::{OwnedId, ShardId};
use super::member::Membership;
use super::message::{Synced, Ticket};
use super::request::{Answer, Request, Survey};
use super::stamp::Stamp;

#[derive(Debug)]
pub enum Command {
    /// Each of these three gets exactly one report, also while the service is away.
    Ask(Asker, Request),
    Survey(Asker, Survey),
    Sync(Asker),
    /// Asks for a [`Report::Fill`], and then for every change, through any outage. They name
    /// the id, which is new each time, so that reports for an earlier watch go nowhere.
    Watch(Channel, OwnedId),
    Unwatch(Channel),
    /// The node's last connection for this member has gone.
    Leave(Membership),
    /// The node's subscribers of a watched channel.
    Count(Channel, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Asker {
    /// The shard that gets the report, and passes it on to `shard`.
    pub via: ShardId,
    pub shard: ShardId,
    pub ticket: Ticket,
    /// The digest of the channel, if the request is a publish.
    pub published_to: Option<u64>,
}

#[derive(Debug)]
pub enum Report {
    Answer(Asker, Answer),
    /// Says up to which stamp every event of a watched channel has been reported.
    Synced(Asker, Synced),
    /// The whole log of a new generation, or more of the one that has been reported.
    Fill {
        id: OwnedId,
        extent: Extent,
        events: Vec<Event>,
    },
    /// The next event, or only a change of extent.
    Change {
        id: OwnedId,
        extent: Extent,
        event: Option<Event>,
    },
    /// The subscribers on all nodes.
    Count(OwnedId, u32),
}

#[derive(Clone, Copy, Debug)]
pub struct Extent {
    /// Changes whenever the log may have lost events. It is a stamp after all events that were kept,
    /// and before all later ones.
    pub generation: u64,
    pub dropped: Stamp,
    pub ttl: Duration,
}
