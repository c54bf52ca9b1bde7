//! The transports that stay open: SSE, JSON lines and WebSocket.

use super::commands::{Command, Commands};
use super::encoding::{Encoding, data_as_sent, put_delivery};
use super::params::Params;
use super::subscriber::Subscriber;
use crate::broker::{
    Answer, App, AppId, Budget, CursorWriter, RequestError, Revision, Run, RunCursor,
};
use crate::session::{
    ClientState, Context, Delivery, Ending, Flow, Format, Output, Pace, Pass, Session, ShareKey,
    TERMINATED, Template, Wake, put_members, put_open_event, respond,
};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::ws::close;
use crate::wire::ws::handshake::Handshake;

/// Each record has a cursor for all of the stream's channels, and in SSE it has it twice.
const CURSOR_BYTES_PER_CHANNEL: usize = 48;

pub struct Stream {
    subscriber: Subscriber,
    app: AppId,
    encoding: Encoding,
    /// It is absent until the subscriptions are ready.
    pace: Option<Pace>,
    /// A command has added a channel whose position may not be known yet.
    is_changing: bool,
    expiry: Moment,
    commands: Option<Box<Commands>>,
}

/// Why a stream ends, as far as its client has to tell the causes apart.
#[derive(Clone, Copy)]
enum Closure {
    /// The client may come back as it is. A WebSocket closes with this code.
    Resumable(u16),
    NeedsToken,
}

impl Stream {
    pub(super) fn over_http(
        cx: &mut Context,
        app: &App,
        params: Params,
        is_sse: bool,
    ) -> Option<Self> {
        cx.out.style.keep_alive = false;
        let content_type =
            if is_sse { "text/event-stream; charset=utf-8" } else { "application/x-ndjson" };
        let framing = respond(cx, 200)
            .header("Content-Type", content_type)
            .lines("X-Accel-Buffering: no\r\nX-Content-Type-Options: nosniff\r\n")
            .stream();
        if cx.out.style.head_only {
            return None;
        }
        Some(Self::new(cx, app, params, Encoding { framing, is_sse }))
    }

    pub(super) fn over_websocket(
        cx: &mut Context,
        handshake: &Handshake,
        app: &App,
        params: Params,
    ) -> Self {
        cx.upgrade(handshake);
        let encoding = Encoding { framing: Framing::WebSocket, is_sse: false };
        Self::new(cx, app, params, encoding)
    }

    pub fn is_websocket(&self) -> bool {
        self.encoding.framing == Framing::WebSocket
    }

    fn new(cx: &mut Context, app: &App, params: Params, encoding: Encoding) -> Self {
        let mut subscriber = Subscriber::default();
        subscriber.subscribe(cx, app, &params, true);
        let token = params.token.filter(|_| encoding.framing == Framing::WebSocket);
        Self {
            app: app.id,
            encoding,
            pace: None,
            is_changing: false,
            expiry: subscriber.expiry(),
            commands: token.map(|token| Box::new(Commands::with_token(token))),
            subscriber,
        }
    }

    /// Returns whether there was a run to write.
    fn put_run(&mut self, cx: &mut Context, budget: &mut Budget) -> bool {
        let cursors = CursorWriter::new(&cx.apps[self.app], cx.broker);
        let framing = self.encoding.framing;
        let Some(run) = self.subscriber.reader.next_run(cx.broker.feeds(), budget) else {
            return false;
        };
        let is_common = self.subscriber.is_like_others(&run);
        if !is_common && self.subscriber.sees_like_others(&run) {
            let cursor = cursors.for_run(&mut cx.scratch.body, &self.subscriber.reader, run.index);
            self.put_from_template(&mut cx.out, &run, cursor);
            return true;
        }
        let key = is_common.then(|| ShareKey::of(&run, Format::of(&self.encoding)));
        let has_deltas = self.subscriber.view(run.index).is_some_and(|view| view.has_deltas);
        let mut base = self.subscriber.swap_base(run.index, None);
        let channel = &run.feed.channel;
        let on_one_line = framing != Framing::WebSocket;
        cx.out.put(key, |out| {
            for event in self.subscriber.shown(&run) {
                let mut delivery = Delivery::Ordinary;
                if has_deltas {
                    let format = Format::of(&self.encoding);
                    let render = || Some(data_as_sent(event, on_one_line));
                    delivery = cx.scratch.deltas.encode(
                        (channel, event),
                        format,
                        &mut base,
                        cx.effort,
                        render,
                    );
                }
                let at = Some((run.index, event.stamp));
                self.encoding.put(
                    out,
                    Some(|out: &mut _| cursors.put(out, &self.subscriber.reader, at)),
                    |out| put_delivery(out, &channel.name, event, delivery, on_one_line),
                );
            }
        });
        self.subscriber.swap_base(run.index, base);
        true
    }

    /// Subscribers of several channels share a run's records, and each fills in its own cursors.
    fn put_from_template(&self, output: &mut Output, run: &Run, mut cursor: RunCursor) {
        let length = cursor.length();
        let key = ShareKey::of(run, Format::of(&(self.encoding, length)));
        let encode = |template: &mut Template| {
            for event in self.subscriber.shown(run) {
                self.encoding.put_in_template(template, (event.stamp, length), |out| {
                    put_open_event(out, &run.feed.channel.name, event, !self.is_websocket());
                });
            }
        };
        let fill =
            |position, room: &mut [u8]| room[..length].copy_from_slice(cursor.after(position));
        output.put_template(key, encode, fill);
    }

    fn put_control(&self, cx: &mut Context, name: &str, put_fields: impl FnOnce(&mut Vec<u8>)) {
        let cursors = CursorWriter::new(&cx.apps[self.app], cx.broker);
        let put_cursor = |out: &mut _| cursors.put(out, &self.subscriber.reader, None);
        // Before it is ready, a subscriber has no position that a cursor could name.
        let put_cursor = (self.pace.is_some() && !self.is_changing).then_some(put_cursor);
        self.encoding.put(cx.out.buffer(), put_cursor, |out| {
            put_fields(out.put("{").put_field("event", name))
        });
    }

    fn put_replies(&mut self, cx: &mut Context) {
        let Some(commands) = &mut self.commands else { return };
        for mut reply in commands.take_replies(cx, &mut self.subscriber) {
            let is_limited = self.expiry != Moment::NEVER;
            reply.expires_in = is_limited.then(|| self.expiry.since(cx.now.moment).as_secs_f64());
            self.put_control(cx, "parkd:reply", |out| reply.put_fields(out));
        }
    }

    fn finish(&self, cx: &mut Context, closure: Closure, reason: &str) -> Flow {
        self.put_control(cx, "parkd:closed", |out| {
            out.put_field("reason", reason);
            if let Closure::NeedsToken = closure {
                out.put_field("code", &401);
            }
        });
        let code = match closure {
            Closure::Resumable(code) => code,
            Closure::NeedsToken => close::POLICY,
        };
        self.encoding.framing.finish(cx.out.buffer(), code, reason);
        Flow::Finished
    }
}

impl Session for Stream {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        let is_ready = self.subscriber.prepare(cx);
        self.is_changing &= !is_ready;
        if self.subscriber.take_termination(cx) {
            return self.finish(cx, Closure::NeedsToken, TERMINATED);
        }
        if !is_ready {
            self.pace = self.pace.map(|_| Pace::stall(cx, &self.subscriber.reader));
            return Flow::Continue;
        }
        if self.pace.is_none() {
            self.pace = Some(Pace::Starting);
            let truncated = self.subscriber.take_truncated(cx.broker.feeds());
            self.put_control(cx, "parkd:ready", |out| {
                if !truncated.is_empty() {
                    out.put_field("truncated", &truncated);
                }
            });
        }
        self.put_replies(cx);
        let Some(pace) = self.pace.filter(|pace| !pace.must_wait(cx, &self.subscriber.reader))
        else {
            return Flow::Continue;
        };
        while let Some(channel) = self.subscriber.take_gap(cx.broker.feeds()) {
            self.put_control(cx, "parkd:gap", |out| {
                out.put_field("channel", &channel);
            });
        }
        for (channel, members) in self.subscriber.take_lists(cx.broker.feeds()) {
            self.put_control(cx, "parkd:members", |out| {
                put_members(out.put_field("channel", &channel).put(r#","data":"#), &members);
            });
        }
        let cursor_bytes = CURSOR_BYTES_PER_CHANNEL * self.subscriber.reader.subscriptions().len();
        let mut budget = pace.budget(cx).with_envelope(cursor_bytes);
        while self.put_run(cx, &mut budget) {}
        self.pace = Some(pace.after_reading(cx, &self.subscriber.reader, budget));
        // A busy stream has no heartbeats to move the positions of its quiet channels.
        self.subscriber.reader.skip_to_present(cx.broker);
        Flow::Continue
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        *cx.wake = Wake::Soon;
        let app = &cx.apps[self.app];
        if self.commands.as_mut().is_some_and(|commands| commands.confirm_publish(app, answers)) {
            return Flow::Continue;
        }
        for (index, error) in self.subscriber.take_answers(answers).into_iter().rev() {
            let name = self.subscriber.name_of(cx.broker.feeds(), index);
            let is_final = matches!(error, RequestError::Members(_));
            let commands = self.commands.as_mut().filter(|_| is_final);
            if !commands.is_some_and(|commands| commands.refuse(&name, error.clone())) {
                return self.finish(cx, Closure::Resumable(close::TRY_AGAIN), &error.to_string());
            }
            self.subscriber.unsubscribe(cx, index, false);
            self.expiry = self.subscriber.expiry();
        }
        Flow::Continue
    }

    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        let Some(command) = Command::recognize(text) else { return Flow::Continue };
        let commands = self.commands.get_or_insert_default();
        let count_before = self.subscriber.reader.subscriptions().len();
        let pass = match Pass::for_message(cx) {
            Ok(pass) => pass,
            Err(failure) => return self.finish(cx, Closure::NeedsToken, &failure.cause),
        };
        commands.run(cx, &pass, &mut self.subscriber, command, text);
        let is_overloaded = commands.is_overloaded();
        if self.subscriber.reader.subscriptions().len() > count_before {
            self.is_changing = true;
            // The new channels may have a long backlog.
            self.pace = self.pace.map(|_| Pace::CatchingUp);
        }
        if is_overloaded {
            let reason = "too many commands are waiting for their replies";
            return self.finish(cx, Closure::Resumable(close::TRY_AGAIN), reason);
        }
        self.expiry = self.subscriber.expiry();
        *cx.wake = Wake::Soon;
        Flow::Continue
    }

    fn deadline(&self, state: &ClientState, revision: &Revision) -> Moment {
        if self.pace.is_none() {
            return self.expiry;
        }
        let heartbeat = state.outgoing.last_active + revision.settings.timeouts.heartbeat.0;
        self.expiry.min(heartbeat)
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        if self.expiry <= cx.now.moment {
            return self.finish(cx, Closure::NeedsToken, "the token has expired");
        }
        self.subscriber.reader.skip_to_present(cx.broker);
        self.put_control(cx, "parkd:heartbeat", |_| {});
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        let closure = match ending {
            Ending::Shutdown => Closure::Resumable(close::GOING_AWAY),
            Ending::SlowConsumer => Closure::Resumable(close::TRY_AGAIN),
            Ending::AppRemoved => Closure::Resumable(close::POLICY),
            Ending::Revoked => Closure::NeedsToken,
        };
        self.finish(cx, closure, &ending.to_string())
    }

    fn held_bytes(&self) -> usize {
        self.subscriber.held_bytes() + self.commands.as_ref().map_or(0, |it| it.held_bytes())
    }

    fn release(&mut self, cx: &mut Context) {
        self.subscriber.close(cx, false);
    }
}
