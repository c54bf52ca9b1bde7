//! The modes that stay open: streaming, EventSource and WebSocket.

use std::sync::Arc;

use super::state::{Mode, Subscriber};
use crate::broker::Budget;
use crate::config::Route;
use crate::dialect::push_stream::lifecycle;
use crate::dialect::push_stream::message::{Message, Wrapping};
use crate::session::{Context, Failure, Flow, Format, Pace, ShareKey};
use crate::wire::Put;

impl Subscriber {
    fn begin_stream(&mut self, cx: &mut Context) {
        let Mode::Stream { wrapping, head, header_padding } = &mut self.mode else { return };
        let out = cx.out.buffer();
        let header = &self.settings.header_template;
        // One more header may have to go in before the empty line that ends the head.
        out.put(&head[..head.len() - "\r\n".len()]);
        if let Some(channels) = std::mem::take(&mut self.gaps).value() {
            out.put("X-Parkd-Gap: ").put(&*channels).put("\r\n");
        }
        out.put("\r\n");
        if !header.is_empty() || wrapping.route == Route::Eventsource {
            wrapping.put_fixed(out, header, *header_padding, &self.settings);
        }
        *head = Vec::new();
        self.pace = Some(Pace::Starting);
        self.announce(cx, true);
    }

    pub(super) fn stream(&mut self, cx: &mut Context, wrapping: Wrapping) -> Flow {
        if self.pace.is_none() {
            self.begin_stream(cx);
        }
        // The head has gone out, so only the end of the stream can tell of a gap.
        if self.gaps.value().is_some() {
            return self.finish(cx, Some(&Failure::new(500, "Messages were lost.")));
        }
        let Some(pace) = self.pace.filter(|pace| !pace.must_wait(cx, &self.ordered.reader)) else {
            return Flow::Continue;
        };
        let mut budget = pace.budget(cx).with_envelope(wrapping.padding.into());
        while self.put_run(cx, wrapping, &mut budget) {}
        self.pace = Some(pace.after_reading(cx, &self.ordered.reader, budget));
        if self.ordered.reader.subscriptions().is_empty() {
            return self.finish(cx, None);
        }
        self.ordered.pause(cx.broker, cx.id);
        Flow::Continue
    }

    /// Returns whether there was a run to write.
    fn put_run(&mut self, cx: &mut Context, wrapping: Wrapping, budget: &mut Budget) -> bool {
        let Some(mut run) = self.ordered.next_run(cx.broker, budget) else { return false };
        let is_deleted = run.end_at(|event| event.content.ends_channel());
        // The address of the settings stands for them, since they outlive any flush.
        let format = Format::of(&(wrapping, Arc::as_ptr(&self.settings).addr()));
        let key = (run.first() > self.backtrack_end).then(|| ShareKey::of(&run, format));
        cx.out.put(key, |out| {
            for event in run.events().filter(|event| self.shows(event)) {
                let message = Message::of(event, &run.feed.channel.name);
                wrapping.put_message(out, &message, &self.settings);
            }
        });
        if is_deleted {
            let index = run.index;
            let name = run.feed.channel.name.clone();
            self.ordered.reader.unsubscribe(cx.broker, index);
            if let Some(events_channel) = self.settings.events_channel() {
                lifecycle::announce(
                    cx.broker,
                    &cx.apps[self.app],
                    events_channel,
                    "client_unsubscribed",
                    &name,
                );
            }
        }
        true
    }
}
