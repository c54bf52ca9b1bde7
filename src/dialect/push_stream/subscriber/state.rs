//! The state of a subscriber, and the steps that polls and streams have in common.

use std::sync::Arc;

use crate::broker::{
    Answer, AppId, Bucket, Channel, Event, OrderedReader, Reader, Stamp, Start, Token,
};
use crate::config::{PushStreamSettings, Route};
use crate::dialect::push_stream::annotations::EVENT_ID;
use crate::dialect::push_stream::channels::is_wildcard;
use crate::dialect::push_stream::headers::Headers;
use crate::dialect::push_stream::message::{Message, Wrapping};
use crate::dialect::push_stream::resume::Resume;
use crate::dialect::push_stream::{lifecycle, report};
use crate::session::{
    ANSWER_TIMEOUT, Context, Failure, Gaps, Mount, Pace, SubscribePermit, UserWatch, Wake, replies,
};
use crate::time::Moment;

pub struct Permitted<'a> {
    pub permit: SubscribePermit<'a>,
    pub backtrack: u32,
}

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
    pub(super) ordered: OrderedReader,
    pub(super) settings: Arc<PushStreamSettings>,
    pub(super) app: AppId,
    pub(super) mode: Mode,
    /// It is absent until a stream has sent its head, or a poll has begun to wait.
    pub(super) pace: Option<Pace>,
    pub(super) headers: Headers,
    pub(super) resume: Resume,
    pub(super) gaps: Gaps,
    /// The events up to here are from before it came. It is at its most until that is known.
    pub(super) backtrack_end: Stamp,
    pub(super) until: Moment,
    /// The request fails if it has not begun to stream or to wait by this time.
    pub(super) open_by: Moment,
    pub(super) is_until_token_expires: bool,
    /// A plain poll responds at once, with or without news.
    pub(super) is_plain_poll: bool,
    pub(super) is_announced: bool,
    pub(super) user: Option<Box<UserWatch>>,
    /// It counts what the client publishes.
    pub(super) messages: Bucket,
}

impl Subscriber {
    pub fn open(
        cx: &mut Context,
        mount: Mount<PushStreamSettings>,
        items: &[Permitted],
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
            cx.subscribe(&mut reader, &item.permit, start, ());
            if settings.authorized_channels_only || settings.max_subscribers_per_channel.is_some() {
                report::ask_about(cx, mount, item.permit.name());
            }
        }
        *cx.wake = Wake::Soon;
        let is_resuming = resume.position.is_some() || resume.event_id.is_some();
        let backtracks = !is_resuming && items.iter().any(|item| item.backtrack > 0);
        Self {
            backtrack_end: if backtracks { Stamp::MAX } else { Stamp::ZERO },
            ordered: OrderedReader::new(reader, cx.broker),
            settings: settings.clone(),
            app: mount.app.id,
            mode,
            pace: None,
            headers,
            resume,
            gaps: Gaps::default(),
            until: Moment::NEVER,
            open_by: cx.now.moment + ANSWER_TIMEOUT,
            is_until_token_expires: false,
            is_plain_poll: false,
            is_announced: false,
            user: None,
            messages: Bucket::default(),
        }
    }

    pub fn limit(&mut self, cx: &mut Context, route: Route, ttl: Moment, token: Option<&Token>) {
        let token_expiry = token.map_or(Moment::NEVER, |token| token.expiry(cx.now));
        let app = &cx.apps[self.app];
        self.user = token.and_then(|token| UserWatch::open(cx, app, token, None)).map(Box::new);
        self.is_plain_poll = route == Route::Polling;
        self.until = ttl.min(token_expiry);
        self.is_until_token_expires = token_expiry < ttl;
    }

    pub(super) fn names<'a>(&self, cx: &'a Context) -> impl Iterator<Item = &'a Arc<str>> {
        self.ordered
            .reader
            .subscriptions()
            .iter()
            .map(|subscription| &cx.broker.feeds()[subscription.feed].channel.name)
    }

    pub(super) fn check_limits(&self, cx: &Context, answers: &mut [Answer]) -> Result<(), Failure> {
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

    /// Finishes the start, once the feeds are there. An id that is not found gives way to the time.
    /// Without one it is a gap, which is followed by all that is held.
    pub(super) fn settle_start(&mut self, cx: &Context) {
        let mut is_lost = std::mem::take(&mut self.resume.is_in_doubt);
        if let Some(id) = self.resume.event_id.take() {
            let app = &cx.apps[self.app];
            let has_id =
                |_: &Channel, event: &Event| EVENT_ID.get(&event.content).as_deref() == Some(&id);
            if self.ordered.start_after_event(cx.broker, app, has_id) {
                self.resume.position = None;
                is_lost = false;
            } else if let Some(position) = self.resume.position {
                self.ordered.start_after_position(cx.broker, app, position);
            } else {
                is_lost = true;
            }
        } else if self.backtrack_end == Stamp::MAX {
            let feeds = cx.broker.feeds();
            let heads =
                self.ordered.reader.subscriptions().iter().map(|it| feeds[it.feed].tail.head());
            self.backtrack_end = self.backtrack_end.min(heads.max().unwrap_or_default());
        }
        if is_lost {
            self.ordered.reader.doubt_positions();
        }
    }

    /// Whether the client gets this event. A backtrack leaves out what was published unstored.
    pub(super) fn shows(&self, event: &Event) -> bool {
        Message::is_shown(event)
            && (event.stamp > self.backtrack_end || !event.content.is_unstored())
    }

    pub(super) fn announce(&mut self, cx: &mut Context, is_subscribed: bool) {
        let Some(events_channel) = self.settings.events_channel() else { return };
        if self.is_announced == is_subscribed {
            return;
        }
        self.is_announced = is_subscribed;
        let kind = if is_subscribed { "client_subscribed" } else { "client_unsubscribed" };
        for name in self.names(cx).cloned().collect::<Vec<_>>() {
            lifecycle::announce(cx.broker, &cx.apps[self.app], events_channel, kind, &name);
        }
    }
}
