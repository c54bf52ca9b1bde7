//! One step in a channel's life: its new events, and its state after them.

use std::sync::Arc;

use bytes::BufMut;

use super::head::{Head, read_stamp};
use crate::broker::{Event, Stamp};
use crate::store::codec::{Input, put_content};
use crate::store::nats::jetstream::Stored;

/// About what a record takes without its events.
const FIXED_BYTES: usize = 256;

#[derive(Clone, Debug, Default)]
pub struct Record {
    /// Its place in the stream, which is known once it is stored.
    pub sequence: u64,
    /// The sequence of the channel's record before this one, or zero.
    pub previous: u64,
    /// The writer knows its own record by this.
    pub write_id: u64,
    pub shift: Shift,
    /// What `head.last_event` was before. It links the records that have events.
    pub previous_event: Stamp,
    /// How many messages about the room were stored just before it, in one batch.
    pub room_messages: u32,
    pub head: Head,
    /// Their stamps follow one another without a step between.
    pub events: Vec<Event>,
}

/// A writer numbers a record's stamps from `base`. If the leader took the record at a later time,
/// every reader moves them there. So no record has a stamp below the time of a tick before it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Shift {
    pub base: Stamp,
    micros: u64,
}

impl Shift {
    pub fn new(base: Stamp, stored_at: Stamp) -> Self {
        Self { base, micros: stored_at.0.saturating_sub(base.0) }
    }

    /// The stamps from earlier records lie before `base`, and stay.
    pub fn apply(self, stamp: Stamp) -> Stamp {
        if stamp >= self.base { Stamp(stamp.0 + self.micros) } else { stamp }
    }
}

impl Record {
    pub fn weight(&self) -> usize {
        FIXED_BYTES + self.events.iter().map(|event| event.content.weight()).sum::<usize>()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.weight());
        out.put_u64_le(self.previous);
        out.put_u64_le(self.write_id);
        out.put_u64_le(self.shift.base.0);
        out.put_u64_le(self.previous_event.0);
        out.put_u32_le(self.room_messages);
        out.put_u32_le(self.events.len() as u32);
        self.head.put(&mut out);
        for event in &self.events {
            out.put_u32_le(event.serial);
            put_content(&mut out, &event.content);
        }
        out
    }

    /// A record that cannot be read counts as one whose channel has expired, which ends in a gap.
    pub fn read_or_void(stored: &Stored) -> Self {
        let void = || Self { sequence: stored.sequence, previous: u64::MAX, ..Self::default() };
        Self::read(stored).unwrap_or_else(void)
    }

    /// The stamps of the result are final.
    pub fn read(stored: &Stored) -> Option<Self> {
        let input = &mut Input(&stored.body);
        let previous = input.u64()?;
        let write_id = input.u64()?;
        let shift = Shift::new(read_stamp(input)?, stored.time);
        let previous_event = shift.apply(read_stamp(input)?);
        let room_messages = input.u32()?;
        let event_count = input.u32()?;
        let mut head = Head::read(input)?;
        let stamps = [&mut head.generation, &mut head.last_event, &mut head.retained];
        for stamp in stamps.into_iter().chain(head.keys.iter_mut().map(|(_, stamp)| stamp)) {
            *stamp = shift.apply(*stamp);
        }
        // The writer may have counted in a stream that has since lost its end.
        for checkpoint in &mut head.checkpoints {
            checkpoint.sequence = checkpoint.sequence.min(stored.sequence);
        }
        let before_first = head.last_event.0.checked_sub(event_count.into())?;
        if event_count > 0 && before_first < previous_event.max(head.generation).0 {
            return None;
        }
        let mut events = Vec::new();
        for stamp in (before_first + 1..=head.last_event.0).map(Stamp) {
            let serial = input.u32()?;
            events.push(Event {
                stamp,
                serial,
                is_taken: false,
                content: Arc::new(input.content()?),
            });
        }
        let sequence = stored.sequence;
        Some(Self {
            sequence,
            previous,
            write_id,
            shift,
            previous_event,
            room_messages,
            head,
            events,
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::broker::rules::Announced;
    use crate::broker::{Content, Retention};
    use crate::store::nats::format::{Checkpoint, NodeId};
    use crate::time::Moment;

    fn record() -> Record {
        let event = |stamp, serial| Event {
            stamp: Stamp(stamp),
            serial,
            is_taken: false,
            content: Arc::new(Content::new("e", "1")),
        };
        let checkpoint = |sequence, time| Checkpoint { sequence, time: Stamp(time) };
        let head = Head {
            era: Stamp(1),
            generation: Stamp(2),
            last_event: Stamp(101),
            serial: 4,
            stored: 3,
            retention: Retention { events: 5, ttl: Duration::from_micros(6) },
            valid_until: Stamp(700),
            listed_until: Stamp(800),
            checkpoints: [checkpoint(9, 10), checkpoint(11, 12)],
            events_since_checkpoint: 13,
            retained: Stamp(100),
            keys: vec![(14, Stamp(50)), (15, Stamp(101))],
            keys_stored_until: Stamp(16),
            taken: vec![(Stamp(17), Stamp(18))],
            nodes: [(NodeId(19), 20)].into(),
            announced: Announced {
                is_occupied: true,
                count: 21,
                subscribers: 22,
                next_count: Moment(23),
                next_miss: Moment(24),
            },
        };
        let shift = Shift::new(Stamp(100), Stamp::ZERO);
        let events = vec![event(100, 3), event(101, 4)];
        Record { shift, previous_event: Stamp(50), head, events, ..Record::default() }
    }

    fn read_at(time: u64, body: &[u8]) -> Option<Record> {
        let body = body.to_vec().into();
        Record::read(&Stored { subject: String::new(), sequence: 99, time: Stamp(time), body })
    }

    #[test]
    fn only_the_new_stamps_move_to_the_leaders_time() {
        let bytes = record().to_bytes();
        assert_eq!(read_at(7, &bytes).unwrap().head, record().head);
        let moved = read_at(500, &bytes).unwrap();
        let stamps: Vec<_> = moved.events.iter().map(|event| event.stamp.0).collect();
        assert_eq!(stamps, [500, 501]);
        assert_eq!(moved.head.keys, [(14, Stamp(50)), (15, Stamp(501))]);
        assert_eq!([moved.previous_event, moved.head.retained], [Stamp(50), Stamp(500)]);
    }

    #[test]
    fn a_damaged_record_is_refused_or_read_without_a_panic() {
        let bytes = record().to_bytes();
        for at in 0..bytes.len() {
            assert!(read_at(500, &bytes[..at]).is_none());
            let mut damaged = bytes.clone();
            damaged[at] = 0xff;
            if let Some(record) = read_at(500, &damaged) {
                assert!(record.events.iter().all(|event| event.stamp > record.previous_event));
            }
        }
    }
}
