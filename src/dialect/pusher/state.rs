//! What a Pusher connection keeps. One that only follows public or private channels has none of the
//! larger parts, which saves memory.

use std::sync::LazyLock;

use super::resume::Resumption;
use super::user::{SignIn, User};
use crate::broker::{Bucket, Content, Filter, Membership, Options, Stamp};
use crate::session::{Base, SentEvent, cost_of};
use crate::sparse::{Blank, Sparse};
use crate::time::Moment;

#[derive(Default)]
pub struct Extras {
    pub user: Option<Box<User>>,
    pub authorize_by: Option<Moment>,
    /// When it is closed for a loss in the cluster. It gets no more events until then.
    pub close_at: Option<Moment>,
    pub client_events: Bucket,
    pub resumption: Option<Box<Resumption>>,
    /// Whether its subscriptions take deltas, unless they say otherwise.
    pub has_deltas: bool,
    pub may_have_bases: bool,
    /// The memory that the filters of its subscriptions hold.
    pub filter_bytes: usize,
    /// These two wait for the owners' answers.
    pub sign_in: Option<Box<SignIn>>,
    pub sent: Option<Box<SentEvent>>,
}

/// What the owners' next answers are for.
#[derive(Clone, Copy, Default)]
pub enum Awaiting {
    #[default]
    Nothing,
    Subscription(u32),
    SignIn,
    ClientEvent,
}

pub type ChannelState = Sparse<ChannelExtras>;

#[derive(Debug, Default)]
pub struct ChannelExtras {
    pub role: Role,
    /// The subscription count that the client was last told.
    pub count: u32,
    pub membership: Option<Membership>,
    pub filter: Option<Filter>,
    pub has_deltas: Option<bool>,
    pub base: Option<Base>,
    /// A replay leaves out the joins and leaves up to here, since the list of members has them.
    pub listed_at: Stamp,
    pub needs_members: bool,
}

/// Why a connection follows a channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    #[default]
    Subscriber,
    SignedInUser,
    Watcher,
}

impl Role {
    pub fn into_state(self) -> ChannelState {
        let mut state = ChannelState::default();
        state.to_mut().role = self;
        state
    }
}

impl ChannelExtras {
    pub fn filter_bytes(&self) -> usize {
        self.filter.as_ref().map_or(0, Filter::weight)
    }
}

impl Options for ChannelState {
    fn cost(&self, content: &Content) -> usize {
        cost_of(content, self.filter.as_ref(), self.has_deltas == Some(true) || self.base.is_some())
    }
}

impl Blank for Extras {
    fn blank() -> &'static Self {
        static BLANK: LazyLock<Extras> = LazyLock::new(Extras::default);
        &BLANK
    }
}

impl Blank for ChannelExtras {
    fn blank() -> &'static Self {
        static BLANK: LazyLock<ChannelExtras> = LazyLock::new(ChannelExtras::default);
        &BLANK
    }
}
