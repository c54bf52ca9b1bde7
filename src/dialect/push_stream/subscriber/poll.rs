//! The modes that send one response: polling and long polling.

use super::state::Subscriber;
use crate::broker::Budget;
use crate::dialect::push_stream::message::{Message, TIMED_OUT};
use crate::dialect::push_stream::resume::time_and_tag;
use crate::session::{Context, Flow, Pace};
use crate::wire::Put;

impl Subscriber {
    pub(super) fn poll(&mut self, cx: &mut Context, callback: Option<&str>) -> Flow {
        let settings = self.settings.clone();
        let feeds = cx.broker.feeds();
        let separator = if callback.is_some() {
            ","
        } else if settings.is_rts() {
            "\n"
        } else {
            ""
        };
        let mut budget = Budget::PAGE;
        let mut messages = Vec::new();
        let mut last = None;
        self.ordered.reader.skip(feeds, |_, event| !Message::is_shown(event));
        while let Some(run) = self.ordered.next_run(cx.broker, &mut budget) {
            for event in run.events().filter(|event| self.shows(event)) {
                if last.is_some() {
                    messages.put(separator);
                }
                last = Some(event.stamp);
                Message::of(event, &run.feed.channel.name).put(&mut messages, &settings);
            }
        }
        let has_gap = self.gaps.value().is_some();
        let has_news = last.is_some() || (has_gap && self.resume.follows_headers);
        if !has_news && !self.is_plain_poll && cx.now.moment < self.until {
            self.ordered.pause(cx.broker, cx.id);
            self.announce(cx, true);
            self.pace = Some(Pace::Live);
            return Flow::Continue;
        }
        // Where it is safe, the headers repeat the last message's position or a plain poll's own.
        let reached = self.ordered.position(cx.broker);
        let familiar = last.or(self.resume.position.filter(|_| self.is_plain_poll));
        let is_exact = !has_gap
            && (self.resume.position.is_some() || self.ordered.reader.subscriptions().len() == 1);
        let position =
            familiar.filter(|_| is_exact).map_or(reached, |position| position.min(reached));
        let has_body = last.is_some() || (settings.timeout_with_body && !self.is_plain_poll);
        if has_body && last.is_none() {
            Message::control(TIMED_OUT, "Timed out", position).put(&mut messages, &settings);
        }
        let (time, tag) = time_and_tag(position);
        let status = if has_body { 200 } else { 304 };
        let response = self.gaps.report(self.headers.add(cx.out.respond(status)));
        let response = response.header("Last-Modified", time).header("Etag", format!("W/{tag}"));
        let mut body = settings.header_template.clone().into_bytes();
        match callback {
            Some(name) => body.put(name).put("([").put(messages).put("]);"),
            None => body.put(messages),
        };
        let content_type = callback
            .and(Some("application/javascript"))
            .or(settings.default_type.as_deref())
            .unwrap_or("text/plain");
        response.header("Content-Type", content_type).body(body.put(&settings.footer_template));
        Flow::Finished
    }
}
