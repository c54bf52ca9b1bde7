//! One golongpoll request.

use crate::time::MICROS_PER_MILLI;
use uuid::Uuid;

use super::event_id;
use super::response::{refuse, with_headers};
use crate::broker::{
    Answer, App, Budget, Channel, Event, OrderedReader, Reader, Revision, Stamp, Start, Token,
};
use crate::config::GolongpollSettings;
use crate::session::{
    ANSWER_TIMEOUT, ClientState, Context, Ending, Failure, Flow, Gaps, Mount, Session,
    SubscribePermit, TERMINATED, UserWatch, Wake, replies,
};
use crate::time::Moment;
use crate::wire::Put;
use crate::wire::json::PutJson;

#[derive(Clone, Copy)]
pub struct Resume {
    pub millis: u64,
    pub last_id: Option<Uuid>,
}

pub struct Poll {
    ordered: OrderedReader,
    /// An imported id, which has to be looked for among the events of its millisecond.
    foreign: Option<Resume>,
    until: Moment,
    is_timed_out: bool,
    is_consuming: bool,
    /// These arrived while the poll was parked, and are sent once the owner has marked them taken.
    received: Vec<Event>,
    gaps: Gaps,
    origin: Option<Box<str>>,
    user: Option<Box<UserWatch>>,
}

impl Resume {
    /// Returns the stamp to go on after, and whether that is exact.
    fn position(self, channel: &Channel) -> (Stamp, bool) {
        let first = Stamp(self.millis.saturating_mul(MICROS_PER_MILLI));
        match self.last_id.map(|id| event_id::to_stamp(id, channel)) {
            None => (Stamp(first.0.saturating_add(MICROS_PER_MILLI - 1)), true),
            Some(Some(stamp)) if stamp.0 / MICROS_PER_MILLI == self.millis => (stamp, true),
            Some(_) => (first.previous(), false),
        }
    }
}

impl Poll {
    pub fn open(
        cx: &mut Context,
        mount: Mount<GolongpollSettings>,
        permit: &SubscribePermit,
        resume: Option<Resume>,
        until: Moment,
        origin: Option<Box<str>>,
    ) -> Self {
        let channel = Channel::new(mount.app, permit.name());
        let position = resume.map(|resume| resume.position(&channel));
        let is_consuming = mount.settings.delete_after_first_retrieval;
        let start = match position {
            _ if is_consuming => Start::OnAnswer,
            Some((stamp, _)) => Start::AfterOrNow(stamp),
            None => Start::Now,
        };
        let mut reader = Reader::default();
        let subscription = cx.subscribe(&mut reader, permit, start, ());
        if is_consuming {
            cx.take(subscription, position.map_or(Stamp::MAX, |(stamp, _)| stamp), Stamp::MAX);
        }
        *cx.wake = Wake::Soon;
        Self {
            ordered: OrderedReader::new(reader, cx.broker),
            foreign: resume.filter(|_| !is_consuming && matches!(position, Some((_, false)))),
            until,
            is_timed_out: false,
            is_consuming,
            received: Vec::new(),
            gaps: Gaps::default(),
            origin,
            user: None,
        }
    }

    /// Has it end when the token expires, or its user is turned out.
    pub fn limit_to(&mut self, cx: &mut Context, app: &App, token: &Token) {
        self.until = self.until.min(token.expiry(cx.now));
        self.user = UserWatch::open(cx, app, token, None).map(Box::new);
    }

    fn fail(&self, cx: &mut Context, failure: &Failure) -> Flow {
        refuse(cx, failure, self.origin.as_deref());
        Flow::Finished
    }

    fn channel<'a>(&self, cx: &'a Context) -> &'a Channel {
        &cx.broker.feeds()[self.ordered.reader.subscriptions()[0].feed].channel
    }

    fn pass_foreign_id(&mut self, cx: &Context) {
        let Some(Resume { millis, last_id }) = self.foreign.take() else { return };
        self.ordered.start_after_event(
            cx.broker,
            &cx.apps[self.channel(cx).app],
            |channel, event| {
                event.stamp.0 / MICROS_PER_MILLI == millis
                    && Some(event_id::of(event, channel)) == last_id
            },
        );
    }

    fn respond(&self, cx: &mut Context, body: &[u8]) -> Flow {
        self.gaps.report(with_headers(cx.out.respond(200), self.origin.as_deref())).json(body);
        Flow::Finished
    }
}

fn put_event(body: &mut Vec<u8>, event: &Event, channel: &Channel) {
    body.put(if body.is_empty() { r#"{"events":[{"# } else { ",{" });
    body.put_field("timestamp", &(event.stamp.0 / MICROS_PER_MILLI));
    body.put_field("category", &channel.name).put(r#","data":"#).put(event.content.data());
    body.put_field("id", &event_id::of(event, channel).to_string()).put("}");
}

impl Session for Poll {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if cx.awaits_answers() {
            return Flow::Continue;
        }
        if self.user.as_mut().is_some_and(|user| user.take_termination(cx)) {
            return self.fail(cx, &Failure::new(401, TERMINATED));
        }
        if !self.ordered.prepare(cx.broker, cx.id) {
            return Flow::Continue;
        }
        self.pass_foreign_id(cx);
        let feeds = cx.broker.feeds();
        let mut budget = Budget::PAGE;
        let mut body = Vec::new();
        self.gaps.take_from(&mut self.ordered.reader, feeds);
        self.ordered.reader.skip(feeds, |_, event| !event.content.kind.is_message());
        while let Some(run) = self.ordered.next_run(cx.broker, &mut budget) {
            for event in run.events().filter(|event| event.content.kind.is_message()) {
                if self.is_consuming {
                    self.received.push(event.clone());
                } else {
                    put_event(&mut body, event, &run.feed.channel);
                }
            }
        }
        if let Some((first, last)) = self.received.first().zip(self.received.last()) {
            cx.take(&self.ordered.reader.subscriptions()[0], first.stamp.previous(), last.stamp);
        } else if !body.is_empty() {
            return self.respond(cx, body.put("]}"));
        } else if self.is_timed_out {
            // Go's client resumes after this millisecond, so it has to be one that is over.
            let first_unread = self.ordered.position(cx.broker).0 + 1;
            let millis = (first_unread / MICROS_PER_MILLI).saturating_sub(1);
            body.put(r#"{"timeout":"no events before timeout""#).put_field("timestamp", &millis);
            return self.respond(cx, body.put("}"));
        }
        Flow::Continue
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        let mut reply = match replies(answers) {
            Ok(mut replies) => replies.next().map(std::mem::take).unwrap_or_default(),
            Err(failure) => return self.fail(cx, &failure),
        };
        if self.received.is_empty() {
            self.received.extend(reply.take_detail().events.into_iter().map(|(_, event)| event));
        }
        if self.received.is_empty() {
            self.ordered.reader.confirm(0, &reply);
            *cx.wake = Wake::Soon;
            return Flow::Continue;
        }
        let mut body = Vec::new();
        for event in &self.received {
            put_event(&mut body, event, self.channel(cx));
        }
        self.respond(cx, body.put("]}"))
    }

    fn deadline(&self, _: &ClientState, _: &Revision) -> Moment {
        if self.is_timed_out { self.until + ANSWER_TIMEOUT } else { self.until }
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        if self.is_timed_out && self.until + ANSWER_TIMEOUT <= cx.now.moment {
            return self.fail(cx, &Failure::unavailable());
        }
        self.is_timed_out = true;
        self.ordered.refresh(cx.broker);
        self.on_wake(cx)
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        match ending {
            Ending::Revoked => self.fail(cx, &Failure::new(401, ending)),
            _ => self.on_deadline(cx),
        }
    }

    fn release(&mut self, cx: &mut Context) {
        self.ordered.reader.close(cx.broker);
        self.user.iter_mut().for_each(|user| user.close(cx));
    }
}
