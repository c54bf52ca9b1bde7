//! The pace at which a stream reads: page by page while it is behind, and then as events come.
//!
//! A stream asks [`Pace::must_wait`], reads within [`Pace::budget`], and takes its next pace from
//! [`Pace::after_reading`]. If it cannot read for a reason of its own, it calls [`Pace::stall`].

use super::context::{Context, Wake};
use crate::broker::policy::PAGE_BYTES;
use crate::broker::{Budget, Delay, Reader};

/// Compressing a byte, against only copying it.
const WORK_PER_COMPRESSED_BYTE: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pace {
    /// The first page goes out at once, together with the stream's opening.
    Starting,
    /// More is read whenever the socket has taken the last, so a long backlog is never queued whole.
    CatchingUp,
    /// Every event is taken as it comes, whether or not the client keeps up.
    Live,
}

impl Pace {
    /// Whether the last page has yet to go out. If so, the session is woken when it has.
    pub fn must_wait<T>(self, cx: &mut Context, reader: &Reader<T>) -> bool {
        let must_wait =
            self == Self::CatchingUp && (is_blocked(cx) || cx.out.outgoing.len() >= PAGE_BYTES);
        if must_wait {
            pause(cx, reader);
        }
        must_wait
    }

    pub fn budget(self, cx: &Context) -> Budget {
        let budget = if self == Self::Live { Budget::VISIT } else { Budget::PAGE };
        match cx.out.outgoing.is_compressed {
            true => budget.with_work_per_byte(WORK_PER_COMPRESSED_BYTE),
            false => budget,
        }
    }

    #[must_use]
    pub fn after_reading<T>(self, cx: &mut Context, reader: &Reader<T>, budget: Budget) -> Self {
        if budget.is_spent() && reader.has_unread(cx.broker.feeds()) {
            pause(cx, reader);
            return Self::CatchingUp;
        }
        if self != Self::Live {
            keep_unread(cx, reader, None);
        }
        Self::Live
    }

    /// For a stream that waits for something else than its client, and is woken by that.
    #[must_use]
    pub fn stall<T>(cx: &mut Context, reader: &Reader<T>) -> Self {
        keep_unread(cx, reader, Some(Delay::Client));
        Self::CatchingUp
    }
}

fn is_blocked(cx: &Context) -> bool {
    cx.out.outgoing.is_blocked && !cx.out.outgoing.is_empty()
}

fn pause<T>(cx: &mut Context, reader: &Reader<T>) {
    let (wake, delay) = if is_blocked(cx) {
        (Wake::WhenDrained, Delay::Client)
    } else {
        (Wake::Soon, Delay::Shard)
    };
    *cx.wake = wake;
    keep_unread(cx, reader, Some(delay));
}

/// A client may have as much kept for it as its backlog could hold. Beyond that it has only history.
fn keep_unread<T>(cx: &mut Context, reader: &Reader<T>, delay: Option<Delay>) {
    let limit = cx.settings.limits.backlog.0 as u64;
    let is_allowed =
        |delay: &Delay| *delay == Delay::Shard || reader.unread_weight(cx.broker.feeds()) <= limit;
    let delay = delay.filter(is_allowed);
    let kept = reader.keep_unread(cx.broker, delay);
    *cx.kept_bytes = if delay == Some(Delay::Client) { kept.min(limit) as u32 } else { 0 };
}
