//! Signing in, watchlists and termination.
//!
//! A user's connections are the members of an internal channel, and a watcher is a subscriber of
//! it. All three therefore work wherever presence does.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::json;
use serde_json::value::RawValue;

use super::client::Client;
use super::protocol::{CloseReason, NOT_AUTHORIZED, WATCHLIST_TOO_LONG, Writer};
use super::state::{Awaiting, Role};
use crate::broker::{Answer, Feeds, Kind, Member, Run};
use crate::session::{Context, Flow, Pass};

const MAX_WATCHED: usize = 100;

pub struct User {
    pub member: Member,
    /// The number of subscriptions that signing in has added.
    pub channel_count: usize,
}

#[derive(Deserialize)]
pub struct SignIn {
    auth: String,
    user_data: String,
    #[serde(skip)]
    watched: Vec<Arc<str>>,
    #[serde(skip)]
    is_watchlist_cut: bool,
}

#[derive(Deserialize)]
struct UserData<'a> {
    #[serde(borrow)]
    id: &'a RawValue,
    user_info: Option<&'a RawValue>,
    watchlist: Option<Vec<&'a RawValue>>,
}

impl Client {
    pub(super) fn sign_in(&mut self, cx: &mut Context, request: SignIn) {
        if let Err(cause) = self.try_sign_in(cx, request) {
            self.writer(cx).error(Some(NOT_AUTHORIZED), &cause);
        }
    }

    fn try_sign_in(&mut self, cx: &mut Context, mut request: SignIn) -> Result<(), String> {
        let pass = Pass::for_message(cx).map_err(|failure| failure.cause)?;
        let signed_in = pass.sign_in(cx, self.socket_id, &request.auth, &request.user_data);
        let signed_in = signed_in.ok_or("Invalid signature for this socket and user")?;
        let data: UserData = serde_json::from_str(&request.user_data)
            .map_err(|error| format!("`user_data`: {error}"))?;
        let member = Member::new(data.id, data.user_info).map_err(|error| error.to_string())?;
        match &self.extras.user {
            Some(user) if user.member.id != member.id => {
                return Err("already signed in as another user".to_owned());
            }
            Some(_) => {
                self.writer(cx).signed_in(&request.user_data);
                return Ok(());
            }
            None => {}
        }
        let watchlist = data.watchlist.unwrap_or_default();
        for id in watchlist.iter().take(MAX_WATCHED) {
            let id = Member::read_id(id).map_err(|error| format!("`watchlist`: {error}"))?;
            if !request.watched.contains(&id) {
                request.watched.push(id);
            }
        }
        request.is_watchlist_cut = watchlist.len() > MAX_WATCHED;

        let presence = Member { id: member.id.clone(), info: "null".into() };
        self.join(
            cx,
            &signed_in.permit(&member.id),
            Role::SignedInUser.into_state(),
            Some(presence),
        );
        for id in &request.watched {
            self.join(cx, &signed_in.permit(id), Role::Watcher.into_state(), None);
        }
        let extras = self.extras.to_mut();
        extras.user = Some(Box::new(User { member, channel_count: 1 + request.watched.len() }));
        extras.sign_in = Some(Box::new(request));
        self.awaiting = Awaiting::SignIn;
        self.note_authorized();
        Ok(())
    }

    pub(super) fn confirm_sign_in(
        &mut self,
        cx: &mut Context,
        request: &SignIn,
        answers: &mut [Answer],
    ) -> Flow {
        let first = self.reader.subscriptions().len() - answers.len();
        let mut is_online = Vec::new();
        for (index, answer) in (first..).zip(answers) {
            let Ok(reply) = answer else { return self.close(cx, CloseReason::OverCapacity) };
            self.reader.confirm(index, reply);
            is_online.push(reply.take_detail().members.is_some_and(|members| !members.is_empty()));
        }
        let mut writer = self.writer(cx);
        writer.signed_in(&request.user_data);
        if request.is_watchlist_cut {
            writer.error(
                Some(WATCHLIST_TOO_LONG),
                &format!("only the first {MAX_WATCHED} users are watched"),
            );
        }
        // The first answer is about the user's own channel.
        let is_watched_online = is_online.into_iter().skip(1);
        put_states(&mut writer, request.watched.iter().map(|id| &**id).zip(is_watched_online));
        Flow::Continue
    }

    /// Looks ahead of what has been read, since a client that stalls must not outlive its user.
    pub(super) fn is_terminated(&self, feeds: &Feeds) -> bool {
        if self.extras.user.is_none() {
            return false;
        }
        let mut subscriptions = self.reader.subscriptions().iter();
        let own = subscriptions.find(|it| it.extra.role == Role::SignedInUser);
        own.and_then(|own| Some(feeds[own.feed].tail.events_after(own.position()?)))
            .is_some_and(|mut unread| unread.any(|event| event.content.kind == Kind::Terminate))
    }
}

pub fn put_changes(writer: &mut Writer, run: &Run) {
    for content in run.events().map(|event| &event.content) {
        if matches!(content.kind, Kind::MemberAdded | Kind::MemberRemoved) {
            put_states(writer, [(content.name(), content.kind == Kind::MemberAdded)].into_iter());
        }
    }
}

fn put_states<'a>(writer: &mut Writer, states: impl Iterator<Item = (&'a str, bool)> + Clone) {
    let group = |(name, is_online)| {
        let ids: Vec<_> =
            states.clone().filter(|&(_, state)| state == is_online).map(|(id, _)| id).collect();
        (!ids.is_empty()).then(|| json!({"name": name, "user_ids": ids}))
    };
    let events: Vec<_> =
        [("online", true), ("offline", false)].into_iter().filter_map(group).collect();
    if !events.is_empty() {
        writer.internal("watchlist_events", None, json!({"events": events}).to_string().as_bytes());
    }
}
