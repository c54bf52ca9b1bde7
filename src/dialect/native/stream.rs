//! The transports that stay open: SSE, JSON lines and WebSocket.

use super::params::Params;
use super::subscriber::Subscriber;
use crate::broker::{Answer, App, AppId, Budget, CursorWriter, Shared};
use crate::session::{
    ClientState, Context, Ending, Flow, Format, Outcome, Session, ShareKey, Wake, put_members,
    put_open_event, respond,
};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::ws::close;
use crate::wire::ws::handshake::Handshake;

pub struct Stream {
    subscriber: Subscriber,
    app: AppId,
    encoding: Encoding,
    phase: Phase,
    expiry: Moment,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Subscribing,
    /// Reads a page whenever the last one has gone out, so a long backlog is never queued whole.
    CatchingUp,
    /// Takes every event as it comes, whether or not the client keeps up.
    Live,
}

#[derive(Clone, Copy, Hash)]
struct Encoding {
    framing: Framing,
    is_sse: bool,
}

impl Encoding {
    /// `open_record` writes an object up to its closing brace.
    fn put(
        self,
        out: &mut Vec<u8>,
        put_cursor: Option<impl Fn(&mut Vec<u8>)>,
        open_record: impl FnOnce(&mut Vec<u8>),
    ) {
        self.framing.wrap(out, |out| {
            if self.is_sse {
                if let Some(put_cursor) = &put_cursor {
                    put_cursor(out.put("id: "));
                    out.put("\n");
                }
                out.put("data: ");
            }
            open_record(out);
            if let Some(put_cursor) = &put_cursor {
                put_cursor(out.put(r#","cursor":""#));
                out.put("\"");
            }
            out.put(match self.framing {
                _ if self.is_sse => "}\n\n",
                Framing::WebSocket => "}",
                _ => "}\n",
            });
        });
    }
}

impl Stream {
    pub(super) fn over_http(cx: &mut Context, app: &App, params: Params, is_sse: bool) -> Outcome {
        cx.out.style.keep_alive = false;
        let content_type = if is_sse { "text/event-stream" } else { "application/x-ndjson" };
        let framing = respond(cx, 200)
            .header("Content-Type", content_type)
            .lines("X-Accel-Buffering: no\r\nX-Content-Type-Options: nosniff\r\n")
            .stream();
        if cx.out.style.head_only {
            return Outcome::Responded;
        }
        Outcome::Streaming(Self::new(cx, app, params, Encoding { framing, is_sse }))
    }

    pub(super) fn over_websocket(
        cx: &mut Context,
        handshake: &Handshake,
        app: &App,
        params: Params,
    ) -> Outcome {
        cx.upgrade(handshake);
        let encoding = Encoding { framing: Framing::WebSocket, is_sse: false };
        Outcome::Upgraded(Self::new(cx, app, params, encoding))
    }

    fn new(cx: &mut Context, app: &App, params: Params, encoding: Encoding) -> Box<Self> {
        let expiry = params.expiry;
        let subscriber = Subscriber::open(cx, app, params, true);
        Box::new(Self { subscriber, app: app.id, encoding, phase: Phase::Subscribing, expiry })
    }

    fn put_events(&mut self, cx: &mut Context, budget: &mut Budget) {
        let cursors = CursorWriter::new(&cx.shared.apps[self.app], cx.broker);
        let framing = self.encoding.framing;
        while let Some(run) = self.subscriber.reader.next_run(&cx.broker.feeds, budget) {
            let is_common = self.subscriber.is_like_others(&run);
            let key = is_common.then(|| ShareKey::of(&run, Format::of(&self.encoding)));
            cx.out.put(key, |out| {
                for event in self.subscriber.shown(&run) {
                    let at = Some((run.index, event.stamp));
                    let on_one_line = framing != Framing::WebSocket;
                    self.encoding.put(
                        out,
                        Some(|out: &mut _| cursors.put(out, &self.subscriber.reader, at)),
                        |out| _ = put_open_event(out, &run.feed.channel.name, event, on_one_line),
                    );
                }
            });
        }
    }

    fn put_control(&self, cx: &mut Context, name: &str, put_fields: impl FnOnce(&mut Vec<u8>)) {
        let cursors = CursorWriter::new(&cx.shared.apps[self.app], cx.broker);
        let put_cursor = |out: &mut _| cursors.put(out, &self.subscriber.reader, None);
        // Before it is ready, a subscriber has no position that a cursor could name.
        let put_cursor = (self.phase != Phase::Subscribing).then_some(put_cursor);
        self.encoding.put(cx.out.buffer(), put_cursor, |out| {
            put_fields(out.put("{").put_field("event", name))
        });
    }

    fn finish(&self, cx: &mut Context, code: u16, reason: &str) -> Flow {
        self.put_control(cx, "parkd:closed", |out| _ = out.put_field("reason", reason));
        self.encoding.framing.finish(cx.out.buffer(), code, reason);
        Flow::Finished
    }
}

impl Session for Stream {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if !self.subscriber.prepare(cx) {
            return Flow::Continue;
        }
        let mut budget = if self.phase == Phase::Live { Budget::UNLIMITED } else { Budget::PAGE };
        match self.phase {
            Phase::Subscribing => {
                self.phase = Phase::CatchingUp;
                self.put_control(cx, "parkd:ready", |_| {});
            }
            Phase::CatchingUp if !cx.out.is_clear() => {
                *cx.wake = Wake::WhenDrained;
                return Flow::Continue;
            }
            _ => {}
        }
        while let Some(channel) = self.subscriber.take_gap(&cx.broker.feeds) {
            self.put_control(cx, "parkd:gap", |out| _ = out.put_field("channel", &channel));
        }
        for (channel, members) in self.subscriber.take_lists(&cx.broker.feeds) {
            self.put_control(cx, "parkd:members", |out| {
                put_members(out.put_field("channel", &channel).put(r#","data":"#), &members);
            });
        }
        self.put_events(cx, &mut budget);
        self.phase = if budget.is_spent() { Phase::CatchingUp } else { Phase::Live };
        if budget.is_spent() {
            *cx.wake = Wake::WhenDrained;
        }
        // A busy stream has no heartbeats to move the positions of its quiet channels.
        self.subscriber.reader.catch_up(cx.broker);
        Flow::Continue
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        if let Err(refusal) = self.subscriber.take_answers(answers) {
            return self.finish(cx, close::TRY_AGAIN, &refusal.to_string());
        }
        *cx.wake = Wake::Soon;
        Flow::Continue
    }

    fn deadline(&self, state: &ClientState, shared: &Shared) -> Moment {
        match self.phase {
            Phase::Subscribing => self.expiry,
            _ => self.expiry.min(state.outgoing.last_active + shared.settings.timeouts.heartbeat.0),
        }
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        if self.expiry <= cx.now.moment {
            return self.finish(cx, close::POLICY, "the token has expired");
        }
        self.subscriber.reader.catch_up(cx.broker);
        self.put_control(cx, "parkd:heartbeat", |_| {});
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        let code = match ending {
            Ending::Shutdown => close::GOING_AWAY,
            Ending::SlowConsumer => close::TRY_AGAIN,
            Ending::AppRemoved => close::POLICY,
        };
        self.finish(cx, code, &ending.to_string())
    }

    fn release(&mut self, cx: &mut Context) {
        self.subscriber.close(cx, false);
    }
}
