//! One Pusher connection, from its opening to its close.

use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

use super::protocol::{CloseReason, Incoming, Writer};
use super::resume::Resumption;
use super::state::{Awaiting, ChannelState, Extras, Role};
use crate::broker::{Answer, AppId, Apps, Filter, Member, Reader, RequestError, Revision, Start};
use crate::config::Protocol;
use crate::session::{
    Base, CLIENT_EVENT_PREFIX, ClientState, Context, Ending, Flow, Pace, Pass, Session, SocketId,
    SubscribePermit, Wake, excerpt,
};
use crate::sparse::Sparse;
use crate::time::Moment;
use crate::wire::ws;

const PONG_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Client {
    pub(super) reader: Reader<ChannelState>,
    pub(super) app: AppId,
    pub(super) socket_id: SocketId,
    pub(super) awaiting: Awaiting,
    pub(super) protocol: Protocol,
    pub(super) pace: Pace,
    pub(super) extras: Sparse<Extras>,
    pinged: Moment,
}

impl Client {
    pub fn open(cx: &mut Context, pass: &Pass) -> Self {
        let app = pass.app;
        let settings = &app.settings;
        let mut client = Self {
            reader: Reader::default(),
            app: app.id,
            socket_id: SocketId(cx.broker.new_subscriber_id()),
            awaiting: Awaiting::Nothing,
            protocol: settings.protocol,
            pace: Pace::Live,
            extras: Sparse::default(),
            pinged: Moment::default(),
        };
        if let Some(span) = settings.authorize_within {
            client.extras.to_mut().authorize_by = Some(cx.now.moment + span.0);
        }
        let id = client.socket_id;
        let seconds = settings.activity_timeout.0.as_secs().max(1);
        let data = format!(r#"{{"socket_id":"{id}","activity_timeout":{seconds}}}"#);
        client.writer(cx).system("connection_established", None, &data);
        client
    }

    pub(super) fn writer<'a>(&self, cx: &'a mut Context) -> Writer<'a> {
        Writer::new(cx.out.buffer(), self.protocol)
    }

    pub(super) fn close(&self, cx: &mut Context, reason: CloseReason) -> Flow {
        self.writer(cx).close(reason);
        Flow::Finished
    }

    /// Nothing is delivered until the owner's answer has set the position.
    pub(super) fn join(
        &mut self,
        cx: &mut Context,
        permit: &SubscribePermit,
        state: ChannelState,
        member: Option<Member>,
    ) {
        self.count_filters(state.filter_bytes(), 0);
        let wants_members = member.is_some() || state.role == Role::Watcher;
        let subscription = cx.subscribe(&mut self.reader, permit, Start::OnAnswer, state);
        if let Some(membership) = cx.join(subscription, member, wants_members) {
            subscription.extra.to_mut().membership = Some(membership);
        }
    }

    pub(super) fn set_filter(&mut self, index: usize, filter: Option<Filter>) {
        let state = &mut self.reader.subscriptions_mut()[index].extra;
        let removed = state.filter_bytes();
        state.to_mut().filter = filter;
        let added = state.filter_bytes();
        self.count_filters(added, removed);
    }

    fn count_filters(&mut self, added: usize, removed: usize) {
        if added != removed {
            let extras = self.extras.to_mut();
            extras.filter_bytes = extras.filter_bytes + added - removed;
        }
    }

    pub(super) fn note_authorized(&mut self) {
        if let Some(extras) = self.extras.existing_mut() {
            extras.authorize_by = None;
        }
    }

    pub(super) fn leave(&mut self, cx: &mut Context, index: usize) {
        let mut state = self.reader.unsubscribe(cx.broker, index);
        self.count_filters(0, state.filter_bytes());
        if let Some(membership) = state.existing_mut().and_then(|it| it.membership.take()) {
            cx.broker.release_member(membership);
        }
    }

    fn handle(&mut self, cx: &mut Context, text: &str) -> serde_json::Result<()> {
        let message: Incoming = serde_json::from_str(text)?;
        let relayed =
            message.event.strip_prefix("relay:").filter(|_| self.protocol == Protocol::Relay);
        match relayed.or(message.event.strip_prefix("pusher:")) {
            Some("ping") => {
                self.writer(cx).system("pong", None, "{}");
                self.wake_if_resumable(cx);
            }
            Some("pong") => {}
            Some("enable_delta_compression") => self.enable_deltas(cx),
            Some("delta_sync_error") => self.forget_base(cx, &message.data()?),
            None if message.event == "parkd:resume" => self.resume(cx, message.data()?),
            Some("subscribe") => self.subscribe(cx, &message.data()?),
            Some("unsubscribe") => self.unsubscribe(cx, &message.data()?),
            Some("signin") => self.sign_in(cx, message.data()?),
            None if message.event.starts_with(CLIENT_EVENT_PREFIX) => self.trigger(cx, &message),
            _ => {
                self.writer(cx).error(None, &format!("unknown event `{}`", excerpt(&message.event)))
            }
        }
        Ok(())
    }

    /// An idle connection is only visited for its pings, and its positions have to move on too.
    fn wake_if_resumable(&self, cx: &mut Context) {
        if self.resumption().is_some() {
            *cx.wake = Wake::Soon;
        }
    }

    pub(super) fn due(&self, last_heard: Moment, apps: &Apps) -> Moment {
        let of_pings = if self.is_awaiting_pong(last_heard) {
            self.pinged + PONG_TIMEOUT
        } else {
            last_heard + apps[self.app].settings.activity_timeout.0
        };
        [self.extras.authorize_by, self.extras.close_at]
            .into_iter()
            .flatten()
            .fold(of_pings, Moment::min)
    }

    /// A loss in the cluster hits all clients at once, so their reconnects are spread like a drain's.
    pub(super) fn awaits_close(&mut self, cx: &Context) -> bool {
        let feeds = cx.broker.feeds();
        if self.extras.close_at.is_none()
            && self.reader.subscriptions().iter().any(|it| it.is_outdated(feeds))
        {
            let share = xxh3_64(self.socket_id.to_string().as_bytes()) as f64 / u64::MAX as f64;
            let delay = cx.settings.timeouts.drain.0.mul_f64(share);
            self.extras.to_mut().close_at = Some(cx.now.moment + delay);
        }
        self.extras.close_at.is_some()
    }

    fn is_awaiting_pong(&self, last_heard: Moment) -> bool {
        self.pinged > last_heard
    }
}

impl Session for Client {
    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        if let Err(error) = self.handle(cx, text) {
            self.writer(cx).error(None, &format!("malformed message: {error}"));
        }
        Flow::Continue
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        *cx.wake = Wake::Soon;
        match (std::mem::take(&mut self.awaiting), answers) {
            // A client asks again only after it has reconnected.
            (Awaiting::Subscription(_), [Err(RequestError::Unavailable(_))]) => {
                return self.close(cx, CloseReason::OverCapacity);
            }
            (Awaiting::Subscription(index), [answer]) => {
                self.confirm_subscription(cx, index as usize, answer)
            }
            (Awaiting::ClientEvent, [answer])
                if let Some(sent) = self.extras.to_mut().sent.take() =>
            {
                self.confirm_trigger(cx, &sent, answer)
            }
            (Awaiting::SignIn, answers)
                if let Some(sign_in) = self.extras.to_mut().sign_in.take() =>
            {
                return self.confirm_sign_in(cx, &sign_in, answers);
            }
            _ => {}
        }
        Flow::Continue
    }

    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        self.deliver(cx)
    }

    fn deadline(&self, state: &ClientState, revision: &Revision) -> Moment {
        self.due(state.last_heard, &revision.apps)
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        if self.extras.authorize_by.is_some_and(|at| at <= cx.now.moment) {
            return self.close(cx, CloseReason::Unauthorized);
        }
        if self.extras.close_at.is_some_and(|at| at <= cx.now.moment) {
            self.reader.take_gap(cx.broker.feeds());
            return self.close(cx, CloseReason::Gap);
        }
        if self.is_awaiting_pong(*cx.last_heard) {
            return self.close(cx, CloseReason::NoPong);
        }
        self.pinged = cx.now.moment;
        self.wake_if_resumable(cx);
        ws::put_frame(cx.out.buffer(), ws::Opcode::Ping, &[]);
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        self.close(cx, ending.into())
    }

    fn held_bytes(&self) -> usize {
        let extras = &*self.extras;
        let subscriptions = if extras.may_have_bases { self.reader.subscriptions() } else { &[] };
        let bases = subscriptions.iter().filter_map(|it| it.extra.base.as_ref());
        extras.filter_bytes
            + bases.map(Base::held_bytes).sum::<usize>()
            + self.resumption().map_or(0, Resumption::held_bytes)
    }

    fn release(&mut self, cx: &mut Context) {
        while let Some(last) = self.reader.subscriptions().len().checked_sub(1) {
            self.leave(cx, last);
        }
    }
}
