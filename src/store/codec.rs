//! An event's content as bytes, for the journal and the backends. Numbers are little-endian.

use bytes::{Buf, BufMut};

use super::extras::{extras_as_json, extras_from_json};
use crate::broker::{Content, Kind, SubscriberId};

/// The position of each is its code in storage.
const KINDS: [Kind; 6] = [
    Kind::Published,
    Kind::FromClient,
    Kind::MemberAdded,
    Kind::MemberRemoved,
    Kind::Terminate,
    Kind::Deleted,
];

pub fn code_of(kind: Kind) -> u8 {
    KINDS.iter().position(|known| *known == kind).expect("every kind is listed") as u8
}

pub fn put_text(out: &mut Vec<u8>, text: &str) {
    out.put_u32_le(text.len() as u32);
    out.put_slice(text.as_bytes());
}

pub fn put_optional<const N: usize>(out: &mut Vec<u8>, value: Option<[u8; N]>) {
    out.put_u8(value.is_some().into());
    out.extend(value.into_iter().flatten());
}

pub fn put_content(out: &mut Vec<u8>, content: &Content) {
    out.put_u8(code_of(content.kind));
    put_text(out, content.name());
    put_text(out, content.data());
    put_optional(out, content.except.map(|SubscriberId(id)| id.to_le_bytes()));
    let json = extras_as_json(content.extras());
    out.put_u32_le(json.len() as u32);
    out.put_slice(&json);
}

/// Each read gives `None` if the bytes are not what it expects.
pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    pub fn bytes<const N: usize>(&mut self) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        self.0.try_copy_to_slice(&mut bytes).ok()?;
        Some(bytes)
    }

    pub fn u8(&mut self) -> Option<u8> {
        self.0.try_get_u8().ok()
    }

    pub fn u32(&mut self) -> Option<u32> {
        self.0.try_get_u32_le().ok()
    }

    pub fn u64(&mut self) -> Option<u64> {
        self.0.try_get_u64_le().ok()
    }

    pub fn f64(&mut self) -> Option<f64> {
        self.0.try_get_f64_le().ok()
    }

    pub fn optional<const N: usize>(&mut self) -> Option<Option<[u8; N]>> {
        match self.u8()? {
            0 => Some(None),
            1 => self.bytes().map(Some),
            _ => None,
        }
    }

    pub fn text(&mut self) -> Option<&'a str> {
        let length = self.u32()? as usize;
        simdutf8::basic::from_utf8(self.0.split_off(..length)?).ok()
    }

    pub fn content(&mut self) -> Option<Content> {
        let kind = *KINDS.get(usize::from(self.u8()?))?;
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
