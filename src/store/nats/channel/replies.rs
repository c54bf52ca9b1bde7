//! The answers to joins and questions, which are read from a channel's state.

use super::load::{self, Log};
use super::state::{State, Tracked};
use crate::broker::{Aspect, Detail, Event, Members, Reply, Request, Stamp, Summary};
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::format::Head;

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
        let name = &self.tracked.channel.name;
        match *request {
            Request::Inspect(_, Aspect::History { pivot, count }) => {
                let events = around(self.log(version, &head).await?, pivot, count);
                detail.events = events.into_iter().map(|event| (name.clone(), event)).collect();
            }
            Request::Inspect(_, Aspect::Summary) => {
                // The head knows the length of a history from which nothing has expired or is taken.
                let is_whole =
                    head.taken.is_empty() && !head.has_expired(head.checkpoints[0].time, now);
                if !is_whole {
                    detail.summaries[0].stored =
                        self.log(version, &head).await?.events.len() as u32;
                }
            }
            _ => {}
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
