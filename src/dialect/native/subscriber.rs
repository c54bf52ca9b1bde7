//! What polls and streams have in common: a reader, and what it is shown of its channels.

use std::sync::Arc;

use super::identity::{Identity, sender_of};
use super::params::{ChannelOptions, Params, Permitted};
use super::view::{List, Presence, View};
use crate::broker::{
    Answer, App, Cursor, Event, Feeds, Members, Reader, RequestError, Run, Stamp, Start, Token,
    announces_members, is_presence,
};
use crate::session::{Base, Context, Pass, UserWatch};
use crate::time::Moment;

#[derive(Default)]
pub struct Subscriber {
    pub reader: Reader<Option<Box<View>>>,
    /// An anonymous subscriber has none, which saves memory.
    pub identity: Option<Box<Identity>>,
}

impl Subscriber {
    /// A poller that resumes has followed the joins and leaves, and is not sent the list again.
    pub fn subscribe(&mut self, cx: &mut Context, app: &App, params: &Params, always_lists: bool) {
        let cursor = params.cursor.as_ref().map(|text| Cursor::read(text, app, cx.broker));
        self.reader.reserve(params.channels.len());
        for choice in &params.channels {
            self.add(cx, app, choice, params, cursor.as_ref(), always_lists);
        }
        if let Some(id) = &params.client_id {
            self.identity.get_or_insert_default().sender = Some(sender_of(id));
        }
        if let Some(token) = &params.token {
            self.watch_user(cx, app, token, cursor.as_ref());
        }
    }

    /// The first token that names a user decides who the subscriber is.
    pub fn watch_user(
        &mut self,
        cx: &mut Context,
        app: &App,
        token: &Token,
        cursor: Option<&Cursor>,
    ) {
        if self.user().is_none()
            && let Some(user) = UserWatch::open(cx, app, token, cursor)
        {
            self.identity.get_or_insert_default().user = Some(user);
        }
    }

    fn add(
        &mut self,
        cx: &mut Context,
        app: &App,
        Permitted { permit, options }: &Permitted,
        params: &Params,
        cursor: Option<&Cursor>,
        always_lists: bool,
    ) {
        let name = permit.name();
        let no_options = ChannelOptions::default();
        let options = options.as_deref().unwrap_or(&no_options);
        let resumed = match options.cursor.as_deref() {
            None => cursor.map(|cursor| cursor.start(app, name)),
            Some("") => None,
            Some(own) => Some(Cursor::read(own.as_bytes(), app, cx.broker).start(app, name)),
        };
        let start = match resumed {
            None | Some(Start::Now) if options.must_resume => Start::After(Stamp::ZERO, None),
            None => Start::Last(options.last.unwrap_or(params.last)),
            Some(Start::Now) => Start::Last(options.last.unwrap_or(0)),
            Some(start) => start,
        };
        let added = cx.subscribe(&mut self.reader, permit, start, None);

        let presence = is_presence(name).then(|| {
            let has_followed =
                matches!(start, Start::After(at, _) if cx.broker.has_members_since(at));
            let wants_members = always_lists || options.wants_members || !has_followed;
            let membership = cx.join(added, params.member.clone(), wants_members);
            let is_announced = announces_members(app, name);
            Presence { membership, list: List::Asked, listed_at: Stamp::ZERO, is_announced }
        });
        let filter = options.filter.as_ref().or(params.filter.as_ref()).cloned();
        let expiry = params.expiry_of(name, app, cx.now);
        let has_deltas = options.has_deltas.unwrap_or(params.has_deltas);
        if has_deltas || filter.is_some() || presence.is_some() || expiry != Moment::NEVER {
            added.extra = Some(Box::new(View { filter, expiry, presence, has_deltas, base: None }));
        }
    }

    /// A poller is expected back, so its members stay for a moment.
    pub fn unsubscribe(&mut self, cx: &mut Context, index: usize, is_expected_back: bool) {
        let view = self.reader.unsubscribe(cx.broker, index);
        match view.and_then(|view| view.presence?.membership) {
            Some(membership) if is_expected_back => cx.broker.release_member_after_poll(membership),
            Some(membership) => cx.broker.release_member(membership),
            None => {}
        }
    }

    pub fn close(&mut self, cx: &mut Context, is_expected_back: bool) {
        while let Some(last) = self.reader.subscriptions().len().checked_sub(1) {
            self.unsubscribe(cx, last, is_expected_back);
        }
        if let Some(user) = self.user_mut() {
            user.close(cx);
        }
    }

    pub fn user(&self) -> Option<&UserWatch> {
        self.identity.as_ref()?.user.as_ref()
    }

    fn user_mut(&mut self) -> Option<&mut UserWatch> {
        self.identity.as_mut()?.user.as_mut()
    }

    /// Returns when the first of its channels is no longer allowed.
    pub fn expiry(&self) -> Moment {
        self.views().map(|view| view.expiry).min().unwrap_or(Moment::NEVER)
    }

    /// Lets the channels that a new token allows last as long as that does.
    pub fn extend(&mut self, cx: &mut Context, pass: &Pass, token: &Token) {
        let mut guarded = 0;
        let mut extended = 0;
        for subscription in self.reader.subscriptions_mut() {
            if let Some(view) = subscription.extra.as_mut().filter(|it| it.expiry != Moment::NEVER)
            {
                guarded += 1;
                if token.allows(&cx.broker.feeds()[subscription.feed].channel.name) {
                    view.expiry = token.expiry(cx.now);
                    extended += 1;
                }
            }
        }
        match extended {
            0 => {}
            _ if extended == guarded => pass.rest_only_on(cx, token),
            _ => pass.rest_on(cx, token),
        }
    }

    /// Returns whether all that reading needs has arrived. If not, the session is called later.
    pub fn prepare(&mut self, cx: &mut Context) -> bool {
        let mut is_placed = self.reader.prepare(cx.broker, cx.id);
        if let Some(user) = self.user_mut() {
            is_placed &= user.reader.prepare(cx.broker, cx.id);
        }
        is_placed && self.prepare_lists(cx)
    }

    fn prepare_lists(&mut self, cx: &mut Context) -> bool {
        let may_ask = !cx.awaits_answers();
        let mut is_ready = true;
        for subscription in self.reader.subscriptions_mut() {
            let has_gap = subscription.extra.is_some() && subscription.has_gap(cx.broker.feeds());
            let Some(presence) = presence_of(&mut subscription.extra) else { continue };
            let channel = &cx.broker.feeds()[subscription.feed].channel;
            let was_announced = presence.is_announced;
            presence.is_announced = announces_members(&cx.apps[channel.app], &channel.name);
            // A gap may have swallowed joins and leaves, and so has a rule that was reloaded away.
            let is_stale = has_gap || (presence.is_announced && !was_announced);
            if is_stale && matches!(presence.list, List::NotDue) {
                presence.list = List::Wanted;
            }
            let must_ask = may_ask && matches!(presence.list, List::Wanted);
            is_ready &= !matches!(presence.list, List::Wanted | List::Asked);
            if must_ask {
                presence.list = List::Asked;
                cx.rejoin(subscription, true);
            }
        }
        is_ready
    }

    /// Returns the subscriptions that their channels have refused, by index.
    pub fn take_answers(&mut self, answers: &mut [Answer]) -> Vec<(usize, RequestError)> {
        let subscriptions = self.reader.subscriptions_mut().iter_mut().enumerate();
        let asked = subscriptions
            .filter_map(|(index, subscription)| {
                Some((index, presence_of(&mut subscription.extra)?))
            })
            .filter(|(_, presence)| matches!(presence.list, List::Asked));
        let mut refused = Vec::new();
        for ((index, presence), answer) in asked.zip(answers) {
            presence.list = List::NotDue;
            match answer {
                Ok(reply) => {
                    if let Some(members) = reply.take_detail().members {
                        presence.list = List::Due(members);
                        presence.listed_at = reply.stamp;
                    }
                }
                Err(error) => refused.push((index, error.clone())),
            }
        }
        refused
    }

    pub fn take_termination(&mut self, cx: &mut Context) -> bool {
        self.user_mut().is_some_and(|user| user.take_termination(cx))
    }

    /// Takes the member lists that are due, by channel.
    pub fn take_lists(&mut self, feeds: &Feeds) -> Vec<(Arc<str>, Members)> {
        let mut lists = Vec::new();
        for subscription in self.reader.subscriptions_mut() {
            if let Some(presence) = presence_of(&mut subscription.extra)
                && let List::Due(members) = std::mem::replace(&mut presence.list, List::NotDue)
            {
                lists.push((feeds[subscription.feed].channel.name.clone(), members));
            }
        }
        lists
    }

    /// Takes the names of the channels whose `last` has fallen short.
    pub fn take_truncated(&mut self, feeds: &Feeds) -> Vec<Arc<str>> {
        let subscriptions = self.reader.subscriptions_mut().iter_mut();
        subscriptions
            .filter_map(|it| it.take_truncated().then(|| feeds[it.feed].channel.name.clone()))
            .collect()
    }

    /// Returns the name of a channel on which events were missed.
    pub fn take_gap(&mut self, feeds: &Feeds) -> Option<Arc<str>> {
        let index = self.reader.take_gap(feeds)?;
        self.swap_base(index, None);
        Some(self.name_of(feeds, index))
    }

    pub fn name_of(&self, feeds: &Feeds, index: usize) -> Arc<str> {
        feeds[self.reader.subscriptions()[index].feed].channel.name.clone()
    }

    pub fn swap_base(&mut self, index: usize, base: Option<Base>) -> Option<Base> {
        let view = self.reader.subscriptions_mut()[index].extra.as_mut()?;
        std::mem::replace(&mut view.base, base)
    }

    pub fn view(&self, index: usize) -> Option<&View> {
        self.reader.subscriptions()[index].extra.as_deref()
    }

    /// Returns whether it has got to the end of what is hidden.
    pub fn skip_hidden(&mut self, feeds: &Feeds) -> bool {
        let identity = self.identity.as_deref();
        self.reader.skip(feeds, |view, event| {
            is_own(identity, event) || !View::shows(view.as_deref(), feeds, event)
        })
    }

    pub fn held_bytes(&self) -> usize {
        self.views().map(View::held_bytes).sum()
    }

    pub fn shown<'a>(&self, run: &Run<'a>) -> impl Iterator<Item = &'a Event> {
        let view = self.view(run.index);
        let identity = self.identity.as_deref();
        run.events()
            .filter(move |event| !is_own(identity, event) && View::shows(view, run.feeds, event))
    }

    /// Returns whether the channel has other subscribers that are shown the same of `run`.
    pub fn sees_like_others(&self, run: &Run) -> bool {
        let is_sender = self.identity.as_ref().is_some_and(|identity| identity.sender.is_some());
        run.feed.is_shared()
            && self.view(run.index).is_none_or(|view| view.is_plain_from(run.first()))
            && !(is_sender && run.feed.tail.last_exclusion() >= run.first())
    }

    /// Returns whether those that have just this channel also get the same cursors.
    pub fn is_like_others(&self, run: &Run) -> bool {
        self.reader.subscriptions().len() == 1 && self.sees_like_others(run)
    }

    fn views(&self) -> impl Iterator<Item = &View> {
        self.reader.subscriptions().iter().filter_map(|subscription| subscription.extra.as_deref())
    }
}

fn presence_of(view: &mut Option<Box<View>>) -> Option<&mut Presence> {
    view.as_mut()?.presence.as_mut()
}

fn is_own(identity: Option<&Identity>, event: &Event) -> bool {
    event.content.except.is_some_and(|except| identity.and_then(|it| it.sender) == Some(except))
}
