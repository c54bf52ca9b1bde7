//! One subscriber's place in one channel. Only this file changes a position.

use std::num::NonZeroU32;

use crate::broker::app::App;
use crate::broker::feed::{Feeds, Slot, Tail};
use crate::broker::frontend::Frontend;
use crate::broker::ids::FeedId;
use crate::broker::stamp::{Generation, Stamp};
use crate::broker::watermark::Watermark;

/// Where a new subscription begins.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    Now,
    /// It begins with the channel's last events, as many as are held.
    Last(u32),
    /// It begins after a cursor's position, which lies in this generation of a backend's log.
    After(Stamp, Option<Generation>),
    /// It begins after a position from a clock that may be ahead.
    AfterOrNow(Stamp),
    /// It begins where the owner's answer to a request says: see [`super::Reader::confirm`].
    OnAnswer,
}

#[derive(Debug)]
pub struct Subscription<T> {
    pub feed: FeedId,
    /// What the dialect keeps for this channel.
    pub extra: T,
    pub(super) slot: Slot,
    pub(super) place: Place,
}

#[derive(Debug)]
pub struct Place {
    state: State,
    /// The generation that the position belongs to. Without one, the feed's is taken on.
    generation: Option<Generation>,
    /// Events after the position may be missing, although older ones are held.
    has_hole: bool,
    /// It has begun with fewer events than it asked for, because older ones were dropped.
    is_truncated: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum State {
    /// Waits for the owner to name the position.
    AwaitingAnswer,
    /// Begins here. It has no past to miss, so it cannot begin with a gap.
    Fresh(Stamp),
    /// Begins wherever the feed turns out to end, since only the backend knows what "now" is.
    AtHead,
    /// Begins this many messages before the end, once the feed reaches that far back.
    Last(NonZeroU32),
    /// The position comes from another node. That may have been ahead of this one when the
    /// watermark had begun `round` rounds.
    Resumed { position: Stamp, round: u32 },
    /// Everything up to here has been read, or reported as a gap.
    At(Stamp),
}

impl<T> Subscription<T> {
    /// Returns whether it still waits for [`super::Reader::confirm`].
    pub fn awaits_answer(&self) -> bool {
        self.place.state == State::AwaitingAnswer
    }

    /// Returns whether the backend has begun a new generation since this last read.
    pub fn is_outdated(&self, feeds: &Feeds) -> bool {
        let generations = self.place.generation.zip(feeds[self.feed].tail.generation());
        self.place.position().is_some() && generations.is_some_and(|(own, feed)| own != feed)
    }

    /// Returns the position, once it is known.
    pub fn position(&self) -> Option<Stamp> {
        self.place.position()
    }

    /// Returns true, once, if a start with the last events has fallen short.
    pub fn take_truncated(&mut self) -> bool {
        std::mem::take(&mut self.place.is_truncated)
    }

    pub fn has_gap(&self, feeds: &Feeds) -> bool {
        self.place.has_gap(&feeds[self.feed].tail)
    }
}

impl Place {
    pub fn new(start: Start, app: &App, broker: &Frontend) -> Self {
        let timeline = &broker.node.timeline;
        let present = || timeline.present(broker.now);
        let state = match start {
            Start::Last(count) if let Some(count) = NonZeroU32::new(count) => State::Last(count),
            Start::Now | Start::Last(_) => present().map_or(State::AtHead, State::Fresh),
            Start::After(position, None) => State::At(position),
            Start::After(position, Some(_)) => {
                State::Resumed { position, round: broker.watermark.rounds_begun }
            }
            Start::AfterOrNow(position) => {
                State::At(present().map_or(position, |now| now.min(position)))
            }
            Start::OnAnswer => State::AwaitingAnswer,
        };
        let generation = if let Start::After(_, generation) = start { generation } else { None };
        let has_hole =
            matches!(state, State::At(position) if timeline.has_loss_after(app, position));
        Self { state, generation, has_hole, is_truncated: false }
    }

    /// A feed that is opened for this subscription needs the events after this.
    pub fn needs_events_after(&self) -> Stamp {
        match self.state {
            State::AwaitingAnswer | State::AtHead => Stamp::MAX,
            State::Last(_) => Stamp::ZERO,
            State::Fresh(position) | State::Resumed { position, .. } | State::At(position) => {
                position
            }
        }
    }

    /// Takes note of where the feed stands when the subscription begins.
    pub fn attach(&mut self, start: Start, tail: &Tail) {
        if self.state == State::AtHead && tail.is_ready() {
            self.state = State::At(tail.head());
        }
        if !matches!(start, Start::After(..) | Start::OnAnswer) {
            self.generation = tail.generation();
        }
    }

    /// Returns the position, once it is known.
    pub fn position(&self) -> Option<Stamp> {
        if let State::At(position) = self.state { Some(position) } else { None }
    }

    pub fn generation(&self) -> Option<Generation> {
        self.generation
    }

    pub fn confirm(&mut self, position: Stamp) {
        if self.state == State::AwaitingAnswer {
            self.state = State::At(position);
        }
    }

    /// Moves past events that have been read.
    pub fn advance(&mut self, to: Stamp) {
        assert!(self.position().is_some_and(|from| from < to), "a position must move forward");
        self.state = State::At(to);
    }

    /// Moves to `to`, unless the position is there already or is not known yet.
    pub fn advance_at_least(&mut self, to: Stamp) {
        if self.position().is_some_and(|from| from < to) {
            self.advance(to);
        }
    }

    /// Ends a search for the start. Only a loss after the place that was found is a hole.
    pub fn begin_after(&mut self, found: Stamp, tail: &Tail, app: &App, broker: &Frontend) {
        self.advance_at_least(found);
        self.has_hole =
            found < tail.generation_start() || broker.node.timeline.has_loss_after(app, found);
        if !self.has_hole {
            self.generation = tail.generation();
        }
    }

    /// For a start that may not be the one that the client meant.
    pub fn doubt(&mut self) {
        self.has_hole = true;
    }

    /// Corrects a start that lies in the future. Nothing can have been read from there.
    pub fn pull_back_to(&mut self, present: Stamp) {
        if let State::At(position) = &mut self.state {
            *position = present.min(*position);
        }
    }

    /// Where cursor and feed differ in generation, either may be the older. Returns false until the
    /// backend has vouched for the feed, whose events the client may otherwise have seen long ago.
    pub fn settle_generation(&mut self, tail: &Tail, watermark: &Watermark) -> bool {
        let State::Resumed { position, round } = self.state else { return true };
        if !tail.is_ready() {
            return true;
        }
        let is_vouched_for = watermark.has_passed(round) && watermark.is_fresh;
        let is_settled = self.generation == tail.generation() || is_vouched_for;
        if is_settled {
            self.state = State::At(position);
        }
        is_settled
    }

    /// Turns the start into a position. Returns whether the tail is enough to go on.
    pub fn locate(&mut self, tail: &Tail) -> bool {
        let Some(floor) = tail.floor() else { return false };
        let position = match self.state {
            State::AwaitingAnswer | State::Resumed { .. } | State::At(_) => {
                self.align(tail);
                return self.position().is_none_or(|position| tail.reaches(position))
                    || tail.is_complete();
            }
            State::AtHead => tail.head(),
            State::Fresh(position) if tail.reaches(position) => position,
            State::Fresh(_) if tail.is_complete() => floor,
            State::Last(count) if let Some(position) = tail.position_before_last(count) => position,
            State::Last(_) if tail.is_complete() => {
                self.is_truncated = tail.is_truncated();
                tail.dropped()
            }
            State::Fresh(_) | State::Last(_) => return false,
        };
        self.state = State::At(position);
        self.generation = tail.generation();
        true
    }

    /// Returns whether events were missed. If so, it continues with the oldest one still held.
    pub fn take_gap(&mut self, tail: &Tail) -> bool {
        self.align(tail);
        let has_gap = self.has_gap(tail);
        if has_gap {
            self.advance_at_least(tail.floor().unwrap_or_default());
            self.has_hole = false;
            self.generation = tail.generation();
        }
        has_gap
    }

    /// Returns the position, if the tail holds every event after it.
    pub fn readable_position(&self, tail: &Tail) -> Option<Stamp> {
        self.position().filter(|&position| tail.reaches(position))
    }

    /// Returns the index in the tail of the next event to read.
    pub fn next_index(&self, tail: &Tail) -> Option<usize> {
        let position = self.readable_position(tail).filter(|&position| position < tail.head())?;
        Some(tail.index_after(position)).filter(|&index| index < tail.len())
    }

    fn has_gap(&self, tail: &Tail) -> bool {
        let is_too_old = |position| !tail.reaches(position) && tail.is_complete();
        self.has_hole || self.position().is_some_and(is_too_old)
    }

    /// A position from before the feed's generation has a hole behind it. The reader goes on with
    /// what was kept. A position in the lost part must not hide what the new generation brings.
    fn align(&mut self, tail: &Tail) {
        if self.generation == tail.generation() || !tail.is_ready() {
            return;
        }
        if let State::At(position) = &mut self.state {
            let start = tail.generation_start();
            if self.generation.is_some() || *position < start {
                *position = start.min(*position);
                self.has_hole = true;
            }
        }
        // Until the gap is taken, a cursor has to name the old generation.
        if !self.has_hole {
            self.generation = tail.generation();
        }
    }
}
