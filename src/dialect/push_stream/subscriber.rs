//! A push-stream subscriber, in any of its five modes.

use std::sync::Arc;

use super::annotations::EVENT_ID;
use super::channels::{Item, is_wildcard};
use super::headers::Headers;
use super::message::{Message, PING, TIMED_OUT, Wrapping};
use super::resume::{Resume, time_and_tag};
use super::{lifecycle, publisher, report};
use crate::broker::{
    Answer, AppId, Budget, Channel, Event, Kind, OrderedReader, Reader, Request, Revision, Stamp,
    Start, needs_authorization,
};
use crate::config::{PushStreamSettings, Route};
use crate::session::{
    ClientState, Context, Ending, Failure, Flow, Format, Gaps, Mount, PATIENCE, Pace, Session,
    ShareKey, Wake, defer_event_source, replies,
};
use crate::time::Moment;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::{Put, ws};

pub enum Mode {
    Poll {
        callback: Option<Box<str>>,
    },
    /// `head` waits until it is known whether it has to report a gap.
    Stream {
        wrapping: Wrapping,
        head: Vec<u8>,
        header_padding: u16,
    },
}

pub struct Subscriber {
    ordered: OrderedReader,
    settings: Arc<PushStreamSettings>,
    app: AppId,
    mode: Mode,
    /// It is absent until the subscriber has been let in.
    pace: Option<Pace>,
    headers: Headers,
    resume: Resume,
    gaps: Gaps,
    until: Moment,
    open_by: Moment,
    is_until_token_expires: bool,
    is_plain_poll: bool,
    is_announced: bool,
}

impl Subscriber {
    pub fn open(
        cx: &mut Context,
        mount: Mount<PushStreamSettings>,
        items: &[Item],
        resume: Resume,
        mode: Mode,
        headers: Headers,
    ) -> Self {
        let settings = mount.settings;
        let mut reader = Reader::default();
        for item in items {
            // A client that keeps `.b5` in its URL would otherwise get those five for ever.
            let start = match resume.position {
                _ if resume.event_id.is_some() => Start::After(Stamp::ZERO, None),
                Some(position) => Start::AfterOrNow(position),
                None => Start::Last(item.backtrack),
            };
            reader.subscribe(cx.broker, cx.id, mount.app, item.name, start, ());
            if settings.authorized_channels_only || settings.max_subscribers_per_channel.is_some() {
                report::ask_about(cx, mount, item.name);
            }
        }
        *cx.wake = Wake::Soon;
        Self {
            ordered: OrderedReader::new(reader, cx.broker),
            settings: settings.clone(),
            app: mount.app.id,
            mode,
            pace: None,
            headers,
            resume,
            gaps: Gaps::default(),
            until: Moment::NEVER,
            open_by: cx.now.moment + PATIENCE,
            is_until_token_expires: false,
            is_plain_poll: false,
            is_announced: false,
        }
    }

    pub fn limit(&mut self, route: Route, ttl: Moment, token_expiry: Moment) {
        self.is_plain_poll = route == Route::Polling;
        self.until = ttl.min(token_expiry);
        self.is_until_token_expires = token_expiry < ttl;
    }

    fn names<'a>(&self, cx: &'a Context) -> impl Iterator<Item = &'a Arc<str>> {
        self.ordered
            .reader
            .subscriptions()
            .iter()
            .map(|subscription| &cx.broker.feeds()[subscription.feed].channel.name)
    }

    fn check_limits(&self, cx: &Context, answers: &mut [Answer]) -> Result<(), Failure> {
        let settings = &self.settings;
        for (reply, name) in replies(answers)?.zip(self.names(cx)) {
            let summary = reply.take_detail().summaries.pop().unwrap_or_default();
            let is_exempt =
                is_wildcard(settings, name) || Some(&**name) == settings.events_channel();
            if settings.authorized_channels_only && summary.stored == 0 && !is_exempt {
                return Err(Failure::new(403, "Subscriber could not create channels."));
            }
            if settings
                .max_subscribers_per_channel
                .is_some_and(|most| summary.subscribers as usize > most.0)
            {
                return Err(Failure::new(403, "Subscribers limit per channel has been exceeded."));
            }
        }
        Ok(())
    }

    /// An id that is not found gives way to the time, or else is a gap.
    fn seek_event_id(&mut self, cx: &Context) {
        let Some(id) = self.resume.event_id.take() else { return };
        let has_id =
            |_: &Channel, event: &Event| EVENT_ID.get(&event.content).as_deref() == Some(&id);
        if self.ordered.start_after_event(cx.broker.feeds(), has_id) {
            self.resume.position = None;
            return;
        }
        self.ordered.start_after_position(cx.broker, self.resume.position);
        if self.resume.position.is_none() {
            for name in self.names(cx).cloned().collect::<Vec<_>>() {
                self.gaps.add(&name);
            }
        }
    }

    fn announce(&mut self, cx: &mut Context, is_subscribed: bool) {
        if let Some(events_channel) = self.settings.events_channel()
            && std::mem::replace(&mut self.is_announced, is_subscribed) != is_subscribed
        {
            let kind = if is_subscribed { "client_subscribed" } else { "client_unsubscribed" };
            for name in self.names(cx).cloned().collect::<Vec<_>>() {
                lifecycle::announce(cx.broker, &cx.apps[self.app], events_channel, kind, &name);
            }
        }
    }

    fn poll(&mut self, cx: &mut Context, callback: Option<&str>) -> Flow {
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
            for event in run.events().filter(|event| Message::is_shown(event)) {
                let out =
                    messages.put(if last.replace(event.stamp).is_some() { separator } else { "" });
                Message::of(event, &run.feed.channel.name).put(out, &settings);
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
        // The headers repeat the last message's position, or a plain poll's own, where that is safe.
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
        let response =
            self.gaps.report(self.headers.add(cx.out.respond(if has_body { 200 } else { 304 })));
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

    fn begin_stream(&mut self, cx: &mut Context) {
        let Mode::Stream { wrapping, head, header_padding } = &mut self.mode else { return };
        let out = cx.out.buffer();
        let header = &self.settings.header_template;
        out.put(&head[..head.len() - 2]);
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

    fn stream(&mut self, cx: &mut Context, wrapping: Wrapping) -> Flow {
        if self.pace.is_none() {
            self.begin_stream(cx);
        }
        // The head has gone out, so only the end of the stream can tell of a gap.
        if self.gaps.value().is_some() {
            return self.finish(cx, Some(&Failure::new(500, "Messages were lost.")));
        }
        let Some(pace) = self.pace.filter(|pace| !pace.must_wait(cx)) else {
            return Flow::Continue;
        };
        self.pace = Some(pace.read(cx, |cx, budget| self.put_run(cx, wrapping, budget)));
        if self.ordered.reader.subscriptions().is_empty() {
            return self.finish(cx, None);
        }
        self.ordered.pause(cx.broker, cx.id);
        Flow::Continue
    }

    /// Returns whether there was a run to write.
    fn put_run(&mut self, cx: &mut Context, wrapping: Wrapping, budget: &mut Budget) -> bool {
        let Some(mut run) = self.ordered.next_run(cx.broker, budget) else { return false };
        let is_deleted = run.end_at(|event| event.content.kind == Kind::Deleted);
        // The address of the settings stands for them, since they outlive any flush.
        let format = Format::of(&(wrapping, Arc::as_ptr(&self.settings).addr()));
        cx.out.put(Some(ShareKey::of(&run, format)), |out| {
            for event in run.events().filter(|event| Message::is_shown(event)) {
                let message = Message::of(event, &run.feed.channel.name);
                wrapping.put_message(out, &message, &self.settings);
            }
        });
        if is_deleted {
            let index = run.index;
            self.ordered.reader.unsubscribe(cx.broker, index);
        }
        true
    }

    fn finish(&mut self, cx: &mut Context, failure: Option<&Failure>) -> Flow {
        match (&self.mode, failure) {
            (Mode::Stream { wrapping, .. }, _) if self.pace.is_some() => {
                let out = cx.out.buffer();
                if !self.settings.footer_template.is_empty() {
                    wrapping.put_fixed(out, &self.settings.footer_template, 0, &self.settings);
                }
                match (wrapping.framing, failure) {
                    (Framing::WebSocket, Some(failure)) => {
                        put_refusal(out, &[], failure, &self.settings)
                    }
                    (Framing::WebSocket, None) => ws::put_close(out, None, ""),
                    (framing, _) => framing.finish(out, 0, ""),
                }
            }
            (Mode::Stream { wrapping, head, .. }, Some(failure))
                if wrapping.route == Route::Websocket =>
            {
                put_refusal(cx.out.buffer(), head, failure, &self.settings);
            }
            (Mode::Stream { wrapping, .. }, Some(failure))
                if wrapping.route == Route::Eventsource && defer_event_source(cx, failure) => {}
            (_, Some(failure)) => self.headers.refuse(cx, failure),
            (_, None) => {
                return self.finish(cx, Some(&Failure::unavailable()));
            }
        }
        Flow::Finished
    }
}

/// Ends a WebSocket, after the handshake's reply if that is still owed.
pub fn put_refusal(
    out: &mut Vec<u8>,
    head: &[u8],
    failure: &Failure,
    settings: &PushStreamSettings,
) {
    out.put(head);
    if settings.is_rts() {
        let code = 3000 + failure.status;
        Framing::WebSocket.wrap(out, |out| {
            _ = out.put("{").put_field("code", &code).put_field("error", &failure.cause).put("}")
        });
        ws::put_close(out, Some(code), &failure.cause);
    } else {
        let explain =
            serde_json::Value::from(&failure.cause[..failure.cause.floor_char_boundary(80)]);
        ws::put_close(
            out,
            Some(ws::close::POLICY),
            &format!(r#"{{"http_status": {}, "explain":{explain}}}"#, failure.status),
        );
    }
}

impl Session for Subscriber {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if (self.pace.is_none() && cx.awaits_answers()) || !self.ordered.prepare(cx.broker, cx.id) {
            return Flow::Continue;
        }
        self.seek_event_id(cx);
        self.gaps.take_from(&mut self.ordered.reader, cx.broker.feeds());
        match &self.mode {
            Mode::Poll { callback } => self.poll(cx, callback.clone().as_deref()),
            &Mode::Stream { wrapping, .. } => self.stream(cx, wrapping),
        }
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        *cx.wake = Wake::Soon;
        let checked = if self.pace.is_none() {
            self.check_limits(cx, answers)
        } else {
            replies(answers).map(drop)
        };
        checked.map_or_else(|failure| self.finish(cx, Some(&failure)), |()| Flow::Continue)
    }

    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        if !self.settings.websocket_allow_publish || text.is_empty() || self.pace.is_none() {
            return Flow::Continue;
        }
        let mount = Mount { settings: &self.settings, app: &cx.apps[self.app] };
        let names: Vec<_> = self
            .names(cx)
            .filter(|name| Some(&***name) != self.settings.events_channel())
            .filter(|name| !needs_authorization(mount.app, name))
            .cloned()
            .collect();
        if names.is_empty() {
            return self.finish(cx, Some(&Failure::new(403, "Publishing here needs the secret.")));
        }
        let usage = &mount.app.usage;
        let rate = mount.app.settings.rates.events;
        let allowance = rate.map(|rate| usage.events.take(rate, names.len(), cx.now.moment));
        let content = match allowance.filter(|allowance| allowance.retry_in.is_some()) {
            Some(allowance) => Err(Failure::over_rate(allowance)),
            None => publisher::message(mount, text, None, &[]).map(Arc::new),
        };
        match content {
            Ok(content) => names
                .iter()
                .for_each(|name| cx.ask(Request::Publish(mount.draft(name, content.clone())))),
            Err(failure) => return self.finish(cx, Some(&failure)),
        }
        Flow::Continue
    }

    fn deadline(&self, state: &ClientState, _: &Revision) -> Moment {
        match (&self.mode, self.settings.ping_message_interval) {
            _ if self.pace.is_none() => self.open_by,
            (Mode::Stream { .. }, Some(interval)) => {
                self.until.min(state.outgoing.last_active + interval.0)
            }
            _ => self.until,
        }
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        let Mode::Stream { wrapping, .. } = self.mode else {
            return match self.on_wake(cx) {
                Flow::Continue => self.finish(cx, None),
                finished => finished,
            };
        };
        if self.until <= cx.now.moment || self.pace.is_none() {
            let has_expired = self.is_until_token_expires && self.until <= cx.now.moment;
            let failure = has_expired.then(|| Failure::new(401, "The token has expired."));
            return self.finish(cx, failure.as_ref());
        }
        let position = self.ordered.position(cx.broker);
        let out = cx.out.buffer();
        match wrapping.route {
            Route::Eventsource => wrapping.put_fixed(out, "-1", 0, &self.settings),
            Route::Websocket if !self.settings.is_rts() => {
                ws::put_frame(out, ws::Opcode::Ping, &[])
            }
            _ => {
                let text = self.settings.ping_message_text.as_deref().unwrap_or(" ");
                wrapping.put_message(out, &Message::control(PING, text, position), &self.settings);
            }
        }
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        self.until = cx.now.moment;
        match self.mode {
            Mode::Poll { .. } => self.on_deadline(cx),
            Mode::Stream { .. } => self.finish(
                cx,
                Some(&Failure::new(if ending == Ending::AppRemoved { 403 } else { 503 }, ending)),
            ),
        }
    }

    fn is_parked(&self) -> bool {
        self.pace.is_some()
    }

    fn release(&mut self, cx: &mut Context) {
        self.announce(cx, false);
        self.ordered.reader.close(cx.broker);
    }
}
