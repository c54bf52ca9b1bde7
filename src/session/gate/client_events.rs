//! The rules for what one subscriber sends to the others, in every dialect.

use std::sync::Arc;

use super::admission::check_origin;
use super::admission_error::AdmissionError;
use super::caller::PublishPermit;
use super::pass::Pass;
use super::tokens::check_grant;
use crate::broker::{
    App, Bucket, Channel, Content, Draft, Hook, Kind, Reader, Request, SubscriberId, Token,
    allows_client_events, is_presence,
};
use crate::config::Rate;
use crate::session::content::content_within;
use crate::session::context::Context;
use crate::session::failure::Failure;
use crate::session::socket_id::SocketId;
use crate::wire::http;

/// The prefix keeps a client's event from passing for one of the backend's.
pub const CLIENT_EVENT_PREFIX: &str = "client-";
/// It holds where an app has no `rates.client_events`. A large event counts as several, so that a
/// burst fits into the backlog that each peer may have.
const USUAL_RATE: Rate = Rate::new(10_000, 10);
const BYTES_PER_TOKEN: usize = 256;

/// A client that sends an event in a request of its own.
pub struct Sender<'a>(&'a App);

/// The right to send a client event to one channel.
pub struct SendPermit<'a> {
    app: &'a App,
    channel: &'a str,
}

pub struct ClientEvent<'a> {
    pub name: &'a str,
    pub data: &'a str,
    /// It does not get its own event.
    pub sender: SubscriberId,
    /// Who the sender is in a presence channel.
    pub user: Option<Arc<str>>,
}

/// A client event that its channel's owner has yet to confirm.
pub struct SentEvent {
    pub channel: Channel,
    content: Arc<Content>,
    sender: SubscriberId,
}

pub fn check_client_channel(app: &App, channel: &str) -> Result<(), Failure> {
    if !allows_client_events(app, channel) {
        return Err(Failure::new(403, "this app does not have `client_events` on"));
    }
    if !channel.starts_with("private-") && !is_presence(channel) {
        return Err(Failure::new(403, "`channel` must be a private or a presence channel"));
    }
    Ok(())
}

impl<'a> Sender<'a> {
    pub fn for_request(request: &http::Request, app: &'a App) -> Result<Self, AdmissionError> {
        check_origin(request, app)?;
        if app.settings.enabled { Ok(Self(app)) } else { Err(AdmissionError::Disabled) }
    }

    pub fn permit(
        &self,
        cx: &Context,
        channel: &'a str,
        token: &Token,
    ) -> Result<SendPermit<'a>, Failure> {
        check_client_channel(self.0, channel)?;
        check_grant(cx, Some(token), self.0, channel)?;
        Ok(SendPermit { app: self.0, channel })
    }
}

impl<'a> Pass<'a> {
    /// A subscription is the right to send to its channel. This also returns its index.
    pub fn permit_sending<T>(
        &self,
        cx: &Context,
        reader: &Reader<T>,
        channel: &'a str,
    ) -> Result<(SendPermit<'a>, usize), Failure> {
        check_client_channel(self.app, channel)?;
        let index = reader.find(cx.broker.feeds(), channel);
        let index = index.ok_or_else(|| Failure::new(403, "subscribe to the channel first"))?;
        Ok((SendPermit { app: self.app, channel }, index))
    }

    /// For a mount whose clients publish as a backend does. `bucket` is the connection's.
    pub fn permit_publishing(
        &self,
        cx: &Context,
        bucket: &Bucket,
        text: &str,
        channels: usize,
    ) -> Result<PublishPermit, Failure> {
        let app = self.app;
        let limit = app.client_data_limit;
        if text.len() > limit {
            let cause = format!("The message is larger than {limit} bytes.");
            return Err(Failure::new(413, cause));
        }
        charge(cx, app, bucket, text, channels)?;
        let take = |rate| app.usage.events.take(rate, channels, cx.now.moment);
        match app.settings.rates.events.map(take) {
            Some(allowance) if allowance.is_refusal() => Err(Failure::over_rate(allowance)),
            _ => Ok(PublishPermit { app: app.id }),
        }
    }
}

impl SendPermit<'_> {
    /// `bucket` is the connection's, or else the user's.
    pub fn send(
        self,
        cx: &mut Context,
        event: ClientEvent,
        bucket: &Bucket,
    ) -> Result<SentEvent, Failure> {
        if !event.name.starts_with(CLIENT_EVENT_PREFIX) {
            let cause = format!("the name of a client event begins with `{CLIENT_EVENT_PREFIX}`");
            return Err(Failure::bad_request(cause));
        }
        let mut content = content_within(event.name, event.data, self.app.client_data_limit)?;
        charge(cx, self.app, bucket, event.data, 1)?;
        content.kind = Kind::FromClient;
        content.except = Some(event.sender);
        if let Some(user) = event.user {
            content.extras_mut().user_id = Some(user);
        }
        let content = Arc::new(content);
        let draft = Draft::new(self.app, self.channel, content.clone());
        let sent = SentEvent { channel: draft.channel.clone(), content, sender: event.sender };
        cx.ask(Request::Publish(draft));
        Ok(sent)
    }
}

fn charge(
    cx: &Context,
    app: &App,
    bucket: &Bucket,
    data: &str,
    events: usize,
) -> Result<(), Failure> {
    let (rate, tokens) = match app.settings.rates.client_events {
        Some(rate) => (rate, events),
        None => (USUAL_RATE, events * data.len().div_ceil(BYTES_PER_TOKEN)),
    };
    if bucket.take(rate, tokens, cx.now.moment).is_refusal() {
        return Err(Failure::new(429, "over the rate limit"));
    }
    Ok(())
}

impl SentEvent {
    pub fn raise_webhook(&self, app: &App) {
        let sender = SocketId(self.sender).to_string();
        app.hooks
            .raise(&self.channel, &Hook::ClientEvent { content: self.content.clone(), sender });
    }
}
