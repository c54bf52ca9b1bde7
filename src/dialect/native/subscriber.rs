//! What polls and streams have in common: a reader, and what it is shown of its channels.

use std::sync::Arc;

use super::params::Params;
use crate::broker::{
    Answer, App, Cursor, Event, Feeds, Filter, Kind, Members, Membership, Reader, Request,
    RequestError, Run, Stamp, Start, is_presence,
};
use crate::session::Context;

pub struct Subscriber {
    pub reader: Reader,
    /// A subscriber without a filter or a presence channel has none, which saves memory.
    view: Option<Box<View>>,
}

#[derive(Default)]
struct View {
    filter: Option<Filter>,
    presences: Vec<Presence>,
}

/// The state of one subscription to a presence channel.
struct Presence {
    /// The subscription's place in the reader.
    index: usize,
    membership: Option<Membership>,
    is_asked: bool,
    /// A list that the client has yet to be given.
    members: Option<Members>,
    /// The list makes the joins and leaves up to here needless.
    listed_at: Stamp,
}

impl Subscriber {
    /// A poller that resumes has followed the joins and leaves, and is not sent the list again.
    pub fn open(cx: &mut Context, app: &App, params: Params, always_lists: bool) -> Self {
        let cursor = params.cursor.as_ref().map(|text| Cursor::read(text, app, cx.broker));
        let mut view = params
            .filter
            .map(|filter| Box::new(View { filter: Some(filter), presences: Vec::new() }));
        let mut reader = Reader::default();
        for (index, name) in params.channels.iter().enumerate() {
            let start = match &cursor {
                Some(cursor) => cursor.start(app, name),
                None => Start::Last(params.last),
            };
            let feed = reader.subscribe(cx.broker, cx.id, app, name, start, ());

            if is_presence(name) {
                let channel = cx.broker.feeds()[feed].channel.clone();
                let member = params.member.clone();
                let membership =
                    member.as_ref().map(|member| cx.broker.hold_member(&channel, member));
                let has_followed =
                    matches!(start, Start::After(at, _) if cx.broker.has_members_since(at));
                cx.ask(Request::Join {
                    channel,
                    member,
                    wants_members: always_lists || !has_followed,
                });
                let presence = Presence {
                    index,
                    membership,
                    is_asked: true,
                    members: None,
                    listed_at: Stamp::ZERO,
                };
                view.get_or_insert_default().presences.push(presence);
            }
        }
        Self { reader, view }
    }

    /// Returns whether all that reading needs has arrived. If not, the session is called later.
    pub fn prepare(&mut self, cx: &mut Context) -> bool {
        let is_placed = self.reader.prepare(cx.broker, cx.id);
        let Some(view) = &mut self.view else { return is_placed };
        if !is_placed || cx.awaits_answers() {
            return false;
        }
        // A gap may have swallowed joins and leaves.
        for presence in view.presences.iter_mut().filter(|presence| presence.members.is_none()) {
            let subscription = &self.reader.subscriptions()[presence.index];
            if subscription.has_gap(cx.broker.feeds()) {
                let channel = cx.broker.feeds()[subscription.feed].channel.clone();
                cx.ask(Request::Join { channel, member: None, wants_members: true });
                presence.is_asked = true;
            }
        }
        !cx.awaits_answers()
    }

    pub fn take_answers(&mut self, answers: &mut [Answer]) -> Result<(), RequestError> {
        let presences = self.view.iter_mut().flat_map(|view| &mut view.presences);
        for (presence, answer) in presences.filter(|presence| presence.is_asked).zip(answers) {
            let reply = answer.as_mut().map_err(|error| error.clone())?;
            presence.is_asked = false;
            if let Some(members) = reply.take_detail().members {
                presence.members = Some(members);
                presence.listed_at = reply.stamp;
            }
        }
        Ok(())
    }

    /// Takes the member lists that are due, by channel.
    pub fn take_lists(&mut self, feeds: &Feeds) -> Vec<(Arc<str>, Members)> {
        let presences = self.view.iter_mut().flat_map(|view| &mut view.presences);
        let name =
            |index: usize| feeds[self.reader.subscriptions()[index].feed].channel.name.clone();
        presences
            .filter_map(|presence| Some((name(presence.index), presence.members.take()?)))
            .collect()
    }

    /// Returns the name of a channel on which events were missed.
    pub fn take_gap(&mut self, feeds: &Feeds) -> Option<Arc<str>> {
        let index = self.reader.take_gap(feeds)?;
        Some(feeds[self.reader.subscriptions()[index].feed].channel.name.clone())
    }

    /// Returns whether it has got to the end of what is hidden.
    pub fn skip_hidden(&mut self, feeds: &Feeds) -> bool {
        self.reader.skip(feeds, |index, event| !shows(self.view.as_deref(), feeds, index, event))
    }

    pub fn held_bytes(&self) -> usize {
        self.view.as_ref().and_then(|view| view.filter.as_ref()).map_or(0, Filter::weight)
    }

    pub fn shown<'a>(&self, run: &Run<'a>) -> impl Iterator<Item = &'a Event> {
        run.events().filter(|event| shows(self.view.as_deref(), run.feeds, run.index, event))
    }

    /// Returns whether every subscriber of just this channel gets the same bytes for `run`.
    pub fn is_like_others(&self, run: &Run) -> bool {
        let is_plain = |view: &View| {
            view.filter.is_none()
                && view.presences.iter().all(|presence| presence.listed_at < run.first())
        };
        self.reader.subscriptions().len() == 1 && self.view.as_deref().is_none_or(is_plain)
    }

    /// A poller is expected back, so its members stay for a moment.
    pub fn close(&mut self, cx: &mut Context, is_poll: bool) {
        self.reader.close(cx.broker);
        let presences = self.view.take().into_iter().flat_map(|view| view.presences);
        for membership in presences.filter_map(|presence| presence.membership) {
            if is_poll {
                cx.broker.release_member_after_poll(membership);
            } else {
                cx.broker.release_member(membership);
            }
        }
    }
}

fn shows(view: Option<&View>, feeds: &Feeds, index: usize, event: &Event) -> bool {
    match event.content.kind {
        Kind::Published | Kind::FromClient => {
            feeds.passes(view.and_then(|view| view.filter.as_ref()), &event.content)
        }
        Kind::MemberAdded | Kind::MemberRemoved => view.is_some_and(|view| {
            view.presences
                .iter()
                .any(|presence| presence.index == index && presence.listed_at < event.stamp)
        }),
        _ => false,
    }
}
