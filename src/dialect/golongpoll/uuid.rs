//! Event ids in the form of version 4 UUIDs, which Go's client insists on. Each holds its stamp.

use crate::broker::{Annotation, Channel, Event, Stamp};

/// The id that an imported event had.
pub const IMPORTED_ID: Annotation<u128> = Annotation::new("uuid");
const VERSION_AND_VARIANT: u128 = 0x4000_8000 << 48;

pub fn of(event: &Event, channel: &Channel) -> u128 {
    IMPORTED_ID.get(&event.content).unwrap_or_else(|| from_stamp(event.stamp, channel))
}

fn from_stamp(Stamp(stamp): Stamp, channel: &Channel) -> u128 {
    u128::from(stamp >> 12) << 80
        | u128::from(stamp & 0xfff) << 64
        | u128::from(channel.digest >> 2)
        | VERSION_AND_VARIANT
}

/// `None` for an id that was not made from a stamp of this channel.
pub fn to_stamp(id: u128, channel: &Channel) -> Option<Stamp> {
    let stamp = Stamp(((id >> 80) as u64) << 12 | (id >> 64) as u64 & 0xfff);
    (from_stamp(stamp, channel) == id).then_some(stamp)
}

pub fn format(id: u128) -> String {
    let hex = format!("{id:032x}");
    [&hex[..8], &hex[8..12], &hex[12..16], &hex[16..20], &hex[20..]].join("-")
}

pub fn parse(text: &str) -> Option<u128> {
    let text = text.strip_prefix("urn:uuid:").unwrap_or(text);
    let text = text.strip_prefix('{').and_then(|inner| inner.strip_suffix('}')).unwrap_or(text);
    let mut bytes = [0; 16];
    base16ct::mixed::decode(text.replace('-', ""), &mut bytes)
        .ok()
        .filter(|read| read.len() == 16)?;
    let id = u128::from_be_bytes(bytes);
    (text.len() == 32 || format(id).eq_ignore_ascii_case(text)).then_some(id)
}
