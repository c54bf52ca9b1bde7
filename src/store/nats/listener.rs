//! Hears every message of the stream, once and in order.
//!
//! The stream republishes each message at most once. A skipped sequence is read from the stream,
//! and one that comes again may mean that the stream has lost its end.

use std::collections::VecDeque;
use std::rc::Rc;
use std::time::Duration;

use async_nats::{Message, Subscriber};
use futures_util::StreamExt;
use tokio::task::yield_now;
use tokio::time::sleep;

use super::connection::Fault;
use super::context::Context;
use super::format::{Subjects, Topic};
use super::jetstream::Stored;
use super::{channel, era, ticks};
use crate::broker::Stamp;

const RETRY_PAUSE: Duration = Duration::from_millis(100);
const MAX_WAITING_BYTES: usize = 16 << 20;
/// The other tasks get a turn after this many messages.
const MESSAGES_AT_ONCE: u64 = 4096;

struct Listener {
    cx: Rc<Context>,
    /// The sequence and the time of the last message.
    last: Option<(u64, Stamp)>,
    /// How many connections the client had made when the position was last known to be good.
    connects: u64,
    /// The changes to a room that the next record completes.
    room_messages: Vec<Stored>,
}

/// What has come while the listener was reading from the stream.
struct Live {
    subscription: Subscriber,
    waiting: VecDeque<Message>,
    waiting_bytes: usize,
}

pub async fn listen(cx: Rc<Context>, subscription: Subscriber) {
    let connects = cx.connection().connects();
    let mut listener = Listener { cx: cx.clone(), last: None, connects, room_messages: Vec::new() };
    let mut live = Live { subscription, waiting: VecDeque::new(), waiting_bytes: 0 };
    while let Some(message) = live.next().await {
        let Some(stored) = cx.jetstream.as_stored(message) else { continue };
        let sequence = stored.sequence;
        let approach = async {
            while let Err(fault) = listener.approach(sequence).await {
                cx.health.note_fault(&cx, &fault);
                sleep(RETRY_PAUSE).await;
            }
        };
        tokio::select! {
            biased;
            () = approach => listener.hear(stored),
            () = live.gather() => return,
        }
        if sequence.is_multiple_of(MESSAGES_AT_ONCE) {
            yield_now().await;
        }
    }
}

impl Live {
    async fn next(&mut self) -> Option<Message> {
        let Some(message) = self.waiting.pop_front() else { return self.subscription.next().await };
        self.waiting_bytes -= message.length;
        Some(message)
    }

    /// What is dropped here is read from the stream later.
    async fn gather(&mut self) {
        while let Some(message) = self.subscription.next().await {
            if self.waiting_bytes < MAX_WAITING_BYTES {
                self.waiting_bytes += message.length;
                self.waiting.push_back(message);
            }
        }
    }
}

impl Listener {
    /// Hears all that lies before a sequence.
    async fn approach(&mut self, sequence: u64) -> Result<(), Fault> {
        let Some((position, time)) = self.last else { return Ok(()) };
        let connects = self.cx.connection().connects();
        if sequence == position + 1 && connects == self.connects {
            return Ok(());
        }
        if self.is_still_stored(position, time).await? {
            self.replay(position + 1, sequence).await?;
        } else {
            era::declare_loss(&self.cx, time).await?;
            self.last = None;
            self.room_messages.clear();
        }
        self.connects = connects;
        Ok(())
    }

    /// A message that is gone may just have been replaced or trimmed. The stream has lost it if no
    /// message follows, or if one of a later time has taken its sequence or an earlier one.
    async fn is_still_stored(&self, sequence: u64, time: Stamp) -> Result<bool, Fault> {
        let jetstream = &self.cx.jetstream;
        Ok(match jetstream.first_from(Subjects::ALL, sequence).await? {
            None => false,
            Some(stored) if stored.sequence == sequence => stored.time == time,
            Some(_) => jetstream.first_after(time).await?.is_none_or(|it| it.sequence > sequence),
        })
    }

    async fn replay(&mut self, mut next: u64, end: u64) -> Result<(), Fault> {
        while next < end {
            let page = self.cx.jetstream.page(Subjects::ALL, next).await?;
            next = page.last().map_or(end, |stored| stored.sequence + 1);
            for stored in page.into_iter().take_while(|stored| stored.sequence < end) {
                self.hear(stored);
            }
        }
        Ok(())
    }

    fn hear(&mut self, stored: Stored) {
        let cx = &self.cx;
        if self.last.is_some_and(|(position, _)| stored.sequence <= position) {
            return;
        }
        self.last = Some((stored.sequence, stored.time));
        cx.clock.hear(stored.time);
        let topic = Topic::of(&stored.subject);
        match topic {
            Topic::Retained => {
                cx.scans.note_retained();
                return self.hold(stored);
            }
            Topic::Member(..) => return self.hold(stored),
            Topic::Key => return,
            _ => cx.heard_through.set(stored.sequence),
        }
        match topic {
            Topic::Record(label) => channel::hear(cx, label, &stored, &self.room_messages),
            Topic::Tick(node) => ticks::hear(cx, node, &stored),
            Topic::Era => era::hear(cx, &stored),
            _ => {}
        }
        self.room_messages.clear();
    }

    /// A replay passes over the records that have been replaced, so it may find batches without an end.
    fn hold(&mut self, stored: Stored) {
        if self.room_messages.last().is_some_and(|last| last.sequence + 1 != stored.sequence) {
            self.room_messages.clear();
        }
        self.room_messages.push(stored);
    }
}
