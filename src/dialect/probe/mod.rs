//! Holds any request, to show how long the proxies on the way let one last.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::broker::Revision;
use crate::config::{ProbeSettings, Span};
use crate::session::{
    ClientState, Context, Ending, Failure, Flow, Handled, Outcome, Session, respond,
};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::framing::Framing;
use crate::wire::http::{Request, Response};

static REQUESTS: AtomicU64 = AtomicU64::new(1);

struct Hold {
    settings: Arc<ProbeSettings>,
    number: u64,
    since: Moment,
    until: Moment,
    /// The framing is known once the head has been sent.
    framing: Option<Framing>,
    reason: &'static str,
}

/// A request may shorten its hold with `?hold=`.
pub fn hold(cx: &mut Context, request: &Request, settings: &Arc<ProbeSettings>) -> Handled {
    let asked = request.query.get("hold").map(|text| text.parse::<Span>()).transpose();
    let asked = asked.map_err(|problem| Failure::bad_request(format_args!("`hold`: {problem}")))?;
    let since = cx.now.moment;
    let number = REQUESTS.fetch_add(1, Ordering::Relaxed);
    let until = asked
        .into_iter()
        .chain(settings.hold)
        .map(|span| since + span.0)
        .min()
        .unwrap_or(Moment::NEVER);
    let client = cx.address.map_or("an unknown address".to_owned(), |address| address.to_string());
    tracing::info!("[{number}] holding {} {:?} from {client}", request.method_name, request.path);
    let mut hold = Box::new(Hold {
        settings: settings.clone(),
        number,
        since,
        until,
        framing: None,
        reason: "the client closed the connection",
    });
    if !settings.early_headers || request.style.head_only {
        return Ok(Outcome::Pending(hold));
    }
    cx.out.style.keep_alive = false;
    hold.framing = Some(hold.head(cx).stream());
    Ok(Outcome::Streaming(hold))
}

impl Hold {
    fn head<'a>(&self, cx: &'a mut Context) -> Response<'a> {
        let status = self.settings.status.map_or(200, |status| status.0 as u16);
        respond(cx, status)
            .number("X-Parkd-Probe", self.number)
            .lines("Content-Type: text/plain; charset=utf-8\r\n")
    }

    fn finish(&mut self, cx: &mut Context, reason: &'static str) -> Flow {
        self.reason = reason;
        match self.framing {
            None => self.head(cx).body(&self.settings.payload),
            Some(framing) => {
                framing.wrap(cx.out.buffer(), |out| {
                    out.put(&self.settings.payload);
                });
                framing.finish(cx.out.buffer(), 0, "");
            }
        }
        Flow::Finished
    }
}

impl Session for Hold {
    fn deadline(&self, state: &ClientState, _: &Revision) -> Moment {
        let interval = self.settings.keepalive_interval.filter(|_| self.framing.is_some());
        interval.map_or(self.until, |span| self.until.min(state.outgoing.last_active + span.0))
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        match self.framing {
            Some(framing) if cx.now.moment < self.until => {
                let bytes = self.settings.keepalive_payload.as_deref().unwrap_or(" ");
                framing.wrap(cx.out.buffer(), |out| {
                    out.put(bytes);
                });
                Flow::Continue
            }
            _ => self.finish(cx, "the hold was over"),
        }
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        let reason = match ending {
            Ending::SlowConsumer => "the client took no more bytes",
            _ => "the server stopped",
        };
        self.finish(cx, reason)
    }

    fn release(&mut self, cx: &mut Context) {
        tracing::info!(
            "[{}] ended after {:?}: {}",
            self.number,
            cx.now.moment.since(self.since),
            self.reason
        );
    }
}
