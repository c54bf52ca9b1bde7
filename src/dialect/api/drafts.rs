//! Turns the fields of a publish into drafts. Everything is checked before anything is published,
//! so that a refusal leaves no trace.

use std::collections::BTreeMap;
use std::sync::Arc;

use smallvec::SmallVec;

use crate::broker::channel::is_encrypted;
use crate::broker::{Draft, check_name};
use crate::session::signature::check_signable_name;
use crate::session::{
    ALWAYS_WHOLE, Caller, Failure, Fields, IdempotencyKey, Names, SocketId, Text, content_of,
    note_sibling_channels,
};

const MAX_CHANNELS: usize = 100;
const MAX_TAGS: usize = 32;
const MAX_TAG_BYTES: usize = 256;

pub type Drafts = SmallVec<[Box<Draft>; 1]>;

/// Makes one draft for each distinct channel. The event's own key beats the request's.
pub fn drafts(
    fields: &Fields,
    caller: &Caller,
    request_key: Option<IdempotencyKey>,
) -> Result<Drafts, Failure> {
    let names = channel_names(fields)?;
    let app = caller.app;
    let name = fields.event.as_deref().or(fields.name.as_deref());
    let name = name.ok_or_else(|| Failure::bad_request("`event` is missing"))?;
    let data = fields.data.ok_or_else(|| Failure::bad_request("`data` is missing"))?;
    let mut content = content_of(name, data, app)?;
    content.except = excepted(fields)?.map(|SocketId(id)| id);
    if let Some(tags) = fields.tags.as_ref().map(|tags| &tags.0).filter(|tags| !tags.is_empty()) {
        content.extras_mut().tags = checked_tags(tags)?;
    }
    if fields.delta.is_some_and(|value| value.0) {
        ALWAYS_WHOLE.set(&mut content, &true);
    }
    note_sibling_channels(&mut content, app, names.iter().map(|name| &**name));
    let content = Arc::new(content);

    let own_key = fields
        .idempotency_key
        .as_deref()
        .map(|key| IdempotencyKey::new(key.into(), "idempotency_key"));
    let key = own_key.transpose()?.or(request_key);
    let mut drafts = Drafts::new();
    for (index, name) in names.iter().enumerate() {
        check_name(name).map_err(Failure::bad_request)?;
        if caller.is_pusher {
            check_signable_name(name).map_err(Failure::bad_request)?;
        }
        if !names[..index].contains(name) {
            let mut draft = Draft::new(app, name, content.clone());
            draft.idempotency = key.as_ref().map(|key| key.digest(app, name));
            drafts.push(draft);
        }
    }
    // Each encrypted channel has a key of its own, so one ciphertext cannot suit two.
    if drafts.len() > 1 && names.iter().any(|name| is_encrypted(name)) {
        return Err(Failure::bad_request("an event for an encrypted channel can name no other"));
    }
    Ok(drafts)
}

fn channel_names<'a, 'b>(fields: &'a Fields<'b>) -> Result<&'a [Text<'b>], Failure> {
    match (&fields.channel, &fields.channels) {
        (Some(channel), None) => Ok(std::slice::from_ref(channel)),
        (None, Some(Names(channels))) if (1..=MAX_CHANNELS).contains(&channels.len()) => {
            Ok(channels)
        }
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

fn checked_tags(tags: &BTreeMap<Text, Text>) -> Result<BTreeMap<String, String>, Failure> {
    let is_too_long = |(key, value): (&Text, &Text)| key.len().max(value.len()) > MAX_TAG_BYTES;
    if tags.len() > MAX_TAGS || tags.iter().any(is_too_long) {
        return Err(Failure::bad_request(format_args!(
            "give at most {MAX_TAGS} tags, with keys and values of at most {MAX_TAG_BYTES} bytes"
        )));
    }
    Ok(tags.iter().map(|(key, value)| ((**key).into(), (**value).into())).collect())
}
