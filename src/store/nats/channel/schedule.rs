//! When a channel needs a task, and when it can be let go.

use std::rc::Rc;
use std::time::{Duration, Instant};

use super::plan::RELIST_MARGIN;
use super::state::{State, Tracked};
use super::{catch_up, round};
use crate::store::nats::clock::moment_of;
use crate::store::nats::context::Context;
use crate::time::Moment;

/// A channel that is not watched is kept this long, which spares its next request a read.
const IDLE_LIFE: Duration = Duration::from_secs(30);
/// Beyond this many channels, those that are not watched are let go when their round ends.
const MAX_IDLE_CHANNELS: usize = 100_000;
const LONGEST_TIMER: Duration = Duration::from_secs(60);
/// One look at the timers starts no more than this many rounds.
const TIMERS_AT_ONCE: usize = 2048;

#[derive(Default)]
pub struct Schedule {
    pub is_served: bool,
    pub served_at: Option<Instant>,
    /// After a round that got nowhere, only a request starts another before this.
    pub resting_until: Option<Instant>,
    timer: Option<Instant>,
    is_counted_as_behind: bool,
}

/// Follows every change to a channel.
pub fn attend(cx: &Rc<Context>, tracked: &Rc<Tracked>) {
    let state = &mut *tracked.state.borrow_mut();
    count_if_behind(cx, state);
    if state.watch.as_ref().is_some_and(|watch| watch.wants_reading()) && state.is_current(cx) {
        catch_up::start(cx, tracked, state);
    }
    if state.schedule.is_served {
        return;
    }
    let now = Instant::now();
    let due = if state.asks.is_empty() { next_chore(cx, state) } else { Some(now) };
    let life = if cx.channels.len() > MAX_IDLE_CHANNELS { Duration::ZERO } else { IDLE_LIFE };
    let idle_until = state.schedule.served_at.map_or(now, |at| at + life);
    match due {
        Some(due) if due <= Instant::now() => {
            state.schedule.is_served = true;
            cx.channels.served.update(|count| count + 1);
            cx.spawn(round::serve(cx.clone(), tracked.clone()));
        }
        Some(due) => set_timer(cx, tracked, state, due),
        None if now < idle_until => set_timer(cx, tracked, state, idle_until),
        None => cx.channels.remove(&tracked.label),
    }
}

pub fn attend_all(cx: &Rc<Context>) {
    cx.channels.all().iter().for_each(|tracked| attend(cx, tracked));
}

pub fn attend_due(cx: &Rc<Context>) {
    let now = Instant::now();
    for _ in 0..TIMERS_AT_ONCE {
        let mut timers = cx.channels.timers.borrow_mut();
        if timers.first().is_none_or(|(due, _)| *due > now) {
            return;
        }
        let tracked = timers.pop_first().and_then(|(_, label)| cx.channels.find(&label));
        drop(timers);
        if let Some(tracked) = tracked {
            tracked.state.borrow_mut().schedule.timer = None;
            attend(cx, &tracked);
        }
    }
}

pub fn has_chore_due(cx: &Context, state: &State) -> bool {
    next_chore(cx, state).is_some_and(|due| due <= Instant::now())
}

/// When a round has something to do without any request.
fn next_chore(cx: &Context, state: &State) -> Option<Instant> {
    let now = Instant::now();
    let due = if is_out_of_line(cx, state) { now } else { next_deadline(cx, state, now)? };
    Some(due.max(state.schedule.resting_until.unwrap_or(due)))
}

fn is_out_of_line(cx: &Context, state: &State) -> bool {
    let head = &state.head;
    if state.tidyings_wanted > state.tidyings_done || state.needs_generation {
        return true;
    }
    let is_listed = head.is_valid(cx.clock.now()) && head.nodes.contains_key(&cx.id);
    if state.watch.is_none() {
        return is_listed;
    }
    !is_listed || !state.is_current(cx) || head.nodes.keys().any(|&it| cx.peers.is_dead(cx, it))
}

fn next_deadline(cx: &Context, state: &State, now: Instant) -> Option<Instant> {
    let log_time = moment_of(cx.clock.now());
    let at = |moment: Moment| now + moment.since(log_time).min(LONGEST_TIMER);
    let departure = state.room.as_ref().map_or(Moment::NEVER, |copy| copy.room.next_departure());
    let Some(watch) = &state.watch else {
        return (departure != Moment::NEVER).then(|| at(departure));
    };
    // Each node has its own margin, so that they do not all renew at once.
    let margin = RELIST_MARGIN.as_millis() as u64 - cx.id.0 % 60_000;
    let renewal = Moment(moment_of(state.head.listed_until).0.saturating_sub(margin));
    let due = at(departure.min(renewal).min(state.head.announced.next_deadline()));
    Some(watch.count_due.map_or(due, |count_due| count_due.min(due)))
}

/// A timer that is too early does no harm, so a busy channel leaves it as it is.
fn set_timer(cx: &Context, tracked: &Tracked, state: &mut State, due: Instant) {
    if state.schedule.timer.is_some_and(|timer| timer <= due) {
        return;
    }
    let mut timers = cx.channels.timers.borrow_mut();
    if let Some(later) = state.schedule.timer.replace(due) {
        timers.remove(&(later, tracked.label.clone()));
    }
    timers.insert((due, tracked.label.clone()));
}

fn count_if_behind(cx: &Context, state: &mut State) {
    let is_behind = state.watch.as_ref().is_some_and(|watch| watch.may_have_missed());
    let was_behind = std::mem::replace(&mut state.schedule.is_counted_as_behind, is_behind);
    cx.channels.behind.update(|count| count + usize::from(is_behind) - usize::from(was_behind));
}
