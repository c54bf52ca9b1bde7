//! Which events a Pusher connection gets, and in which form.

use smallvec::SmallVec;

use super::client::Client;
use super::deltas::{base_frame, put_delta};
use super::protocol::{CloseReason, Writer};
use super::resume::Position;
use super::state::Role;
use super::user;
use crate::broker::{CursorWriter, Event, Kind, Run, Stamp};
use crate::config::Protocol;
use crate::session::{Context, Delivery, Deltas, Effort, Flow, Format, Output, Pace, ShareKey};

/// What decides a run's bytes, besides its events.
#[derive(Hash)]
struct Encoding {
    protocol: Protocol,
    has_positions: bool,
}

impl Client {
    pub(super) fn deliver(&mut self, cx: &mut Context) -> Flow {
        if self.is_terminated(cx.broker.feeds()) {
            return self.close(cx, CloseReason::Terminated);
        }
        let is_resumable = self.resumption().is_some();
        let is_held_up = (!is_resumable && self.awaits_close(cx))
            || (self.pace != Pace::Live && !self.reader.prepare(cx.broker, cx.id));
        if is_held_up {
            self.pace = Pace::stall(cx, &self.reader);
        }
        if is_held_up || self.pace.must_wait(cx, &self.reader) {
            return Flow::Continue;
        }
        while let Some(index) = self.reader.take_gap(cx.broker.feeds()) {
            // The protocol has no word for a gap, so a stock client is made to reconnect.
            if !(is_resumable && self.tell_gap(cx, index)) {
                return self.close(cx, CloseReason::Gap);
            }
        }
        let mut budget = self.pace.budget(cx);
        while let Some(run) = self.reader.next_run(cx.broker.feeds(), &mut budget) {
            match self.reader.subscriptions()[run.index].extra.role {
                Role::Subscriber => {
                    let cursors =
                        is_resumable.then(|| CursorWriter::new(&cx.apps[self.app], cx.broker));
                    let deltas = (&mut cx.scratch.deltas, &mut *cx.effort);
                    self.put_run(&mut cx.out, &run, cursors, deltas);
                }
                Role::Watcher => {
                    user::put_changes(&mut Writer::new(cx.out.buffer(), self.protocol), &run)
                }
                Role::SignedInUser => {}
            }
        }
        self.put_counts(cx);
        self.pace = self.pace.after_reading(cx, &self.reader, budget);
        if self.pace == Pace::Live && is_resumable {
            self.refresh_positions(cx);
            self.renew_members(cx);
        }
        Flow::Continue
    }

    fn put_run(
        &mut self,
        output: &mut Output,
        run: &Run,
        cursors: Option<CursorWriter>,
        (deltas, effort): (&mut Deltas, &mut Effort),
    ) {
        let state = &mut self.reader.subscriptions_mut()[run.index].extra;
        let has_deltas = state.has_deltas.unwrap_or(self.extras.has_deltas);
        let mut base = state.existing_mut().and_then(|options| options.base.take());
        let is_common = run.feed.is_shared()
            && !has_deltas
            && state.filter.is_none()
            && state.listed_at.max(run.feed.tail.last_exclusion()) < run.first();
        let encoding = Encoding { protocol: self.protocol, has_positions: cursors.is_some() };
        let channel = &run.feed.channel;
        output.put(is_common.then(|| ShareKey::of(run, Format::of(&encoding))), |out| {
            let mut writer = Writer::new(out, self.protocol);
            let shown = || run.events().filter(|event| self.shows(run, event));
            if let Some(cursors) = cursors {
                let stamps: SmallVec<[Stamp; 8]> = shown().map(|event| event.stamp).collect();
                if !stamps.is_empty() {
                    let next = Position::Next(&stamps);
                    self.put_position(&mut writer, &cursors, (run.index, &channel.name), next);
                }
            }
            for event in shown() {
                let mut delivery = Delivery::Ordinary;
                if has_deltas {
                    let render = || base_frame(&channel.name, event);
                    let format = Format::of(&self.protocol);
                    delivery = deltas.encode((channel, event), format, &mut base, effort, render);
                }
                match delivery {
                    Delivery::Ordinary => writer.event(&channel.name, &event.content),
                    Delivery::Whole(frame) => writer.frame(&frame),
                    Delivery::Delta(delta) => put_delta(&mut writer, &channel.name, event, &delta),
                }
            }
        });
        if base.is_some() {
            let state = &mut self.reader.subscriptions_mut()[run.index].extra;
            state.to_mut().base = base;
        }
    }

    /// Each event that this lets through takes exactly one frame.
    fn shows(&self, run: &Run, event: &Event) -> bool {
        let state = &self.reader.subscriptions()[run.index].extra;
        let content = &event.content;
        let is_excluded = content.except.is_some_and(|id| {
            id == self.socket_id.0
                || self.resumption().is_some_and(|it| it.earlier_sockets.contains(&id))
        });
        let is_news = match content.kind {
            Kind::Published | Kind::FromClient => !is_excluded,
            Kind::MemberAdded | Kind::MemberRemoved => event.stamp > state.listed_at,
            Kind::Terminate | Kind::Deleted => false,
        };
        is_news && run.feeds.passes(state.filter.as_ref(), content)
    }

    fn put_counts(&mut self, cx: &mut Context) {
        for subscription in self.reader.subscriptions_mut() {
            let feed = &cx.broker.feeds()[subscription.feed];
            if !subscription.awaits_answer() && feed.count != subscription.extra.count {
                subscription.extra.to_mut().count = feed.count;
                let data = format!(r#"{{"subscription_count":{}}}"#, feed.count);
                let mut writer = Writer::new(cx.out.buffer(), self.protocol);
                writer.internal("subscription_count", Some(&feed.channel.name), data.as_bytes());
            }
        }
    }
}
