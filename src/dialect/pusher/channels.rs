//! Subscribing and unsubscribing.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::client::Client;
use super::deltas;
use super::protocol::unquoted;
use super::resume::{Position, ResumeChannel};
use super::state::{Awaiting, ChannelState, Role};
use crate::broker::{
    Answer, App, Channel, Member, MemberError, Retained, cache_ttl, check_name, is_presence,
    needs_authorization,
};
use crate::session::signature::check_signable_name;
use crate::session::{Context, Failure, Pace, Pass, Proof, read_filter};

const DEFAULT_MAX_CHANNELS: usize = 1000;
// soketi gives these statuses when a limit is reached.
const CHANNEL_FULL: u16 = 4100;
const MEMBER_TOO_LARGE: u16 = 4301;

#[derive(Deserialize)]
pub struct Subscribe {
    channel: String,
    auth: Option<String>,
    channel_data: Option<Box<RawValue>>,
    #[serde(alias = "tags_filter")]
    filter: Option<Box<RawValue>>,
    delta: Option<Box<RawValue>>,
    parkd_resume: Option<ResumeChannel>,
}

#[derive(Deserialize)]
struct ChannelData<'a> {
    #[serde(borrow)]
    user_id: &'a RawValue,
    user_info: Option<&'a RawValue>,
}

pub fn channel_limit(app: &App) -> usize {
    app.settings.quotas.channels.map_or(DEFAULT_MAX_CHANNELS, |quota| quota.0)
}

impl Client {
    pub(super) fn subscribe(&mut self, cx: &mut Context, request: &Subscribe) {
        if let Err(failure) = self.try_subscribe(cx, request) {
            self.writer(cx).subscription_error(&request.channel, failure.status, &failure.cause);
        }
    }

    pub(super) fn unsubscribe(&mut self, cx: &mut Context, request: &Subscribe) {
        if let Some(index) = self.find(cx, &request.channel) {
            self.leave(cx, index);
        }
        let app = &cx.apps[self.app];
        if let Some(resumption) = self.resumption_mut() {
            resumption.forget(Channel::digest_of(app, &request.channel));
        }
    }

    /// Lets the channel's next event go whole.
    pub(super) fn forget_base(&mut self, cx: &Context, request: &Subscribe) {
        if let Some(index) = self.find(cx, &request.channel)
            && let Some(options) = self.reader.subscriptions_mut()[index].extra.existing_mut()
        {
            options.base = None;
        }
    }

    pub(super) fn find(&self, cx: &Context, name: &str) -> Option<usize> {
        let index = self.reader.find(cx.broker.feeds(), name);
        index.filter(|&index| self.reader.subscriptions()[index].extra.role == Role::Subscriber)
    }

    pub(super) fn confirm_subscription(
        &mut self,
        cx: &mut Context,
        index: usize,
        answer: &mut Answer,
    ) {
        let subscription = &self.reader.subscriptions()[index];
        let name = cx.broker.feeds()[subscription.feed].channel.name.clone();
        let is_new = subscription.awaits_answer();
        let reply = match answer {
            Ok(reply) => reply,
            Err(error) => {
                self.leave(cx, index);
                return self.writer(cx).subscription_error(&name, CHANNEL_FULL, &error.to_string());
            }
        };
        self.reader.confirm(index, reply);
        let detail = reply.take_detail();
        if detail.members.is_some() && (self.resumption().is_some() || self.pace != Pace::Live) {
            let state = &mut self.reader.subscriptions_mut()[index].extra;
            state.to_mut().listed_at = reply.stamp;
        }
        if !is_new || self.begin_replay(cx, index) {
            return self.writer(cx).subscribed(&name, detail.members.as_deref());
        }

        let is_cache = cache_ttl(&cx.apps[self.app], &name).is_some();
        let filter = self.reader.subscriptions()[index].extra.filter.as_ref();
        let passes =
            |retained: &Retained| filter.is_none_or(|it| it.passes(&retained.event.content));
        let cached = detail.retained.filter(|retained| is_cache && passes(retained));
        // A cursor from before the cached event would also open what lies between it and now.
        let position =
            if cached.is_some() { Position::Pending } else { Position::Now(reply.stamp) };
        self.tell_position(cx, index, position);
        self.writer(cx).subscribed(&name, detail.members.as_deref());
        if let Some(cached) = cached {
            self.tell_position(cx, index, Position::Next(&[reply.stamp]));
            self.writer(cx).event(&name, &cached.event.content);
        } else if is_cache {
            self.writer(cx).system("cache_miss", Some(&name), "{}");
        }
    }

    fn try_subscribe(&mut self, cx: &mut Context, request: &Subscribe) -> Result<(), Failure> {
        let pass = Pass::for_message(cx)?;
        let app = pass.app;
        let name = &*request.channel;
        check_name(name).map_err(Failure::bad_request)?;
        check_signable_name(name).map_err(Failure::bad_request)?;
        let data = request.channel_data.as_ref().map(|json| unquoted(json.get()));
        let data = data.transpose().map_err(Failure::bad_request)?.filter(|text| !text.is_empty());
        let proof = Proof::Signature {
            socket: self.socket_id,
            auth: request.auth.as_deref().unwrap_or_default(),
            data: data.as_deref(),
            user: self.extras.user.as_ref().map(|user| &*user.member.id),
        };
        let permit = pass.permit(cx, name.into(), proof)?;
        if needs_authorization(app, name) {
            self.note_authorized();
        }
        let member = if is_presence(name) { Some(self.member(data.as_deref())?) } else { None };
        let filter = request.filter.as_ref().map(|json| read_filter(json.get(), cx.effort));
        let filter = filter.transpose().map_err(Failure::bad_request)?;

        let has_deltas = request.delta.as_deref().map(deltas::is_enabled);
        if has_deltas.is_some() {
            self.extras.to_mut().may_have_bases = true;
        }

        if let Some(index) = self.find(cx, name) {
            self.set_filter(index, filter);
            let state = &mut self.reader.subscriptions_mut()[index].extra;
            let options = state.to_mut();
            options.has_deltas = has_deltas;
            options.base = None;
            cx.rejoin(&self.reader.subscriptions()[index], member.is_some());
            self.awaiting = Awaiting::Subscription(index as u32);
            return Ok(());
        }
        let limit = channel_limit(app);
        let subscriptions = self.reader.subscriptions();
        let held_for_user = self.extras.user.as_ref().map_or(0, |user| user.channel_count);
        if subscriptions.len() - held_for_user >= limit {
            let cause = format!("a connection may have at most {limit} channels");
            return Err(Failure::new(429, cause));
        }
        self.awaiting = Awaiting::Subscription(subscriptions.len() as u32);
        let mut state = ChannelState::default();
        if filter.is_some() || has_deltas.is_some() {
            let options = state.to_mut();
            options.filter = filter;
            options.has_deltas = has_deltas;
        }
        if let Some(resume) = &request.parkd_resume {
            self.resume_channel(cx, name, resume);
        }
        self.join(cx, &permit, state, member);
        Ok(())
    }

    fn member(&self, channel_data: Option<&str>) -> Result<Member, Failure> {
        let Some(json) = channel_data else {
            let user = self
                .extras
                .user
                .as_ref()
                .ok_or_else(|| Failure::bad_request("give `channel_data`, or sign in first"))?;
            return Ok(user.member.clone());
        };
        let data: ChannelData = serde_json::from_str(json)
            .map_err(|error| Failure::bad_request(format!("`channel_data`: {error}")))?;
        Member::new(data.user_id, data.user_info).map_err(|error| match error {
            MemberError::Id => Failure::bad_request(error),
            MemberError::Info => Failure::new(MEMBER_TOO_LARGE, error),
        })
    }
}
