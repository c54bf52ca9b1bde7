//! An event's content as bytes, for the journal and for Redis. Numbers are little-endian.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

use crate::broker::{Content, Extras, Kind, SubscriberId};
use crate::wire::Put;
use crate::wire::json::PutJson;

/// The position of each is its code in storage.
const KINDS: [Kind; 6] = [
    Kind::Published,
    Kind::FromClient,
    Kind::MemberAdded,
    Kind::MemberRemoved,
    Kind::Terminate,
    Kind::Deleted,
];

pub fn put_text<'a>(out: &'a mut Vec<u8>, text: &str) -> &'a mut Vec<u8> {
    out.put((text.len() as u32).to_le_bytes()).put(text)
}

pub fn put_optional<const N: usize>(out: &mut Vec<u8>, value: Option<[u8; N]>) {
    out.push(value.is_some().into());
    out.extend(value.into_iter().flatten());
}

pub fn put_content(out: &mut Vec<u8>, content: &Content) {
    out.extend(KINDS.iter().position(|kind| *kind == content.kind).map(|code| code as u8));
    put_text(put_text(out, content.name()), content.data());
    put_optional(out, content.except.map(|SubscriberId(id)| id.to_le_bytes()));
    let json = extras_as_json(content.extras());
    out.put((json.len() as u32).to_le_bytes()).put(json);
}

/// One object holds the tags, the user's id and the annotations. It is left out if it is empty.
fn extras_as_json(extras: &Extras) -> Vec<u8> {
    if extras.tags.is_empty() && extras.user_id.is_none() && extras.annotations.is_empty() {
        return Vec::new();
    }
    let mut json = b"{".to_vec();
    if !extras.tags.is_empty() {
        json.put_field("tags", &extras.tags);
    }
    if let Some(id) = &extras.user_id {
        json.put_field("user_id", id);
    }
    for (key, value) in &extras.annotations {
        json.put_comma().put_string(key).put(":").put(value.get());
    }
    json.put("}");
    json
}

fn extras_from_json(json: &str) -> serde_json::Result<Extras> {
    let mut extras = Extras::default();
    for (key, value) in serde_json::from_str::<BTreeMap<Box<str>, &RawValue>>(json)? {
        match &*key {
            "tags" => extras.tags = serde_json::from_str(value.get())?,
            "user_id" => extras.user_id = serde_json::from_str(value.get())?,
            _ => extras.annotations.push((key, value.to_owned())),
        }
    }
    Ok(extras)
}

/// Each read gives `None` if the bytes are not what it expects.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (bytes, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*bytes)
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.bytes().map(u32::from_le_bytes)
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.bytes().map(u64::from_le_bytes)
    }

    pub fn optional<const N: usize>(&mut self) -> Option<Option<[u8; N]>> {
        match self.bytes()? {
            [0] => Some(None),
            [1] => self.bytes().map(Some),
            _ => None,
        }
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = self.u32()? as usize;
        simdutf8::basic::from_utf8(self.0.split_off(..length)?).ok()
    }

    pub fn content(&mut self) -> Option<Content> {
        let kind = *KINDS.get(usize::from(self.bytes::<1>()?[0]))?;
        let name = self.text().filter(|name| name.len() <= u16::MAX.into())?;
        let data = self.text()?;
        let mut content = Content::new(name, data);
        content.kind = kind;
        content.except = self.optional()?.map(u64::from_le_bytes).map(SubscriberId);
        match self.text()? {
            "" => {}
            json => *content.extras_mut() = extras_from_json(json).ok()?,
        }
        Some(content)
    }
}
