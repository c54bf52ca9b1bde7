//! The transports that stay open: SSE, JSON lines and WebSocket.

use super::params::Params;
use super::record::put_open_event;
use crate::broker::cursor::CursorWriter;
use crate::broker::{App, AppId, Budget, Reader, Shared};
use crate::dialect::context::{Context, Line, Wake};
use crate::dialect::failure::respond;
use crate::dialect::output::{Format, ShareKey};
use crate::dialect::session::{Ending, Flow, Outcome, Session};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::json::PutJson;
use crate::wire::ws::close;
use crate::wire::ws::handshake::Handshake;

pub struct Stream {
    reader: Reader,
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

#[derive(Clone, Copy)]
struct Encoding {
    framing: Framing,
    is_sse: bool,
}

impl Encoding {
    /// `open_record` writes an object up to its closing brace.
    fn put(
        self,
        out: &mut Vec<u8>,
        put_cursor: impl Fn(&mut Vec<u8>),
        open_record: impl FnOnce(&mut Vec<u8>),
    ) {
        self.framing.wrap(out, |out| {
            if self.is_sse {
                put_cursor(out.put("id: "));
                out.put("\ndata: ");
            }
            open_record(out);
            put_cursor(out.put(r#","cursor":""#));
            out.put(match self.framing {
                _ if self.is_sse => "\"}\n\n",
                Framing::WebSocket => "\"}",
                _ => "\"}\n",
            });
        });
    }
}

impl Stream {
    pub(super) fn over_http(cx: &mut Context, app: &App, params: &Params, is_sse: bool) -> Outcome {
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
        params: &Params,
    ) -> Outcome {
        handshake.accept(cx.out.buffer());
        let encoding = Encoding { framing: Framing::WebSocket, is_sse: false };
        Outcome::Upgraded(Self::new(cx, app, params, encoding))
    }

    fn new(cx: &mut Context, app: &App, params: &Params, encoding: Encoding) -> Box<Self> {
        let (reader, expiry) = (params.subscribe(cx, app), params.expiry);
        Box::new(Self { reader, app: app.id, encoding, phase: Phase::Subscribing, expiry })
    }

    fn put_events(&mut self, cx: &mut Context, budget: &mut Budget) {
        let cursors = CursorWriter::new(&cx.shared.apps[self.app], cx.broker);
        let Encoding { framing, is_sse } = self.encoding;
        while let Some(run) = self.reader.next_run(&cx.broker.feeds, budget) {
            // With several channels, every subscriber's cursors are its own.
            let is_common = self.reader.subscriptions().len() == 1;
            let key = is_common.then(|| ShareKey::of(&run, Format::Stream { framing, is_sse }));
            cx.out.put(key, |out| {
                for event in run.events() {
                    let at = Some((run.index, event.stamp));
                    let on_one_line = framing != Framing::WebSocket;
                    self.encoding.put(
                        out,
                        |out| cursors.put(out, &self.reader, at),
                        |out| put_open_event(out, &run.feed.channel.name, event, on_one_line),
                    );
                }
            });
        }
    }

    fn put_control(&self, cx: &mut Context, name: &str, field: Option<(&str, &str)>) {
        let cursors = CursorWriter::new(&cx.shared.apps[self.app], cx.broker);
        self.encoding.put(
            cx.out.buffer(),
            |out| cursors.put(out, &self.reader, None),
            |out| {
                out.put(r#"{"event":"#).put_string(name);
                if let Some((key, value)) = field {
                    out.put(",").put_string(key).put(":").put_string(value);
                }
            },
        );
    }

    fn finish(&self, cx: &mut Context, code: u16, reason: &str) -> Flow {
        // Before it is ready, a subscriber has no position that a cursor could name.
        if self.phase != Phase::Subscribing {
            self.put_control(cx, "parkd:closed", Some(("reason", reason)));
        }
        self.encoding.framing.finish(cx.out.buffer(), code, reason);
        Flow::Finished
    }
}

impl Session for Stream {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if !self.reader.prepare(cx.broker) {
            return Flow::Continue;
        }
        let mut budget = if self.phase == Phase::Live { Budget::UNLIMITED } else { Budget::PAGE };
        match self.phase {
            Phase::Subscribing => self.put_control(cx, "parkd:ready", None),
            Phase::CatchingUp if !cx.out.is_clear() => {
                *cx.wake = Wake::WhenDrained;
                return Flow::Continue;
            }
            _ => {}
        }
        while let Some(index) = self.reader.take_gap(&cx.broker.feeds) {
            let name =
                cx.broker.feeds[self.reader.subscriptions()[index].feed].channel.name.clone();
            self.put_control(cx, "parkd:gap", Some(("channel", &name)));
        }
        self.put_events(cx, &mut budget);
        self.phase = if budget.is_spent() { Phase::CatchingUp } else { Phase::Live };
        if budget.is_spent() {
            *cx.wake = Wake::WhenDrained;
        }
        // A busy stream has no heartbeats to move the positions of its quiet channels.
        self.reader.catch_up(cx.broker);
        Flow::Continue
    }

    fn deadline(&self, line: &Line, shared: &Shared) -> Moment {
        match self.phase {
            Phase::Subscribing => self.expiry,
            _ => self.expiry.min(line.outgoing.last_active + shared.settings.timeouts.heartbeat.0),
        }
    }

    fn on_deadline(&mut self, cx: &mut Context, _: Moment) -> Flow {
        if self.expiry <= cx.now.moment {
            return self.finish(cx, close::POLICY, "the token has expired");
        }
        self.reader.catch_up(cx.broker);
        self.put_control(cx, "parkd:heartbeat", None);
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        let code = match ending {
            Ending::Shutdown => close::GOING_AWAY,
            Ending::SlowConsumer => close::TRY_AGAIN,
        };
        self.finish(cx, code, &ending.to_string())
    }

    fn release(&mut self, cx: &mut Context) {
        self.reader.close(cx.broker);
    }
}
