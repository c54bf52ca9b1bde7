//! A fact as the payload of a record.

use std::sync::Arc;
use std::time::Duration;

use super::frame::put_record;
use crate::broker::channel::retention_of;
use crate::broker::{Apps, Channel, Draft, Fact, Retention, Stamp};
use crate::store::codec::{Input, put_content, put_optional, put_text};
use crate::wire::Put;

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
        put_text(put_text(out.put([kind]), apps[channel.app].settings.id()), &channel.name)
            .put(fact.stamp().0.to_le_bytes());
    };
    put_record(out, |out| match fact {
        Fact::Event { draft, .. } => {
            begin(out, EVENT, &draft.channel);
            put_optional(out, draft.idempotency.map(u128::to_le_bytes));
            put_optional(out, draft.retain_for.map(|span| micros(span).to_le_bytes()));
            // The app's own limits are left out, so that a change of them applies to what is stored.
            let own = Some(draft.retention)
                .filter(|own| *own != retention_of(&apps[draft.channel.app], &draft.channel.name));
            put_optional(
                out,
                own.map(|own| {
                    (u128::from(micros(own.ttl)) << 64 | own.events as u128).to_le_bytes()
                }),
            );
            put_content(out, &draft.content);
        }
        Fact::Taken { channel, after, through, .. } => {
            begin(out, TAKEN, channel);
            out.put(after.0.to_le_bytes()).put(through.0.to_le_bytes());
        }
        Fact::Floor { channel, serial, .. } => {
            begin(out, FLOOR, channel);
            out.put(serial.to_le_bytes());
        }
        Fact::Key { stamp, digest, key } => {
            _ = out
                .put([KEY])
                .put(stamp.0.to_le_bytes())
                .put(digest.to_le_bytes())
                .put(key.to_le_bytes())
        }
        Fact::Forgotten(slots) => {
            out.push(FORGOTTEN);
            slots.iter().for_each(|(slot, stamp)| {
                _ = out.put(slot.to_le_bytes()).put(stamp.0.to_le_bytes())
            });
        }
    });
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
            let app = apps.by_id(id).ok_or(Unreadable::UnknownApp(id))?;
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
