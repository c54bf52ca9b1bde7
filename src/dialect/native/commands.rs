//! What a client may ask over its WebSocket. Each command gets one reply, in order.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::body::{self, Body, Entry, Filters};
use super::params::{Choice, Params, check_room};
use super::publish::Publication;
use super::subscriber::Subscriber;
use crate::broker::{Answer, App, Bucket, RequestError, Token};
use crate::session::{ClientEvent, Context, Failure, Pass, SentEvent, excerpt, verify_token};
use crate::wire::Put;

const MAX_ID_BYTES: usize = 64;
/// Replies wait while a channel is being opened. This bounds them, and the channels that they name.
const MAX_WAITING: usize = 2048;
/// About what a waiting reply, or a channel in one, takes up.
const WAITING_BYTES: usize = 256;

/// A stream has this once it has a token or has sent a command.
#[derive(Default)]
pub struct Commands {
    /// The latest token, which later commands need not repeat.
    token: Option<Token>,
    replies: Vec<Reply>,
    waiting: usize,
    client_events: Bucket,
    sent: Option<SentEvent>,
}

#[derive(Deserialize)]
pub struct Command {
    command: String,
    id: Option<Box<RawValue>>,
}

#[derive(Default, Serialize)]
pub struct Reply {
    /// The command's `id`. It has a name of its own, since `id` belongs to events.
    #[serde(skip_serializing_if = "Option::is_none")]
    to: Option<Box<RawValue>>,
    ok: bool,
    #[serde(flatten)]
    failure: Option<Cause>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    refused: Vec<Refusal>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    truncated: Vec<Arc<str>>,
    /// The seconds until the connection needs a new token.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub expires_in: Option<f64>,
    #[serde(skip)]
    added: Vec<Arc<str>>,
}

#[derive(Serialize)]
struct Cause {
    code: u16,
    error: String,
}

#[derive(Serialize)]
struct Refusal {
    channel: String,
    #[serde(flatten)]
    cause: Cause,
}

impl From<Failure> for Cause {
    fn from(failure: Failure) -> Self {
        Self { code: failure.status, error: failure.cause }
    }
}

impl Reply {
    /// Writes its fields into an object that is already open.
    pub fn put_fields(&self, out: &mut Vec<u8>) {
        let object = serde_json::to_vec(self).expect("a reply is plain data");
        out.put(",").put(&object[1..object.len() - 1]);
    }

    fn fail(&mut self, failure: Failure) {
        self.ok = false;
        self.failure = Some(failure.into());
    }
}

impl Command {
    /// Any other text is ignored, since clients send their own keep-alives.
    pub fn recognize(text: &str) -> Option<Self> {
        text.trim_start().starts_with('{').then(|| serde_json::from_str(text).ok())?
    }
}

impl Commands {
    pub fn with_token(token: Token) -> Self {
        Self { token: Some(token), ..Self::default() }
    }

    pub fn is_overloaded(&self) -> bool {
        self.waiting > MAX_WAITING
    }

    pub fn held_bytes(&self) -> usize {
        self.waiting * WAITING_BYTES + self.token.as_ref().map_or(0, Token::weight)
    }

    pub fn run(
        &mut self,
        cx: &mut Context,
        pass: &Pass,
        subscriber: &mut Subscriber,
        command: Command,
        text: &str,
    ) {
        let mut reply = Reply { to: command.id, ok: true, ..Reply::default() };
        let outcome = match &*command.command {
            _ if reply.to.take_if(|id| id.get().len() > MAX_ID_BYTES).is_some() => {
                Err(Failure::bad_request(format_args!("`id` is longer than {MAX_ID_BYTES} bytes")))
            }
            "subscribe" => self.subscribe(cx, pass, subscriber, text, &mut reply),
            "unsubscribe" => unsubscribe(cx, subscriber, text),
            "token" => self.renew(cx, pass, subscriber, text),
            "publish" => self.publish(cx, pass, subscriber, text),
            other => Err(Failure::bad_request(format_args!(
                "`command` takes subscribe, unsubscribe, token and publish, not `{}`",
                excerpt(other)
            ))),
        };
        if let Err(failure) = outcome {
            reply.fail(failure);
        }
        self.waiting += 1 + reply.added.len() + reply.refused.len();
        self.replies.push(reply);
    }

    /// Returns whether the answers were to a publish, and so have been dealt with.
    pub fn confirm_publish(&mut self, app: &App, answers: &[Answer]) -> bool {
        let Some(sent) = self.sent.take() else { return false };
        match (answers, self.replies.last_mut()) {
            ([Err(error)], Some(reply)) => reply.fail(error.clone().into()),
            _ => sent.raise_webhook(app),
        }
        true
    }

    /// Returns false if no command waits for this channel.
    pub fn refuse(&mut self, channel: &Arc<str>, error: RequestError) -> bool {
        let reply = self.replies.last_mut().filter(|reply| reply.added.contains(channel));
        let Some(reply) = reply else { return false };
        let cause = Failure::from(error).into();
        reply.refused.push(Refusal { channel: channel.to_string(), cause });
        true
    }

    /// Takes the replies that are complete, given that every subscription has its position.
    pub fn take_replies(&mut self, cx: &Context, subscriber: &mut Subscriber) -> Vec<Reply> {
        let complete = self.replies.len() - usize::from(self.sent.is_some());
        if complete == 0 {
            return Vec::new();
        }
        let rest = self.replies.split_off(complete);
        let mut replies = std::mem::replace(&mut self.replies, rest);
        self.waiting = self.replies.len();
        for name in subscriber.take_truncated(cx.broker.feeds()) {
            if let Some(reply) = replies.iter_mut().rfind(|reply| reply.added.contains(&name)) {
                reply.truncated.push(name);
            }
        }
        replies
    }

    fn subscribe(
        &mut self,
        cx: &mut Context,
        pass: &Pass,
        subscriber: &mut Subscriber,
        text: &str,
        reply: &mut Reply,
    ) -> Result<(), Failure> {
        let mut body: Body = body::parse(text, cx.effort)?;
        let entries = body.entries()?;
        if entries.is_empty() {
            return Err(Failure::bad_request("name at least one channel in `channels`"));
        }
        let token = body.auth_token.take().filter(|text| !text.is_empty());
        let mut filters = Filters::new();
        let mut params = Params::default();
        params.take_body(body, &mut filters, cx.effort)?;
        if token.is_some() {
            self.adopt(cx, pass, subscriber, token.as_deref())?;
        }
        params.token = self.token.take();
        for entry in entries {
            let channel = entry.name.chars().take(WAITING_BYTES).collect();
            if let Err(failure) = choose(cx, pass, subscriber, entry, &mut params, &mut filters) {
                reply.refused.push(Refusal { channel, cause: failure.into() });
            }
        }
        subscriber.subscribe(cx, pass.app, &params, true);
        reply.added = params.channels.iter().map(|added| added.permit.name().into()).collect();
        self.token = params.token;
        Ok(())
    }

    fn renew(
        &mut self,
        cx: &mut Context,
        pass: &Pass,
        subscriber: &mut Subscriber,
        text: &str,
    ) -> Result<(), Failure> {
        let body: Body = body::parse(text, cx.effort)?;
        self.adopt(cx, pass, subscriber, body.auth_token.as_deref())
    }

    fn adopt(
        &mut self,
        cx: &mut Context,
        pass: &Pass,
        subscriber: &mut Subscriber,
        text: Option<&str>,
    ) -> Result<(), Failure> {
        let token = verify_token(cx, text, pass.app)?;
        if subscriber.user().is_some_and(|known| Some(&known.user) != token.user().as_ref()) {
            return Err(Failure::new(403, "the token's `sub` is not this connection's user"));
        }
        subscriber.watch_user(cx, pass.app, &token, None);
        subscriber.extend(cx, pass, &token);
        self.token = Some(token);
        Ok(())
    }

    fn publish(
        &mut self,
        cx: &mut Context,
        pass: &Pass,
        subscriber: &mut Subscriber,
        text: &str,
    ) -> Result<(), Failure> {
        let publication: Publication = body::parse(text, cx.effort)?;
        let (permit, index) = pass.permit_sending(cx, &subscriber.reader, &publication.channel)?;
        let presence = subscriber.view(index).and_then(|view| view.presence.as_ref());
        let user = presence.and_then(|it| it.membership.as_ref()).map(|it| it.user.clone());
        let identity = subscriber.identity.get_or_insert_default();
        let event = ClientEvent {
            name: &publication.event,
            data: publication.data(),
            sender: *identity.sender.get_or_insert_with(|| cx.broker.new_subscriber_id()),
            user,
        };
        self.sent = Some(permit.send(cx, event, &self.client_events)?);
        Ok(())
    }
}

/// Adds a channel to `params`, unless the subscriber has it already.
fn choose<'a>(
    cx: &mut Context,
    pass: &Pass<'a>,
    subscriber: &Subscriber,
    entry: Entry,
    params: &mut Params<'a>,
    filters: &mut Filters,
) -> Result<(), Failure> {
    let choice = Choice::read(entry, filters, cx.effort)?;
    if subscriber.reader.find(cx.broker.feeds(), &choice.name).is_some()
        || params.channels.iter().any(|chosen| chosen.permit.name() == choice.name)
    {
        return Ok(());
    }
    check_room(subscriber.reader.subscriptions().len() + params.channels.len(), pass.app)?;
    params.admit(cx, pass, choice)
}

fn unsubscribe(cx: &mut Context, subscriber: &mut Subscriber, text: &str) -> Result<(), Failure> {
    for entry in body::parse::<Body>(text, cx.effort)?.entries()? {
        if let Some(index) = subscriber.reader.find(cx.broker.feeds(), &entry.name) {
            subscriber.unsubscribe(cx, index, false);
        }
    }
    Ok(())
}
