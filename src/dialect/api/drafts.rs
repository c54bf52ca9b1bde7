//! Turns the fields of a publish into drafts. Everything is checked before anything is published,
//! so that a refusal leaves no trace.

use std::collections::BTreeMap;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use smallvec::SmallVec;

use crate::broker::channel::is_encrypted;
use crate::broker::{App, Draft, check_name};
use crate::session::signature::check_signable_name;
use crate::session::{Caller, Failure, Fields, SocketId, Text, content_of, note_sibling_channels};

const MAX_CHANNELS: usize = 100;
const MAX_TAGS: usize = 32;
const MAX_TAG_BYTES: usize = 256;
const MAX_IDEMPOTENCY_KEY_BYTES: usize = 256;

pub type Drafts = SmallVec<[Box<Draft>; 1]>;

/// Makes one draft for each distinct channel.
pub fn drafts(fields: &Fields, caller: &Caller) -> Result<Drafts, Failure> {
    let names = channel_names(fields)?;
    let app = caller.app;
    let name = fields.event.as_deref().or(fields.name.as_deref());
    let name = name.ok_or_else(|| Failure::bad_request("`event` is missing"))?;
    let data = fields.data.ok_or_else(|| Failure::bad_request("`data` is missing"))?;
    let mut content = content_of(name, data, app)?;
    content.except = excepted(fields)?.map(|SocketId(id)| id);
    if let Some(tags) = fields.tags.as_ref().filter(|tags| !tags.is_empty()) {
        content.extras_mut().tags = checked_tags(tags)?;
    }
    note_sibling_channels(&mut content, app, names.iter().map(|name| &**name));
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
        if caller.is_pusher {
            check_signable_name(name).map_err(Failure::bad_request)?;
        }
        if !names[..index].contains(name) {
            let mut draft = Draft::new(app, name, content.clone());
            draft.idempotency = key.map(|key| idempotency_digest(app, name, key));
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

fn checked_tags(tags: &BTreeMap<Text, Text>) -> Result<BTreeMap<String, String>, Failure> {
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
