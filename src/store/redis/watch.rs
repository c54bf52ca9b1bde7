//! The channels that this node uses: how far it has read each, and what it has to put back after
//! an outage.

use std::sync::Arc;
use std::time::Duration;

use ahash::AHashMap;

use super::call::{read_event, read_number};
use crate::broker::{Channel, Command, Event, Extent, Member, OwnedId, Request, Stamp};
use crate::store::codec::Input;

#[derive(Default)]
pub struct Watches {
    pub channels: AHashMap<Channel, Watch>,
}

#[derive(Default)]
pub struct Watch {
    /// Tells this watch's replies from those of an earlier one on the same channel.
    pub id: OwnedId,
    pub generation: u64,
    pub head: Stamp,
    pub subscribers: u32,
    pub members: AHashMap<Arc<str>, Member>,
    /// While the log is being read: the announcements that have come meanwhile.
    pub held: Option<Vec<Announcement>>,
}

impl Watches {
    /// Returns whether anything has changed.
    pub fn note(&mut self, command: &Command) -> bool {
        match command {
            Command::Watch(channel, id) => self
                .channels
                .insert(channel.clone(), Watch { id: *id, ..Watch::default() })
                .is_none(),
            Command::Unwatch(channel) => self.channels.remove(channel).is_some(),
            Command::Count(channel, count) => self
                .channels
                .get_mut(channel)
                .is_some_and(|watch| std::mem::replace(&mut watch.subscribers, *count) != *count),
            Command::Leave(membership) => self
                .channels
                .get_mut(&membership.channel)
                .is_some_and(|watch| watch.members.remove(&membership.user).is_some()),
            Command::Ask(_, Request::Join { channel, member: Some(member), .. }) => {
                self.channels.get_mut(channel).is_some_and(|watch| {
                    watch.members.insert(member.id.clone(), member.clone()).is_none()
                })
            }
            _ => false,
        }
    }
}

pub enum Announcement {
    Change { extent: Extent, previous: Stamp, event: Option<Event> },
    Count(u32),
}

impl Announcement {
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let mut input = Input(bytes);
        if input.bytes()? == *b"c" {
            return input.u32().map(Self::Count);
        }
        let mut number = || read_number(&mut input);
        let extent = Extent {
            generation: number()?,
            dropped: Stamp(number()?),
            ttl: Duration::from_micros(number()?),
        };
        let previous = Stamp(number()?);
        let event = if input.0.is_empty() { None } else { Some(read_event(&mut input)?) };
        Some(Self::Change { extent, previous, event })
    }
}
