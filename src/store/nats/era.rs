//! Eras. A new one begins whenever the stream may have lost messages.
//!
//! A channel whose last record is of an earlier era keeps its events and begins a new generation,
//! which is a gap for every cursor.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::time::sleep;

use super::channel;
use super::connection::Fault;
use super::context::Context;
use super::format::{Era, Subjects};
use super::jetstream::{GUARD_FAILED, Guard, Outgoing, Stored};
use crate::broker::Stamp;

/// Every running node ticks at least twice in this time.
const WITNESS_TIMEOUT: Duration = Duration::from_millis(2500);
const WITNESS_POLL_INTERVAL: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Eras {
    /// When the present one began. It is zero until the node knows.
    current: Cell<Stamp>,
    /// The term for which this node has last vouched.
    term: RefCell<String>,
    /// Where the era's message was last found.
    sequence: Cell<u64>,
}

impl Eras {
    pub fn current(&self) -> Stamp {
        self.current.get()
    }
}

/// A term lasts as long as one leader does, and a stream loses messages only between two terms. A
/// node that has followed it into a new term records that, for the nodes that start later.
///
/// A server without a cluster keeps its term when the stream is restored from a backup. That shows
/// in that the stream was `created` after the era's message was stored.
pub async fn confirm_term(cx: &Rc<Context>, term: &str, created: Stamp) -> Result<(), Fault> {
    if *cx.eras.term.borrow() == term {
        return Ok(());
    }
    cx.ticks.barrier().await;
    let is_starting = cx.eras.current() == Stamp::ZERO;
    let stored = cx.jetstream.last(Subjects::ERA).await?;
    let is_restored = stored.as_ref().is_some_and(|stored| stored.time < created);
    let found = stored.and_then(|stored| take_note(cx, &stored));
    let is_vouched_for = match &found {
        Some(era) => !is_starting || (era.term == term && !is_restored) || await_witness(cx).await,
        None => false,
    };
    if is_vouched_for {
        store(cx, term, None).await?;
    } else {
        if found.is_some() {
            let change = if is_restored { "restored the stream" } else { "changed its leader" };
            tracing::warn!("NATS has {change} with no node running, so cursors get a gap");
        }
        store(cx, term, Some(found.map_or(cx.eras.current(), |era| Stamp(era.began)))).await?;
    }
    cx.eras.term.replace(term.to_owned());
    Ok(())
}

/// A purge leaves the sequence and the term as they are. It shows in that the era's message has gone,
/// which never expires.
pub async fn check_for_purge(cx: &Rc<Context>, first_sequence: u64) -> Result<(), Fault> {
    if first_sequence > cx.eras.sequence.get() && read(cx).await?.1.is_none() {
        declare_loss(cx, Stamp::ZERO).await?;
    }
    Ok(())
}

/// For a node that has found that the stream lacks something that it took at `lost_at`.
pub async fn declare_loss(cx: &Rc<Context>, lost_at: Stamp) -> Result<(), Fault> {
    let term = cx.eras.term.borrow().clone();
    store(cx, &term, Some(lost_at.max(cx.eras.current()))).await
}

pub fn hear(cx: &Rc<Context>, stored: &Stored) {
    // A node that is starting has yet to decide whether it believes the era.
    if let Ok(era) = serde_json::from_slice::<Era>(&stored.body)
        && cx.eras.current() > Stamp::ZERO
    {
        adopt(cx, Stamp(era.began));
    }
}

async fn await_witness(cx: &Context) -> bool {
    let started = Instant::now();
    while !cx.peers.has_witness() && started.elapsed() < WITNESS_TIMEOUT {
        sleep(WITNESS_POLL_INTERVAL).await;
    }
    cx.peers.has_witness()
}

/// Sees to it that the stream has an era in this term, and one that began after `must_follow`.
/// Another node's will do, so that one loss is one gap.
async fn store(cx: &Rc<Context>, term: &str, must_follow: Option<Stamp>) -> Result<(), Fault> {
    loop {
        let (sequence, found) = read(cx).await?;
        let found_began = found.as_ref().map_or(Stamp::ZERO, |era| Stamp(era.began));
        let is_new_enough = found.is_some() && Some(found_began) > must_follow;
        if is_new_enough && found.is_some_and(|era| era.term == term || must_follow.is_some()) {
            adopt(cx, found_began);
            return Ok(());
        }
        let latest = found_began.max(must_follow.unwrap_or_default()).max(cx.eras.current());
        let began =
            if is_new_enough { found_began.0 } else { cx.clock.floor().0.max(latest.0 + 1) };
        let body = serde_json::to_vec(&Era { began, term: term.to_owned() }).map_err(Fault::of)?;
        let message = Outgoing {
            subject: Subjects::ERA.into(),
            body: body.into(),
            life: None,
            is_rollup: true,
        };
        let guard = Guard { filter: Subjects::ERA, sequence };
        match cx.jetstream.write_at_once(&[], &message, Some(guard)).await {
            Err(fault) if fault.has_code(&GUARD_FAILED) => {}
            result => return result.map(|()| adopt(cx, Stamp(began))),
        }
    }
}

async fn read(cx: &Context) -> Result<(u64, Option<Era>), Fault> {
    let Some(stored) = cx.jetstream.last(Subjects::ERA).await? else { return Ok((0, None)) };
    Ok((stored.sequence, take_note(cx, &stored)))
}

fn take_note(cx: &Context, stored: &Stored) -> Option<Era> {
    cx.eras.sequence.set(stored.sequence);
    serde_json::from_slice(&stored.body).ok()
}

fn adopt(cx: &Rc<Context>, began: Stamp) {
    let before = cx.eras.current();
    if began <= before {
        return;
    }
    cx.eras.current.set(began);
    channel::forget_all(cx);
    if before > Stamp::ZERO {
        tracing::error!("NATS may have lost events, so subscribers are told of a gap");
    }
}
