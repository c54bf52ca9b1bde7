//! The channels that this node uses: what it knows of each, and the work that waits for it.
//!
//! A channel has at most two tasks, and only while they have work. One runs [`round`]s, which
//! answer requests and bring the room in line with this node. The other lets a watch catch up.

mod catch_up;
mod commit;
mod load;
mod plan;
mod replies;
mod round;
mod schedule;
mod state;
mod table;
mod watch;

use std::rc::Rc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;

pub use schedule::{attend_all, attend_due};
pub use state::Recipient;
pub use table::Table;

use super::context::Context;
use super::format::Record;
use super::jetstream::Stored;
use crate::broker::{Answer, OwnedId, Request, is_counted};
use schedule::attend;
use state::{Ask, Tracked};
use watch::{OwnMember, Watch};

/// Pollers come and go all the time. Where no client is told their number, it is stored this late.
const QUIET_COUNT_DELAY: Duration = Duration::from_secs(1);

pub fn ask(cx: &Rc<Context>, request: Request, recipient: Recipient) {
    let ask = Ask { request, recipient, since: Instant::now() };
    if cx.health.is_long_down() {
        return ask.answer(cx, Err(cx.health.unavailable()));
    }
    let tracked = cx.channels.open(cx, ask.request.channel());
    let mut state = tracked.state.borrow_mut();
    if let Request::Join { member: Some(member), .. } = &ask.request
        && let Some(watch) = &mut state.watch
    {
        let own = || OwnMember { member: member.clone(), is_admitted: false };
        watch.members.entry(member.id.clone()).or_insert_with(own);
    }
    state.asks.push_back(ask);
    drop(state);
    attend(cx, &tracked);
}

pub async fn ask_and_wait(cx: &Rc<Context>, request: Request) -> Answer {
    let (sender, answer) = oneshot::channel();
    ask(cx, request, Recipient::Task(sender));
    answer.await.map_err(|_| cx.health.unavailable())?
}

pub fn watch(cx: &Rc<Context>, tracked: &Rc<Tracked>, id: OwnedId) {
    replace_watch(cx, tracked, Some(Watch::new(id)));
}

pub fn unwatch(cx: &Rc<Context>, tracked: &Rc<Tracked>) {
    replace_watch(cx, tracked, None);
}

fn replace_watch(cx: &Rc<Context>, tracked: &Rc<Tracked>, watch: Option<Watch>) {
    let mut state = tracked.state.borrow_mut();
    if state.watch.is_some() || watch.is_some() {
        state.watch = watch.map(Box::new);
        state.request_tidying();
    }
    // Channels come and go while NATS is away, and one that it never heard of must not stay.
    if state.watch.is_none() && state.moves == 0 && state.version.is_none() {
        state.tidyings_done = state.tidyings_wanted;
    }
    drop(state);
    attend(cx, tracked);
}

pub fn release_member(cx: &Rc<Context>, tracked: &Rc<Tracked>, user: &str) {
    let mut state = tracked.state.borrow_mut();
    if state.watch.as_mut().is_some_and(|watch| watch.members.remove(user).is_some()) {
        state.request_tidying();
    }
    drop(state);
    attend(cx, tracked);
}

pub fn recount(cx: &Rc<Context>, tracked: &Rc<Tracked>, subscribers: u32) {
    let channel = &tracked.channel;
    let is_told = is_counted(&cx.shards.revision().apps[channel.app], &channel.name);
    let delay = if is_told { Duration::ZERO } else { QUIET_COUNT_DELAY };
    if let Some(watch) = &mut tracked.state.borrow_mut().watch {
        watch.subscribers = subscribers;
        watch.count_due.get_or_insert(Instant::now() + delay);
    }
    attend(cx, tracked);
}

/// Takes in a record that the listener has heard, with the messages of its batch.
pub fn hear(cx: &Rc<Context>, label: &str, stored: &Stored, room_messages: &[Stored]) {
    let Some(tracked) = cx.channels.find(label) else { return };
    let record = Record::read_or_void(stored);
    let is_late = record.events.first().is_some_and(|event| event.stamp < cx.clock.promised());
    let is_own = tracked.state.borrow().is_own(&record);
    tracked.advance(cx, record, room_messages);
    // A reader with a single position may have been told that no such stamp would come.
    if is_late && is_own {
        tracked.state.borrow_mut().needs_generation = true;
    }
    attend(cx, &tracked);
}

/// Drops all that is known of the channels, since the stream may no longer agree with it.
pub fn forget_all(cx: &Rc<Context>) {
    for tracked in cx.channels.all() {
        tracked.forget();
        attend(cx, &tracked);
    }
}
