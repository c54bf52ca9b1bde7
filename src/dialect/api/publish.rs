//! `POST /apps/{id}/events`.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use super::auth::{Credential, authenticate};
use super::body::{Fields, Text};
use crate::broker::{
    self, Answer, App, Channel, Content, Draft, SocketId, check_event_name, check_name,
};
use crate::config::Settings;
use crate::dialect::context::Context;
use crate::dialect::failure::{Failure, respond};
use crate::dialect::router::Handled;
use crate::dialect::session::Outcome;
use crate::wire::http::Request;
use crate::wire::json::PutJson;
use crate::wire::{Put, text};

const MAX_CHANNELS: usize = 100;
const MAX_TAGS: usize = 32;
const MAX_TAG_BYTES: usize = 256;
const MAX_IDEMPOTENCY_KEY_BYTES: usize = 256;

type Drafts = SmallVec<[Draft; 1]>;

/// The shape of the reply.
enum Receipt {
    Pusher,
    Id,
    IdsByChannel(Vec<Arc<str>>),
}

pub fn publish(cx: &mut Context, request: &Request, app: &App) -> Handled {
    let credential = authenticate(request, app, cx.now)?;
    let json = text::decode(request.body)
        .map_err(|error| Failure::bad_request(format_args!("cannot read the body: {error}")))?;
    let fields = cx.scratch.parser.parse(&json).map_err(Failure::bad_request)?;
    let drafts = drafts(&fields, app, &cx.shared.settings)?;
    let receipt = match credential {
        Credential::PusherSignature => Receipt::Pusher,
        Credential::Secret if fields.channels.is_none() => Receipt::Id,
        Credential::Secret => {
            Receipt::IdsByChannel(drafts.iter().map(|draft| draft.channel.name.clone()).collect())
        }
    };
    for draft in drafts {
        cx.ask(broker::Request::Publish(draft));
    }
    Ok(Outcome::after_answers(move |cx, answers| match receipt.body(answers) {
        Ok(body) => respond(cx, 200).json(body),
        Err(failure) => failure.respond(cx),
    }))
}

impl Receipt {
    fn body(&self, answers: &[Answer]) -> Result<Vec<u8>, Failure> {
        if let Some(&refusal) = answers.iter().find_map(|answer| answer.as_ref().err()) {
            return Err(refusal.into());
        }
        let mut ids = answers.iter().flatten().map(|reply| reply.stamp.0);
        let mut body = Vec::with_capacity(64);
        match self {
            Self::Pusher => body.put("{}"),
            Self::Id => {
                body.put(r#"{"ok":true,"id":""#).put_number(ids.next().unwrap_or(0)).put("\"}")
            }
            Self::IdsByChannel(channels) => {
                body.put(r#"{"ok":true,"ids":{"#);
                for (channel, id) in channels.iter().zip(ids) {
                    body.put_comma().put_string(channel).put(":\"").put_number(id).put("\"");
                }
                body.put("}}")
            }
        };
        Ok(body)
    }
}

/// Checks everything before anything is published, so that a refusal leaves no trace.
fn drafts(fields: &Fields, app: &App, settings: &Settings) -> Result<Drafts, Failure> {
    let names = channel_names(fields)?;
    let name = fields.event.as_deref().or(fields.name.as_deref());
    let name = name.ok_or_else(|| Failure::bad_request("`event` is missing"))?;
    let data = fields.data.ok_or_else(|| Failure::bad_request("`data` is missing"))?;
    let mut content = content_of(name, data, settings)?;
    content.except = excepted(fields)?;
    content.tags = tags(fields)?;
    let content = Arc::new(content);

    let key = fields.idempotency_key.as_deref();
    if key.is_some_and(|key| !(1..=MAX_IDEMPOTENCY_KEY_BYTES).contains(&key.len())) {
        return Err(Failure::bad_request(format_args!(
            "`idempotency_key` must be 1 to {MAX_IDEMPOTENCY_KEY_BYTES} bytes long"
        )));
    }
    let mut drafts = Drafts::new();
    for (index, name) in names.iter().enumerate() {
        check_name(name).map_err(Failure::bad_request)?;
        if !names[..index].contains(name) {
            let idempotency = key.map(|key| idempotency_digest(app, name, key));
            drafts.push(Draft {
                channel: Channel::new(app, name),
                content: content.clone(),
                idempotency,
            });
        }
    }
    Ok(drafts)
}

/// `data` must be valid JSON.
pub fn content_of(name: &str, data: &str, settings: &Settings) -> Result<Content, Failure> {
    check_event_name(name).map_err(Failure::bad_request)?;
    let limit = settings.limits.data.0;
    // A string counts without its quotes and escapes, as it does at Pusher.
    let is_small_string =
        || serde_json::from_str::<String>(data).is_ok_and(|text| text.len() <= limit);
    if data.len() > limit && !is_small_string() {
        return Err(Failure::new(413, format_args!("`data` is larger than {limit} bytes")));
    }
    Ok(Content::new(name, data))
}

fn channel_names<'a, 'b>(fields: &'a Fields<'b>) -> Result<&'a [Text<'b>], Failure> {
    match (&fields.channel, &fields.channels) {
        (Some(channel), None) => Ok(std::slice::from_ref(channel)),
        (None, Some(channels)) if (1..=MAX_CHANNELS).contains(&channels.len()) => Ok(channels),
        (None, Some(_)) => Err(Failure::bad_request(format_args!(
            "`channels` must hold 1 to {MAX_CHANNELS} names"
        ))),
        (None, None) => Err(Failure::bad_request("`channel` is missing")),
        (Some(_), Some(_)) => Err(Failure::bad_request("give `channel` or `channels`, not both")),
    }
}

fn excepted(fields: &Fields) -> Result<Option<SocketId>, Failure> {
    match fields.socket_id.as_deref() {
        None | Some("") => Ok(None),
        Some(text) if SocketId::is_well_formed(text) => Ok(SocketId::parse(text)),
        Some(_) => Err(Failure::bad_request("`socket_id` must look like 1234.5678")),
    }
}

type Tags = Box<[(Box<str>, Box<str>)]>;

fn tags(fields: &Fields) -> Result<Tags, Failure> {
    let Some(tags) = &fields.tags else { return Ok(Tags::default()) };
    let is_too_long = |(key, value): (&Text, &Text)| key.len().max(value.len()) > MAX_TAG_BYTES;
    if tags.len() > MAX_TAGS || tags.iter().any(is_too_long) {
        return Err(Failure::bad_request(format_args!(
            "give at most {MAX_TAGS} tags, with keys and values of at most {MAX_TAG_BYTES} bytes"
        )));
    }
    Ok(tags.iter().map(|(key, value)| ((**key).into(), (**value).into())).collect())
}

/// A collision would swallow an event, so this is a cryptographic hash.
fn idempotency_digest(app: &App, channel: &str, key: &str) -> u128 {
    let mut hasher = Sha256::new();
    for part in [app.settings.id(), channel, key] {
        hasher.update((part.len() as u64).to_le_bytes());
        hasher.update(part);
    }
    u128::from_le_bytes(*hasher.finalize().first_chunk().expect("SHA-256 gives 32 bytes"))
}
