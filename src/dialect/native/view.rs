//! What a subscriber is shown of one channel.

use std::sync::Arc;

use crate::broker::{Content, Event, Feeds, Filter, Kind, Members, Membership, Options, Stamp};
use crate::session::{Base, cost_of};
use crate::time::Moment;

/// A subscription to a public channel without options has none, which saves memory.
#[derive(Debug)]
pub struct View {
    pub filter: Option<Arc<Filter>>,
    /// When the token that allows the channel runs out.
    pub expiry: Moment,
    pub presence: Option<Presence>,
    pub has_deltas: bool,
    pub base: Option<Base>,
}

#[derive(Debug)]
pub struct Presence {
    pub membership: Option<Membership>,
    pub list: List,
    /// The list makes the joins and leaves up to here needless.
    pub listed_at: Stamp,
    /// Whether joins and leaves are shown at all.
    pub is_announced: bool,
}

/// Where a list of the members is on its way to the client.
#[derive(Debug)]
pub enum List {
    NotDue,
    Wanted,
    Asked,
    Due(Members),
}

impl Options for Option<Box<View>> {
    fn cost(&self, content: &Content) -> usize {
        self.as_ref().map_or(0, |view| cost_of(content, view.filter.as_deref(), view.has_deltas))
    }
}

impl View {
    pub fn shows(view: Option<&Self>, feeds: &Feeds, event: &Event) -> bool {
        match event.content.kind {
            Kind::Published | Kind::FromClient => {
                feeds.passes(view.and_then(|view| view.filter.as_deref()), &event.content)
            }
            Kind::MemberAdded | Kind::MemberRemoved => view
                .and_then(|view| view.presence.as_ref())
                .is_some_and(|presence| presence.is_announced && presence.listed_at < event.stamp),
            _ => false,
        }
    }

    /// Returns whether it shows the events from `first` on as every other plain view does.
    pub fn is_plain_from(&self, first: Stamp) -> bool {
        self.filter.is_none()
            && !self.has_deltas
            && self.presence.as_ref().is_none_or(|presence| presence.listed_at < first)
    }

    /// Several channels may have one filter in common, so each counts its share.
    pub fn held_bytes(&self) -> usize {
        self.filter.as_ref().map_or(0, |filter| filter.weight() / Arc::strong_count(filter))
            + self.base.as_ref().map_or(0, Base::held_bytes)
    }
}
