//! Brings a watch up to its channel's last record.

use std::rc::Rc;
use std::time::Duration;

use tokio::time::sleep;

use super::load;
use super::schedule::attend;
use super::state::{State, Tracked};
use super::watch::Watch;
use crate::broker::OwnedId;
use crate::store::nats::connection::Fault;
use crate::store::nats::context::Context;
use crate::store::nats::format::{Record, Subjects};

const RETRY_PAUSE: Duration = Duration::from_millis(100);

struct Reader {
    cx: Rc<Context>,
    tracked: Rc<Tracked>,
    id: OwnedId,
}

pub fn start(cx: &Rc<Context>, tracked: &Rc<Tracked>, state: &mut State) {
    let Some(watch) = &mut state.watch else { return };
    watch.is_reading = true;
    let reader = Reader { cx: cx.clone(), tracked: tracked.clone(), id: watch.follower.id };
    cx.spawn(reader.run());
}

impl Reader {
    async fn run(self) {
        let Self { cx, tracked, .. } = &self;
        while let Some(latest) = self.latest() {
            let is_done = |watch: &mut Watch| watch.finish_reading(cx, &tracked.channel, &latest);
            if self.with_watch(is_done) != Some(false) {
                break;
            }
            if let Err(fault) = self.read_through(&latest).await {
                cx.health.note_fault(cx, &fault);
                sleep(RETRY_PAUSE).await;
            }
        }
        if self.with_watch(|watch| watch.is_reading = false).is_some() {
            attend(cx, tracked);
        }
    }

    /// The channel's last record without its events, unless a round has to replace that first.
    fn latest(&self) -> Option<Record> {
        let state = self.tracked.state.borrow();
        let sequence = state.version.filter(|_| state.is_current(&self.cx))?;
        let head = state.head.clone();
        Some(Record { sequence, previous_event: head.last_event, head, ..Record::default() })
    }

    async fn read_through(&self, latest: &Record) -> Result<(), Fault> {
        let Self { cx, tracked, .. } = self;
        let era = cx.eras.current();
        if self.read_missed(latest).await? {
            return Ok(());
        }
        let log = load::log(cx, &tracked.label, latest.sequence, &latest.head).await?;
        if cx.eras.current() == era {
            let Record { sequence, head, .. } = latest;
            self.with_watch(|watch| watch.fill(cx, &tracked.channel, *sequence, head, log));
        }
        Ok(())
    }

    /// Reports the records since the last one, as if they had been heard. Those may be more than the
    /// history. Returns false if some are gone, or if the generation is another.
    async fn read_missed(&self, latest: &Record) -> Result<bool, Fault> {
        let Self { cx, tracked, .. } = self;
        let head = &latest.head;
        let era = cx.eras.current();
        loop {
            let place = |watch: &mut Watch| (watch.follower.position(), watch.reported_through);
            let Some(((generation, position), sequence)) = self.with_watch(place) else {
                return Ok(true);
            };
            if generation != head.generation.0 || position >= head.position() {
                return Ok(generation == head.generation.0);
            }
            let page = cx.jetstream.page(&Subjects::events(&tracked.label), sequence + 1).await?;
            let records = page.iter().take_while(|stored| stored.sequence <= latest.sequence);
            let mut records = records.map(Record::read_or_void).peekable();
            let is_usable = records.peek().is_some() && cx.eras.current() == era;
            let follow =
                |watch: &mut Watch| records.all(|it| watch.follow(cx, &tracked.channel, &it));
            if !is_usable || self.with_watch(follow) == Some(false) {
                return Ok(false);
            }
        }
    }

    /// Returns `None` if the watch has ended.
    fn with_watch<T>(&self, change: impl FnOnce(&mut Watch) -> T) -> Option<T> {
        let mut state = self.tracked.state.borrow_mut();
        state.watch.as_deref_mut().filter(|watch| watch.follower.id == self.id).map(change)
    }
}
