//! Long and short polls.

use std::time::Duration;

use super::params::Params;
use super::subscriber::Subscriber;
use crate::broker::{Answer, App, AppId, Budget, CursorWriter, RequestError, Revision, Run};
use crate::config::Span;
use crate::session::{
    ANSWER_TIMEOUT, COMMON_HEADERS, ClientState, Context, Ending, Failure, Flow, Format, Session,
    ShareKey, TERMINATED, Wake, put_members, put_open_event, respond,
};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::http::{Request, Response, Style};
use crate::wire::json::PutJson;

const DEFAULT_WAIT: Duration = Duration::from_secs(25);
/// This stays under the two minutes after which many proxies give up.
const MAX_WAIT_SECONDS: u8 = 110;
const EXPOSED_HEADERS: &str = "Access-Control-Expose-Headers: ETag, Preference-Applied\r\n";

pub struct Poll {
    subscriber: Subscriber,
    app: AppId,
    until: Moment,
    /// The seconds granted to a `Prefer: wait`.
    applied_wait: Option<u8>,
    has_event_cursors: bool,
    is_conditional: bool,
    is_parked: bool,
}

/// What decides a response's bytes, besides its events.
#[derive(Hash)]
struct Encoding {
    style: Style,
    applied_wait: Option<u8>,
    has_event_cursors: bool,
}

impl Poll {
    pub(super) fn open(
        cx: &mut Context,
        request: &Request,
        app: &App,
        params: Params,
    ) -> Result<Self, Failure> {
        let applied_wait = preferred_wait(request).filter(|_| params.wait.is_none());
        let wait = match &params.wait {
            _ if request.style.head_only => Duration::ZERO,
            Some(text) => Span::parse_duration(text).ok_or_else(|| {
                Failure::bad_request("`wait` must be a number of seconds, such as 25 or 15s")
            })?,
            None => {
                applied_wait.map_or(DEFAULT_WAIT, |seconds| Duration::from_secs(seconds.into()))
            }
        };
        let wait = wait.min(Duration::from_secs(MAX_WAIT_SECONDS.into()));
        let mut subscriber = Subscriber::default();
        subscriber.subscribe(cx, app, &params, false);
        Ok(Self {
            app: app.id,
            until: subscriber.expiry().min(cx.now.moment + wait),
            applied_wait,
            has_event_cursors: params.has_event_cursors,
            is_conditional: params.is_conditional,
            is_parked: false,
            subscriber,
        })
    }

    /// Responds if there is something to say, or no time left.
    fn try_respond(&mut self, cx: &mut Context) -> Flow {
        self.is_parked = self.subscriber.prepare(cx);
        if !self.is_parked {
            return Flow::Continue;
        }
        if self.subscriber.take_termination(cx) {
            return self.respond_terminated(cx);
        }
        if !self.subscriber.skip_hidden(cx.broker.feeds()) {
            self.is_parked = false;
            *cx.wake = Wake::Soon;
            return Flow::Continue;
        }
        let broker = &*cx.broker;
        let subscriber = &mut self.subscriber;
        let feeds = broker.feeds();
        let gaps: Vec<_> = std::iter::from_fn(|| subscriber.take_gap(feeds)).collect();
        let lists = subscriber.take_lists(feeds);
        let truncated = subscriber.take_truncated(feeds);
        let mut budget = Budget::PAGE;
        let mut run = subscriber.reader.next_run(feeds, &mut budget);
        let is_plain = gaps.is_empty() && lists.is_empty() && truncated.is_empty();
        let has_news = run.is_some() || !is_plain;
        if !has_news && cx.now.moment < self.until {
            return Flow::Continue;
        }

        let style = *cx.out.style;
        let applied_wait = self.applied_wait;
        let has_event_cursors = self.has_event_cursors;
        let is_common =
            |run: &&_| is_plain && subscriber.user().is_none() && subscriber.is_like_others(run);
        let format = Format::of(&Encoding { style, applied_wait, has_event_cursors });
        let key = run.as_ref().filter(is_common).map(|run| ShareKey::of(run, format));
        let status = if self.is_conditional && !has_news { 304 } else { 200 };
        let cursors = CursorWriter::new(&cx.apps[self.app], broker);
        let body = &mut cx.scratch.body;
        let date = cx.out.date;
        cx.out.put(key, |buffer| {
            body.clear();
            body.put("{");
            if has_event_cursors && let Some(run) = &run {
                let before = Some((run.index, run.first().previous()));
                cursors.put(body.put(r#""start":""#), &subscriber.reader, before);
                body.put(r#"","#);
            }
            body.put(r#""events":["#);
            while let Some(current) = run {
                put_events(body, subscriber, &current, has_event_cursors.then_some(&cursors));
                run = subscriber.reader.next_run(feeds, &mut budget);
            }
            subscriber.reader.skip_to_present(broker);
            let tag_start = body.put(r#"],"cursor":"#).len();
            put_cursor(body.put("\""), &cursors, subscriber);
            let tag_end = body.put("\"").len();
            body.put_field("gaps", &gaps);
            if !truncated.is_empty() {
                body.put_field("truncated", &truncated);
            }
            if !lists.is_empty() {
                body.put(r#","members":{"#);
                for (channel, members) in &lists {
                    put_members(body.put_comma().put_string(channel).put(":"), members);
                }
                body.put("}");
            }
            body.put("}");

            let mut response = Response::start(buffer, status, style, date)
                .lines(COMMON_HEADERS)
                .lines(EXPOSED_HEADERS)
                .header("ETag", &body[tag_start..tag_end]);
            if let Some(seconds) = applied_wait {
                response = response.header("Preference-Applied", format!("wait={seconds}"));
            }
            response.json(body);
        });
        Flow::Finished
    }

    /// The cursor stays where it is in the channels, so that the client can go on with a new token.
    fn respond_terminated(&mut self, cx: &mut Context) -> Flow {
        let cursors = CursorWriter::new(&cx.apps[self.app], cx.broker);
        let mut tag = Vec::new();
        put_cursor(tag.put("\""), &cursors, &self.subscriber);
        tag.put("\"");
        let mut body = Vec::new();
        body.put(r#"{"events":[],"cursor":"#).put(&tag);
        body.put(r#","gaps":[],"closed":{"event":"parkd:closed""#);
        body.put_field("reason", TERMINATED).put_field("code", &401).put("}}");
        respond(cx, 200).lines(EXPOSED_HEADERS).header("ETag", tag).json(&body);
        self.subscriber.close(cx, false);
        Flow::Finished
    }
}

/// A whole cursor for each event would make a page grow with its events times its channels.
fn put_events(
    out: &mut Vec<u8>,
    subscriber: &Subscriber,
    run: &Run,
    cursors: Option<&CursorWriter>,
) {
    for event in subscriber.shown(run) {
        put_open_event(out.put_comma(), &run.feed.channel.name, event, false);
        if let Some(cursors) = cursors {
            out.put(r#","channel_cursor":""#);
            cursors.put_single(out, &subscriber.reader, run.index, event.stamp);
            out.put("\"");
        }
        out.put("}");
    }
}

fn put_cursor(out: &mut Vec<u8>, cursors: &CursorWriter, subscriber: &Subscriber) {
    match subscriber.user() {
        Some(user) => cursors.put_joint(out, &subscriber.reader, &user.reader),
        None => cursors.put(out, &subscriber.reader, None),
    }
}

impl Session for Poll {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        self.try_respond(cx)
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        if let Some((index, error)) = self.subscriber.take_answers(answers).into_iter().next() {
            let is_room_full = matches!(error, RequestError::Members(_));
            let mut failure = Failure::from(error);
            if is_room_full {
                failure = failure.about(&self.subscriber.name_of(cx.broker.feeds(), index));
            }
            failure.respond(cx);
            return Flow::Finished;
        }
        *cx.wake = Wake::Soon;
        Flow::Continue
    }

    fn deadline(&self, _: &ClientState, _: &Revision) -> Moment {
        if self.is_parked { self.until } else { self.until + ANSWER_TIMEOUT }
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        if !self.is_parked {
            Failure::unavailable().respond(cx);
            return Flow::Finished;
        }
        self.try_respond(cx)
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        if ending == Ending::Revoked {
            Failure::new(401, ending).respond(cx);
            return Flow::Finished;
        }
        self.until = cx.now.moment;
        self.try_respond(cx)
    }

    fn is_parked(&self) -> bool {
        self.is_parked
    }

    fn held_bytes(&self) -> usize {
        self.subscriber.held_bytes()
    }

    fn release(&mut self, cx: &mut Context) {
        self.subscriber.close(cx, true);
    }
}

/// By RFC 7240 the first `wait` counts, and a preference that cannot be read is ignored.
fn preferred_wait(request: &Request) -> Option<u8> {
    let value = request.header_list("prefer").find_map(|preference| {
        let (name, value) = str::from_utf8(preference).ok()?.split(';').next()?.split_once('=')?;
        name.trim().eq_ignore_ascii_case("wait").then_some(value)
    })?;
    let seconds: u64 = value.trim().trim_matches('"').parse().ok()?;
    Some(seconds.min(MAX_WAIT_SECONDS.into()) as u8)
}
