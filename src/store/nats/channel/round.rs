//! Rounds: each takes the requests that have piled up for a channel, and writes one record for all.

use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::time::{sleep, timeout};

use super::commit::{self, Outcome};
use super::load::{self, Lookups};
use super::plan::{self, Plan, Verdict};
use super::replies::{Reading, answer_aside};
use super::schedule::{attend, has_chore_due};
use super::state::{Ask, Recipient, Tracked};
use crate::broker::{Aspect, Detail, Kind, Reply, Request, Stamp};
use crate::store::cluster::LONGEST_WAIT;
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::format::Shift;

const MAX_ASKS: usize = 256;
/// A round gets this long even if its first request has waited, so that the others have a chance.
const SHORTEST_ROUND: Duration = Duration::from_millis(500);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const REST: Duration = Duration::from_millis(100);
/// The node that is nearest to the leader would win every race, so it sits one out after this many.
const MAX_WINS_IN_A_ROW: u32 = 8;

struct Round<'a> {
    cx: &'a Rc<Context>,
    tracked: &'a Rc<Tracked>,
    /// Those that have not been answered.
    asks: Vec<Ask>,
}

pub async fn serve(cx: Rc<Context>, tracked: Rc<Tracked>) {
    let mut wins_in_a_row = 0;
    while let Some(mut round) = Round::next(&cx, &tracked) {
        let started = Instant::now();
        let moves = tracked.state.borrow().moves;
        let waited = round.asks.first().map_or(Duration::ZERO, |ask| started - ask.since);
        let patience = LONGEST_WAIT.saturating_sub(waited).max(SHORTEST_ROUND);
        if timeout(patience, round.run()).await != Ok(true) {
            round.give_up();
        }
        let is_uncontested = tracked.state.borrow().moves == moves + 1;
        wins_in_a_row = if is_uncontested { wins_in_a_row + 1 } else { 0 };
        if wins_in_a_row == MAX_WINS_IN_A_ROW {
            wins_in_a_row = 0;
            sleep(started.elapsed().min(REST)).await;
        }
    }
    let mut state = tracked.state.borrow_mut();
    state.schedule.is_served = false;
    state.schedule.served_at = Some(Instant::now());
    state.asks.shrink_to_fit();
    drop(state);
    cx.channels.served.update(|count| count - 1);
    attend(&cx, &tracked);
}

/// Only a plain publish can do without the room.
fn needs_room(ask: &Ask) -> bool {
    match &ask.request {
        Request::Publish(draft) => draft.replaces.is_some() || draft.content.kind == Kind::Deleted,
        _ => true,
    }
}

impl<'a> Round<'a> {
    fn next(cx: &'a Rc<Context>, tracked: &'a Rc<Tracked>) -> Option<Self> {
        let mut state = tracked.state.borrow_mut();
        while let Some(ask) = state.asks.pop_front_if(|ask| ask.since.elapsed() > LONGEST_WAIT) {
            ask.answer(cx, Err(cx.health.unavailable()));
        }
        let count = state.asks.len().min(MAX_ASKS);
        let has_work = count > 0 || has_chore_due(cx, &state);
        has_work.then(|| Self { cx, tracked, asks: state.asks.drain(..count).collect() })
    }

    fn give_up(self) {
        self.tracked.state.borrow_mut().schedule.resting_until = Some(Instant::now() + REST);
        let error = self.cx.health.unavailable();
        self.asks.into_iter().for_each(|ask| ask.answer(self.cx, Err(error.clone())));
    }

    /// Returns false if it is unknown what has become of the requests.
    async fn run(&mut self) -> bool {
        let Self { cx, tracked, .. } = *self;
        let mut lookups = Lookups::default();
        let mut is_up_to_date = false;
        loop {
            cx.health.await_up().await;
            let tidies = match self.prepare(&mut lookups).await {
                Ok(tidies) => tidies,
                Err(fault) => {
                    self.pause_after(&fault).await;
                    continue;
                }
            };
            let tidying = tracked.state.borrow().tidyings_wanted;
            let mut plan = plan::make(cx, tracked, &self.asks, &lookups, tidies);
            let is_idle = plan.write.is_none();
            let shift = match plan.write.take() {
                Some(write) => match commit::write(cx, tracked, write).await {
                    Outcome::Stored(shift) => shift,
                    Outcome::Overtaken => continue,
                    Outcome::Unknown => return false,
                },
                // Without a write, only a tick shows that no acknowledged record is yet to be heard.
                None if !self.asks.is_empty() && !is_up_to_date => {
                    cx.ticks.barrier().await;
                    is_up_to_date = true;
                    lookups.log = None;
                    continue;
                }
                None => Shift::default(),
            };
            self.note_done(&plan, tidying);
            if is_idle {
                self.rest_if_stuck();
            }
            self.answer(plan.verdicts, shift).await;
            return true;
        }
    }

    /// Loads all that a plan needs, and returns whether that is to tidy the room.
    async fn prepare(&self, lookups: &mut Lookups) -> Result<bool, Fault> {
        let Self { cx, tracked, asks } = self;
        let takes = asks.iter().any(|ask| matches!(ask.request, Request::Take { .. }));
        loop {
            let tidies = asks.iter().any(needs_room) || has_chore_due(cx, &tracked.state.borrow());
            // These are boxed, since most rounds find everything at hand and should stay small.
            if !tracked.is_loaded(cx, tidies) {
                Box::pin(load::state(cx, tracked, tidies)).await?;
            } else if !lookups.suffice(cx, &tracked.state.borrow().head, takes) {
                *lookups = Box::pin(load::lookups(cx, tracked, asks)).await?;
            } else {
                return Ok(tidies);
            }
        }
    }

    async fn pause_after(&self, fault: &Fault) {
        self.cx.health.note_fault(self.cx, fault);
        sleep(RETRY_PAUSE).await;
    }

    /// A chore may have to wait for something that is yet to be heard, and must not spin meanwhile.
    fn rest_if_stuck(&self) {
        let mut state = self.tracked.state.borrow_mut();
        if has_chore_due(self.cx, &state) {
            state.schedule.resting_until = Some(Instant::now() + REST);
        }
    }

    fn note_done(&self, plan: &Plan, tidying: u64) {
        let state = &mut *self.tracked.state.borrow_mut();
        self.cx.scans.add_property_bytes(plan.property_growth);
        match plan.is_tidy {
            Some(true) => state.tidyings_done = tidying,
            Some(false) => state.request_tidying(),
            None => {}
        }
        if let Some(watch) = &mut state.watch
            && state.head.nodes.get(&self.cx.id) == Some(&watch.subscribers)
        {
            watch.count_due = None;
        }
    }

    /// What is settled is answered first, so that a slow read cannot turn it into a refusal.
    async fn answer(&mut self, verdicts: Vec<Verdict>, shift: Shift) {
        let later = self.asks.split_off(verdicts.len());
        for ask in later.into_iter().rev() {
            self.tracked.state.borrow_mut().asks.push_front(ask);
        }
        for (ask, verdict) in std::mem::take(&mut self.asks).into_iter().zip(verdicts) {
            self.settle(ask, verdict, shift);
        }
        if !self.asks.is_empty() {
            Box::pin(self.answer_reads()).await;
        }
    }

    /// A request whose answer has to be read is put back.
    fn settle(&mut self, ask: Ask, verdict: Verdict, shift: Shift) {
        let answer = match verdict {
            Verdict::Published(stamp) => {
                self.note_published(&ask, shift.apply(stamp));
                Ok(Reply::at(shift.apply(stamp)))
            }
            Verdict::Repeated(stamp) => Ok(Reply::at(shift.apply(stamp))),
            Verdict::Taken(events) => {
                let name = &self.tracked.channel.name;
                let events = events.into_iter().map(|event| (name.clone(), event)).collect();
                let position = self.tracked.state.borrow().head.position();
                Ok(Reply::with_detail(position, Detail { events, ..Detail::default() }))
            }
            Verdict::Refused(error) => Err(error),
            Verdict::Read if matches!(ask.request, Request::Inspect(_, Aspect::History { .. })) => {
                return self.cx.spawn(answer_aside(self.cx.clone(), self.tracked, ask));
            }
            Verdict::Read => {
                self.note_admitted(&ask);
                return self.asks.push(ask);
            }
        };
        ask.answer(self.cx, answer);
    }

    async fn answer_reads(&mut self) {
        let mut reading = Reading::new(self.cx, self.tracked);
        self.asks.reverse();
        while let Some(ask) = self.asks.last() {
            match reading.reply_to(&ask.request).await {
                Ok(reply) => self.asks.pop().expect("it was just read").answer(self.cx, Ok(reply)),
                Err(fault) => self.pause_after(&fault).await,
            }
        }
    }

    fn note_published(&self, ask: &Ask, stamp: Stamp) {
        if let (Request::Publish(draft), Recipient::Shard(asker)) = (&ask.request, &ask.recipient) {
            let node = &self.cx.shards.revision().node;
            node.note_published(asker.via, &draft.channel, stamp, &draft.content);
        }
    }

    fn note_admitted(&self, ask: &Ask) {
        if let Request::Join { member: Some(member), .. } = &ask.request
            && let Some(watch) = &mut self.tracked.state.borrow_mut().watch
            && let Some(own) = watch.members.get_mut(&member.id)
        {
            own.is_admitted = true;
        }
    }
}
