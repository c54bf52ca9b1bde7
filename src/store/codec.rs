//! An event's content as bytes, for the journal and for Redis. Numbers are little-endian.

use crate::broker::{Content, Extras, Kind, SocketId};
use crate::wire::Put;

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
    put_optional(
        out,
        content
            .except
            .map(|SocketId(high, low)| (u64::from(high) << 32 | u64::from(low)).to_le_bytes()),
    );
    let extras = Some(content.extras()).filter(|extras| **extras != Extras::default());
    put_text(
        out,
        &extras.and_then(|extras| serde_json::to_string(extras).ok()).unwrap_or_default(),
    );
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
        content.except = self
            .optional()?
            .map(u64::from_le_bytes)
            .map(|id| SocketId((id >> 32) as u32, id as u32));
        match self.text()? {
            "" => {}
            json => *content.extras_mut() = serde_json::from_str(json).ok()?,
        }
        Some(content)
    }
}
