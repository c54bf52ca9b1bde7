//! The messages that hold a room: one for each member, and one for the retained event.

use std::sync::Arc;
use std::time::Duration;

use bytes::BufMut;

use super::head::read_stamp;
use super::{NodeId, Subjects};
use crate::broker::rules::Attendance;
use crate::broker::{Event, Retained, Stamp};
use crate::store::codec::{Input, put_content, put_text};
use crate::store::nats::clock::span_between;
use crate::store::nats::jetstream::{Outgoing, Stored};
use crate::time::Moment;

const PRESENT: u8 = 1;
const DEPARTING: u8 = 2;
/// An empty message takes the place of what is gone, and outlasts any reading of the room.
const REMOVAL_LIFE: Duration = Duration::from_secs(600);

pub fn attendance_message(label: &str, user: &str, attendance: &Attendance<NodeId>) -> Outgoing {
    let mut body = Vec::new();
    match attendance {
        Attendance::Present { info, holders } => {
            body.put_u8(PRESENT);
            put_text(&mut body, info);
            holders.iter().for_each(|node| body.put_u64_le(node.0));
        }
        Attendance::Departing(due) => {
            body.put_u8(DEPARTING);
            body.put_u64_le(due.0);
        }
        Attendance::Absent => {}
    }
    let life = body.is_empty().then_some(REMOVAL_LIFE);
    Outgoing { subject: Subjects::member(label, user), body: body.into(), life, is_rollup: true }
}

pub fn read_attendance(body: &[u8]) -> Option<Attendance<NodeId>> {
    let mut input = Input(body);
    match input.u8() {
        None => Some(Attendance::Absent),
        Some(PRESENT) => {
            let info = input.text()?.into();
            let holders = std::iter::from_fn(|| input.u64().map(NodeId)).collect();
            Some(Attendance::Present { info, holders })
        }
        Some(DEPARTING) => Some(Attendance::Departing(Moment(input.u64()?))),
        Some(_) => None,
    }
}

pub fn retained_message(label: &str, retained: Option<&Retained>) -> Outgoing {
    let mut body = Vec::new();
    let mut life = Some(REMOVAL_LIFE);
    if let Some(Retained { event, expiry }) = retained {
        body.put_u64_le(expiry.0);
        body.put_u64_le(event.stamp.0);
        body.put_u32_le(event.serial);
        put_content(&mut body, &event.content);
        life = (*expiry != Retained::PERMANENT).then(|| span_between(event.stamp, *expiry));
    }
    Outgoing { subject: Subjects::retained(label), body: body.into(), life, is_rollup: true }
}

/// The event's stamp is only close to the true one, which is in the channel's head.
pub fn read_retained(stored: &Stored) -> Option<Retained> {
    let mut input = Input(&stored.body);
    let expiry = Stamp(input.u64()?);
    let stamp = read_stamp(&mut input)?.max(stored.time);
    let serial = input.u32()?;
    let event = Event { stamp, serial, is_taken: false, content: Arc::new(input.content()?) };
    Some(Retained { event, expiry })
}
