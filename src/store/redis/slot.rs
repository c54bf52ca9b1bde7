//! One slot: the channels in it that this node uses, and the work that waits for it.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use ahash::AHashMap;
use tokio::sync::oneshot;

use super::call::Work;
use super::proof::Evidence;
use crate::broker::{
    Answer, Asker, Aspect, Channel, Member, Membership, OwnedId, Request, RequestError,
};
use crate::store::cluster::{Follower, Shards};

const LONGEST_RETRY_PAUSE: Duration = Duration::from_millis(250);

pub struct Slot {
    /// The index of its server.
    pub master: Option<usize>,
    pub evidence: Evidence,
    /// Whether the evidence is of the present epoch, as far as this node knows.
    pub is_proven: bool,
    pub wants_attestation: bool,
    pub is_attesting: bool,
    pub trouble: Option<Trouble>,
    pub available_since: Instant,
    pub retained_bytes: usize,
    pub watches: AHashMap<Channel, Watch>,
    /// How many watches may have missed something.
    pub behind: usize,
    /// The channels that want a read. It may also name some that no longer do.
    pub unread: VecDeque<Channel>,
    pub chores: VecDeque<Chore>,
    pub asks: VecDeque<Ask>,
    /// Asks that Redis has turned away without running them. They go first once none is under way.
    pub bounced: Vec<Ask>,
    pub under_way: usize,
    pub is_scheduled: bool,
}

pub struct Trouble {
    pub since: Instant,
    pub retry_at: Instant,
    /// The code of Redis's error, if it is Redis that refuses the slot.
    pub refusal: Option<Arc<str>>,
}

pub struct Watch {
    pub follower: Follower,
    pub subscribers: u32,
    pub is_count_unsent: bool,
    pub members: AHashMap<Arc<str>, Joined>,
    pub has_had_members: bool,
    /// Whether Redis may have this node in the room.
    pub has_entered: bool,
    pub is_subscribed: bool,
    pub wants_read: bool,
    pub is_reading: bool,
    /// The last page did not reach the end, so the next is a large one.
    pub has_more: bool,
    pub is_behind: bool,
    /// The size of the last list of members, which the next will be close to.
    pub roster_bytes: usize,
}

pub struct Joined {
    pub member: Member,
    /// Whether Redis may have it.
    pub is_sent: bool,
}

/// Brings a room in line with this node. It is worked out when it is sent, so it can be repeated,
/// and it waits through any outage.
pub enum Chore {
    Count(Channel),
    Leave(Membership),
    Restore(Channel),
    Unwatch(Channel),
    Tidy(Channel),
}

pub struct Ask {
    pub work: Work,
    pub recipient: Recipient,
    pub since: Instant,
    pub has_met_full_server: bool,
    /// It is a join whose list of members is left to a later request.
    pub shares_roster: bool,
}

pub enum Recipient {
    Shard(Asker),
    Task(oneshot::Sender<Answer>),
    /// Those who have joined, and wait for the members.
    Joiners(Vec<Asker>),
}

impl Slot {
    pub fn new() -> Self {
        Self {
            master: None,
            evidence: Evidence::none(),
            is_proven: false,
            wants_attestation: false,
            is_attesting: false,
            trouble: None,
            available_since: Instant::now(),
            retained_bytes: 0,
            watches: AHashMap::new(),
            behind: 0,
            unread: VecDeque::new(),
            chores: VecDeque::new(),
            asks: VecDeque::new(),
            bounced: Vec::new(),
            under_way: 0,
            is_scheduled: false,
        }
    }

    pub fn has_work(&self) -> bool {
        !(self.asks.is_empty()
            && self.bounced.is_empty()
            && self.chores.is_empty()
            && self.unread.is_empty())
    }

    /// Holds the slot's work until it has been attested again. Tries come less often with time.
    pub fn block(&mut self, refusal: Option<Arc<str>>) {
        let now = Instant::now();
        let since = self.trouble.as_ref().map_or(now, |trouble| trouble.since);
        let pause = ((now - since) / 4).min(LONGEST_RETRY_PAUSE);
        self.trouble = Some(Trouble { since, retry_at: now + pause, refusal });
        self.is_proven = false;
        self.wants_attestation = true;
    }

    /// The error for a request that cannot wait for this slot any longer.
    pub fn unavailable(&self) -> RequestError {
        let text = match self.trouble.as_ref().and_then(|trouble| trouble.refusal.as_ref()) {
            Some(code) => format!("Redis is not available for this channel ({code})"),
            None => "Redis is not available".to_owned(),
        };
        RequestError::Unavailable(text.into())
    }

    pub fn request_read(&mut self, channel: &Channel) {
        let Some(watch) = self.watches.get_mut(channel) else { return };
        if !std::mem::replace(&mut watch.wants_read, true) && !watch.is_reading {
            self.unread.push_back(channel.clone());
        }
        // Channels come and go while a slot is away, and must not pile up here.
        if self.unread.len() > 2 * self.watches.len() + 64 {
            let unread = self.watches.iter().filter(|(_, watch)| watch.is_due_for_read());
            self.unread = unread.map(|(channel, _)| channel.clone()).collect();
        }
    }

    /// A watch that has reported nothing yet cannot be behind: its subscribers wait for it.
    pub fn set_behind(&mut self, channel: &Channel, is_behind: bool) {
        let Some(watch) = self.watches.get_mut(channel) else { return };
        self.behind -= usize::from(watch.is_behind);
        watch.is_behind = is_behind && watch.follower.generation().is_some();
        self.behind += usize::from(watch.is_behind);
    }

    pub fn fall_behind(&mut self, channel: &Channel) {
        self.set_behind(channel, true);
        self.request_read(channel);
    }

    /// Adds a joiner to the next request for the members, which goes ahead of further joins.
    pub fn await_roster(&mut self, channel: &Channel, asker: Asker) {
        for ask in &mut self.asks {
            let Recipient::Joiners(askers) = &mut ask.recipient else { break };
            if ask.work.channel() == channel {
                return askers.push(asker);
            }
        }
        let work = Work::Request(Request::Inspect(channel.clone(), Aspect::Members));
        self.asks.push_front(Ask::new(work, Recipient::Joiners(vec![asker])));
    }

    pub fn channels(&self) -> Vec<Channel> {
        self.watches.keys().cloned().collect()
    }
}

impl Watch {
    pub fn new(id: OwnedId) -> Self {
        Self {
            follower: Follower::new(id),
            subscribers: 0,
            is_count_unsent: false,
            members: AHashMap::new(),
            has_had_members: false,
            has_entered: false,
            is_subscribed: false,
            wants_read: false,
            is_reading: false,
            has_more: false,
            is_behind: false,
            roster_bytes: 0,
        }
    }

    pub fn is_due_for_read(&self) -> bool {
        self.wants_read && !self.is_reading
    }
}

impl Chore {
    pub fn channel(&self) -> &Channel {
        match self {
            Self::Leave(membership) => &membership.channel,
            Self::Count(channel)
            | Self::Restore(channel)
            | Self::Unwatch(channel)
            | Self::Tidy(channel) => channel,
        }
    }
}

impl Ask {
    pub fn new(work: Work, recipient: Recipient) -> Self {
        Self {
            work,
            recipient,
            since: Instant::now(),
            has_met_full_server: false,
            shares_roster: false,
        }
    }

    pub fn answer(self, shards: &Shards, answer: Answer) {
        match self.recipient {
            Recipient::Shard(asker) => shards.answer(asker, answer),
            Recipient::Task(sender) => _ = sender.send(answer),
            Recipient::Joiners(askers) => {
                askers.into_iter().for_each(|asker| shards.answer(asker, answer.clone()))
            }
        }
    }
}
