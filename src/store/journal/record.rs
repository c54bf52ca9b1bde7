//! A fact as the payload of a record.

use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;

use super::frame::put_record;
use crate::broker::{Apps, Channel, Draft, Fact, Retention, Stamp, retention_of};
use crate::store::codec::{Input, put_content, put_optional, put_text};

const EVENT: u8 = 1;
const TAKEN: u8 = 2;
const FLOOR: u8 = 3;
const KEY: u8 = 4;
const FORGOTTEN: u8 = 5;

#[derive(Debug, PartialEq, Eq)]
pub enum Unreadable<'a> {
    Malformed,
    UnknownApp(&'a str),
}

fn micros(span: Duration) -> u64 {
    span.as_micros().try_into().unwrap_or(u64::MAX)
}

pub fn put(out: &mut Vec<u8>, fact: &Fact, apps: &Apps) {
    let begin = |out: &mut Vec<u8>, kind: u8, channel: &Channel| {
        out.put_u8(kind);
        put_text(out, apps[channel.app].settings.id());
        put_text(out, &channel.name);
        out.put_u64_le(fact.stamp().0);
    };
    put_record(out, |out| match fact {
        Fact::Event { draft, .. } => {
            begin(out, EVENT, &draft.channel);
            put_draft(out, draft, apps);
        }
        Fact::Taken { channel, after, through, .. } => {
            begin(out, TAKEN, channel);
            out.put_u64_le(after.0);
            out.put_u64_le(through.0);
        }
        Fact::Floor { channel, serial, .. } => {
            begin(out, FLOOR, channel);
            out.put_u32_le(*serial);
        }
        Fact::Key { stamp, digest, key } => {
            out.put_u8(KEY);
            out.put_u64_le(stamp.0);
            out.put_u64_le(*digest);
            out.put_u128_le(*key);
        }
        Fact::Forgotten(slots) => {
            out.put_u8(FORGOTTEN);
            for (slot, stamp) in slots {
                out.put_u16_le(*slot);
                out.put_u64_le(stamp.0);
            }
        }
    });
}

fn put_draft(out: &mut Vec<u8>, draft: &Draft, apps: &Apps) {
    put_optional(out, draft.idempotency.map(u128::to_le_bytes));
    put_optional(out, draft.retain_for.map(|span| micros(span).to_le_bytes()));
    // The app's own limits are left out, so that a change of them applies to what is stored.
    let is_own = draft.retention != retention_of(&apps[draft.channel.app], &draft.channel.name);
    out.put_u8(is_own.into());
    if is_own {
        out.put_u64_le(draft.retention.events as u64);
        out.put_u64_le(micros(draft.retention.ttl));
    }
    put_content(out, &draft.content);
}

pub fn read<'a>(payload: &'a [u8], apps: &Apps) -> Result<Fact, Unreadable<'a>> {
    let mut input = Input(payload);
    let fact = match input.bytes() {
        Some([KEY]) => read_key(&mut input),
        Some([FORGOTTEN]) => {
            let slot = || Some((u16::from_le_bytes(input.bytes()?), Stamp(input.u64()?)));
            Some(Fact::Forgotten(std::iter::from_fn(slot).collect()))
        }
        Some([kind]) => {
            let (id, name) = input.text().zip(input.text()).ok_or(Unreadable::Malformed)?;
            let app = apps.by_stored_id(id).ok_or(Unreadable::UnknownApp(id))?;
            read_about(kind, Channel::new(app, name), retention_of(app, name), &mut input)
        }
        None => None,
    };
    fact.filter(|fact| input.0.is_empty() && fact.stamp() < Stamp::LIMIT)
        .ok_or(Unreadable::Malformed)
}

fn read_key(input: &mut Input) -> Option<Fact> {
    Some(Fact::Key {
        stamp: Stamp(input.u64()?),
        digest: input.u64()?,
        key: u128::from_le_bytes(input.bytes()?),
    })
}

fn read_about(kind: u8, channel: Channel, usual: Retention, input: &mut Input) -> Option<Fact> {
    let stamp = Stamp(input.u64()?);
    Some(match kind {
        TAKEN => {
            Fact::Taken { stamp, channel, after: Stamp(input.u64()?), through: Stamp(input.u64()?) }
        }
        FLOOR => Fact::Floor { channel, dropped: stamp, serial: input.u32()? },
        EVENT => {
            let idempotency = input.optional()?.map(u128::from_le_bytes);
            let retain_for = input.optional()?.map(u64::from_le_bytes).map(Duration::from_micros);
            let own = input.optional()?.map(u128::from_le_bytes);
            let retention = own.map_or(usual, |both| Retention {
                events: both as usize,
                ttl: Duration::from_micros((both >> 64) as u64),
            });
            let content = Arc::new(input.content()?);
            Fact::Event {
                stamp,
                draft: Box::new(Draft {
                    channel,
                    content,
                    idempotency,
                    retention,
                    retain_for,
                    replaces: None,
                }),
            }
        }
        _ => return None,
    })
}
