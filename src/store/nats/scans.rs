//! What takes a look at all channels: surveys, the sweep of dead nodes, and the size of properties.

use std::cell::Cell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::try_join_all;
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::channel::ask_and_wait;
use super::connection::Fault;
use super::context::Context;
use super::format::{Record, Subjects, Topic, channel_of, read_attendance, read_retained};
use super::jetstream::Stored;
use crate::broker::rules::Attendance;
use crate::broker::{Answer, Asker, Aspect, Report, Request, RequestError, Retained, Survey};
use crate::store::cluster::survey;

const RETRY_PAUSE: Duration = Duration::from_secs(1);
const RECOUNT_INTERVAL: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Scans {
    surveys: Cell<usize>,
    is_sweep_due: Notify,
    has_retained_changed: Notify,
    /// What all properties took up at the last count, with this node's changes since.
    property_bytes: Cell<usize>,
}

#[derive(Deserialize)]
struct Listing {
    total: usize,
    state: ListingState,
}

#[derive(Deserialize)]
struct ListingState {
    #[serde(default)]
    subjects: BTreeMap<String, IgnoredAny>,
}

impl Scans {
    pub fn request_sweep(&self) {
        self.is_sweep_due.notify_one();
    }

    pub fn note_retained(&self) {
        self.has_retained_changed.notify_one();
    }

    pub fn property_bytes(&self) -> usize {
        self.property_bytes.get()
    }

    pub fn add_property_bytes(&self, change: isize) {
        self.property_bytes.update(|bytes| bytes.saturating_add_signed(change));
    }
}

pub async fn survey(cx: Rc<Context>, asker: Asker, question: Survey) {
    let running = &cx.scans.surveys;
    let answer = match survey::check_running(running.get()) {
        Ok(()) => {
            running.update(|count| count + 1);
            let answer = gather(&cx, question).await;
            running.update(|count| count - 1);
            answer
        }
        Err(error) => Err(error),
    };
    cx.report(asker.via, Report::Answer(asker, answer));
}

async fn gather(cx: &Rc<Context>, Survey { app, subject }: Survey) -> Answer {
    let revision = cx.shards.revision();
    let filter = cx.subjects.stored(&Subjects::records_of_app(&revision.apps[app]));
    let mut matching = BTreeMap::new();
    let mut offset = 0;
    loop {
        let query = json!({"subjects_filter": filter, "offset": offset});
        let listing = cx.jetstream.call::<Listing>("STREAM.INFO", query).await;
        let Listing { total, state } = listing.map_err(|_| cx.health.unavailable())?;
        for name in state.subjects.keys().filter_map(|name| cx.subjects.unprefixed(name)) {
            if let Topic::Record(label) = Topic::of(name)
                && let Some(channel) = channel_of(label, &revision)
                && channel.name.starts_with(survey::name_prefix(&subject))
            {
                matching.insert(channel.name.clone(), channel);
            }
        }
        survey::check_matching(matching.len())?;
        offset += state.subjects.len();
        if offset >= total || state.subjects.is_empty() {
            break;
        }
    }
    survey::answer(matching.into_values(), &subject, async |it| ask_and_wait(cx, it).await).await
}

/// Each node takes the dead out of the channels that it uses. This finds the other channels.
pub async fn sweep_dead_nodes(cx: Rc<Context>) {
    loop {
        cx.scans.is_sweep_due.notified().await;
        while cx.peers.is_sweeper(&cx)
            && let Err(error) = sweep(&cx).await
        {
            tracing::debug!("the sweep of dead nodes will be repeated: {error}");
            sleep(RETRY_PAUSE).await;
        }
    }
}

async fn sweep(cx: &Rc<Context>) -> Result<(), RequestError> {
    let revision = cx.shards.revision();
    // A node that does not know the apps yet would pass over their channels.
    if revision.settings.awaits_apps() {
        return Err(cx.health.unavailable());
    }
    for filter in [Subjects::ALL_HEADS, Subjects::ALL_MEMBERS] {
        let mut next = 1;
        loop {
            let page =
                cx.jetstream.page(filter, next).await.map_err(|_| cx.health.unavailable())?;
            let Some(last) = page.last() else { break };
            next = last.sequence + 1;
            let labels: BTreeSet<_> = page.iter().filter_map(|it| label_to_sweep(cx, it)).collect();
            let channels = labels.into_iter().filter_map(|label| channel_of(label, &revision));
            // A room is put in order before any question about it is answered.
            let tidy = |channel| ask_and_wait(cx, Request::Inspect(channel, Aspect::Members));
            try_join_all(channels.map(tidy)).await?;
        }
    }
    Ok(())
}

fn label_to_sweep<'a>(cx: &Context, stored: &'a Stored) -> Option<&'a str> {
    let is_dead = |node: &_| cx.peers.is_dead(cx, *node);
    match Topic::of(&stored.subject) {
        Topic::Record(label) => {
            Record::read(stored)?.head.nodes.keys().any(is_dead).then_some(label)
        }
        Topic::Member(label, _) => match read_attendance(&stored.body)? {
            Attendance::Present { holders, .. } => holders.iter().any(is_dead).then_some(label),
            Attendance::Departing(_) => Some(label),
            Attendance::Absent => None,
        },
        _ => None,
    }
}

pub async fn count_properties(cx: Rc<Context>) {
    loop {
        cx.health.await_up().await;
        let Ok(bytes) = property_bytes(&cx).await else {
            sleep(RETRY_PAUSE).await;
            continue;
        };
        cx.scans.property_bytes.set(bytes);
        sleep(RECOUNT_INTERVAL).await;
        cx.scans.has_retained_changed.notified().await;
    }
}

async fn property_bytes(cx: &Context) -> Result<usize, Fault> {
    let mut bytes = 0;
    let mut next = 1;
    loop {
        let page = cx.jetstream.page(Subjects::ALL_RETAINED, next).await?;
        let Some(last) = page.last() else { return Ok(bytes) };
        next = last.sequence + 1;
        bytes += page.iter().map(|it| permanent_weight(read_retained(it).as_ref())).sum::<usize>();
    }
}

/// What a retained event counts for against `history.retained`.
pub fn permanent_weight(retained: Option<&Retained>) -> usize {
    let permanent = retained.filter(|retained| retained.expiry == Retained::PERMANENT);
    permanent.map_or(0, |retained| retained.event.content.weight())
}
