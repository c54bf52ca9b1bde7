//! The answers to joins and questions, which are read from a channel's state.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::timeout;

use super::load::{self, Log};
use super::state::{Ask, State, Tracked};
use crate::broker::{
    Aspect, Detail, Event, GenerationStart, Members, Reply, Request, Stamp, Summary,
};
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::format::Head;

const LONGEST_HISTORY_READ: Duration = Duration::from_secs(10);

/// The requests of one round, which share one reading of the history.
pub struct Reading<'a> {
    cx: &'a Context,
    tracked: &'a Tracked,
    log: Option<Log>,
}

impl<'a> Reading<'a> {
    pub fn new(cx: &'a Context, tracked: &'a Tracked) -> Self {
        Self { cx, tracked, log: None }
    }

    pub async fn reply_to(&mut self, request: &Request) -> Result<Reply, Fault> {
        load::state(self.cx, self.tracked, true).await?;
        let now = self.cx.clock.now();
        let (version, head, mut detail) = self.read_state(request, now);
        // The head knows the length of a history from which nothing has expired or is taken.
        let is_whole = head.taken.is_empty() && !head.has_expired(head.checkpoints[0].time, now);
        if let Some(summary) = detail.summaries.first_mut().filter(|_| !is_whole) {
            summary.stored = self.log(version, &head).await?.events.len() as u32;
        }
        Ok(Reply::with_detail(head.position(), detail))
    }

    fn read_state(&self, request: &Request, now: Stamp) -> (u64, Head, Detail) {
        let state = &mut *self.tracked.state.borrow_mut();
        let head = if state.head.is_valid(now) { state.head.clone() } else { Head::default() };
        let mut detail = Detail { retained: state.retained(now), ..Detail::default() };
        match request {
            Request::Join { wants_members: true, .. } | Request::Inspect(_, Aspect::Members) => {
                detail.members = Some(members(state));
            }
            Request::Inspect(_, Aspect::Position) => {
                detail.generation = GenerationStart::new(head.generation.0);
            }
            Request::Inspect(channel, Aspect::Summary) => detail.summaries.push(Summary {
                name: channel.name.clone(),
                subscribers: head.subscribers(),
                users: state.room.as_ref().map_or(0, |copy| copy.room.members.len() as u32),
                published: head.published(now),
                stored: head.stored,
            }),
            _ => {}
        }
        (state.version.unwrap_or(0), head, detail)
    }

    async fn log(&mut self, version: u64, head: &Head) -> Result<&Log, Fault> {
        let log = match self.log.take() {
            Some(log) => log,
            None => load::log(self.cx, &self.tracked.label, version, head).await?,
        };
        Ok(self.log.insert(log))
    }
}

/// A long history takes its time to read, and must not hold up the channel's next round.
pub fn answer_aside(
    cx: Rc<Context>,
    tracked: &Tracked,
    ask: Ask,
) -> impl Future<Output = ()> + use<> {
    let state = tracked.state.borrow();
    let (version, head) = (state.version.unwrap_or(0), state.head.clone());
    let label = tracked.label.clone();
    async move {
        let Request::Inspect(channel, Aspect::History { pivot, count }) = &ask.request else {
            return;
        };
        let read = async {
            let _permit = cx.channels.history_reads.acquire().await;
            load::log(&cx, &label, version, &head).await
        };
        let Ok(Ok(log)) = timeout(LONGEST_HISTORY_READ, read).await else {
            return ask.answer(&cx, Err(cx.health.unavailable()));
        };
        let events = around(&log, *pivot, *count).into_iter();
        let events = events.map(|event| (channel.name.clone(), event)).collect();
        let detail = Detail { events, ..Detail::default() };
        ask.answer(&cx, Ok(Reply::with_detail(head.position(), detail)));
    }
}

fn members(state: &mut State) -> Members {
    state.room.as_mut().map_or_else(Members::default, |copy| copy.room.members.snapshot())
}

/// Returns up to `count` messages on either side of `pivot`, oldest first.
fn around(log: &Log, pivot: Stamp, count: usize) -> Vec<Event> {
    let messages: Vec<_> = log.events.iter().filter(|it| it.content.kind.is_message()).collect();
    let split = messages.partition_point(|event| event.stamp <= pivot);
    let end = split.saturating_add(count).min(messages.len());
    messages[split.saturating_sub(count)..end].iter().map(|&event| event.clone()).collect()
}
