//! One Pusher connection: its state and its life.

use std::time::Duration;
use xxhash_rust::xxh3::xxh3_64;

use super::protocol::{CloseReason, Incoming, Writer};
use super::resume::Resumption;
use super::user::{SignIn, User};
use crate::broker::{
    Answer, App, AppId, Apps, Bucket, Channel, Filter, Member, Membership, Reader, Request,
    RequestError, Revision, Stamp, Start,
};
use crate::config::Protocol;
use crate::session::{
    Base, CLIENT_EVENT_PREFIX, ClientState, Context, Ending, Flow, SentEvent, Session, SocketId,
    Transport, Wake, admit, excerpt,
};
use crate::time::Moment;
use crate::wire::ws;

const PONG_TIMEOUT: Duration = Duration::from_secs(30);

pub struct Client {
    pub(super) reader: Reader<ChannelState>,
    pub(super) app: AppId,
    pub(super) socket_id: SocketId,
    pub(super) user: Option<Box<User>>,
    pub(super) awaiting: Awaiting,
    pub(super) authorize_by: Moment,
    pub(super) client_events: Bucket,
    pub(super) protocol: Protocol,
    /// A stock client has none, which saves memory.
    pub(super) extensions: Option<Box<Extensions>>,
    pinged: Moment,
    /// When it is closed for a loss in the cluster. It gets no more events until then.
    close_at: Moment,
    /// The memory that the filters of its subscriptions hold.
    filter_bytes: u32,
}

/// What a client has asked for beyond Pusher's protocol.
#[derive(Default)]
pub(super) struct Extensions {
    pub resumption: Option<Resumption>,
    /// Whether its subscriptions take deltas, unless they say otherwise.
    pub has_deltas: bool,
}

/// What the owners' next answers are for.
#[derive(Default)]
pub(super) enum Awaiting {
    #[default]
    Nothing,
    Subscription(usize),
    SignIn(Box<SignIn>),
    ClientEvent(Box<SentEvent>),
}

/// Why a connection follows a channel.
#[derive(Debug, Default)]
pub(super) struct ChannelState {
    pub role: Role,
    /// The subscription count that the client was last told.
    pub count: u32,
    pub options: Option<Box<SubscriptionOptions>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Role {
    #[default]
    Subscriber,
    SignedInUser,
    Watcher,
}

#[derive(Debug, Default)]
pub(super) struct SubscriptionOptions {
    pub membership: Option<Membership>,
    pub filter: Option<Filter>,
    pub has_deltas: Option<bool>,
    pub base: Option<Base>,
    /// A replay leaves out the joins and leaves up to here, since the list of members has them.
    pub listed_at: Stamp,
    pub needs_members: bool,
}

impl ChannelState {
    pub fn membership(&self) -> Option<&Membership> {
        self.options.as_ref()?.membership.as_ref()
    }

    pub fn listed_at(&self) -> Stamp {
        self.options.as_ref().map_or(Stamp::ZERO, |options| options.listed_at)
    }

    fn filter_bytes(&self) -> u32 {
        self.filter().map_or(0, Filter::weight) as u32
    }

    pub fn filter(&self) -> Option<&Filter> {
        self.options.as_ref()?.filter.as_ref()
    }
}

impl Client {
    pub fn open(cx: &mut Context, app: &App, transport: Transport) -> Result<Self, CloseReason> {
        admit(cx, app, transport)?;
        let settings = &app.settings;
        let client = Self {
            reader: Reader::default(),
            app: app.id,
            socket_id: SocketId(cx.broker.new_subscriber_id()),
            user: None,
            awaiting: Awaiting::Nothing,
            authorize_by: settings
                .authorize_within
                .map_or(Moment::NEVER, |span| cx.now.moment + span.0),
            client_events: Bucket::default(),
            protocol: settings.protocol,
            extensions: None,
            pinged: Moment::default(),
            close_at: Moment::NEVER,
            filter_bytes: 0,
        };
        let id = client.socket_id;
        let seconds = settings.activity_timeout.0.as_secs().max(1);
        let data = format!(r#"{{"socket_id":"{id}","activity_timeout":{seconds}}}"#);
        client.writer(cx).system("connection_established", None, &data);
        Ok(client)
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
        name: &str,
        mut state: ChannelState,
        member: Option<Member>,
    ) {
        let app = &cx.apps[self.app];
        let channel = Channel::new(app, name);
        if let Some(member) = &member {
            state.options.get_or_insert_default().membership =
                Some(cx.broker.hold_member(&channel, member));
        }
        self.filter_bytes += state.filter_bytes();
        let wants_members = member.is_some() || state.role == Role::Watcher;
        self.reader.subscribe(cx.broker, cx.id, app, name, Start::OnAnswer, state);
        cx.ask(Request::Join { channel, member, wants_members });
    }

    pub(super) fn set_filter(&mut self, index: usize, filter: Option<Filter>) {
        let state = &mut self.reader.subscriptions_mut()[index].extra;
        self.filter_bytes -= state.filter_bytes();
        state.options.get_or_insert_default().filter = filter;
        self.filter_bytes += state.filter_bytes();
    }

    pub(super) fn leave(&mut self, cx: &mut Context, index: usize) {
        let state = self.reader.unsubscribe(cx.broker, index);
        self.filter_bytes -= state.filter_bytes();
        if let Some(membership) = state.options.and_then(|options| options.membership) {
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
        self.authorize_by.min(self.close_at).min(if self.is_awaiting_pong(last_heard) {
            self.pinged + PONG_TIMEOUT
        } else {
            last_heard + apps[self.app].settings.activity_timeout.0
        })
    }

    /// A loss in the cluster hits all clients at once, so their reconnects are spread like a drain's.
    pub(super) fn awaits_close(&mut self, cx: &Context) -> bool {
        let feeds = cx.broker.feeds();
        if self.close_at == Moment::NEVER
            && self.reader.subscriptions().iter().any(|it| it.is_outdated(feeds))
        {
            let share = xxh3_64(self.socket_id.to_string().as_bytes()) as f64 / u64::MAX as f64;
            self.close_at = cx.now.moment + cx.settings.timeouts.drain.0.mul_f64(share);
        }
        self.close_at != Moment::NEVER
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
                self.confirm_subscription(cx, index, answer)
            }
            (Awaiting::ClientEvent(sent), [answer]) => self.confirm_trigger(cx, &sent, answer),
            (Awaiting::SignIn(sign_in), answers) => {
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
        if self.authorize_by <= cx.now.moment {
            return self.close(cx, CloseReason::Unauthorized);
        }
        if self.close_at <= cx.now.moment {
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
        let of_extensions = self.extensions.as_ref().map_or(0, |extensions| {
            let options =
                self.reader.subscriptions().iter().filter_map(|it| it.extra.options.as_ref());
            let bases = options.filter_map(|options| options.base.as_ref()).map(Base::held_bytes);
            bases.sum::<usize>() + extensions.resumption.as_ref().map_or(0, Resumption::held_bytes)
        });
        self.filter_bytes as usize + of_extensions
    }

    fn release(&mut self, cx: &mut Context) {
        while let Some(last) = self.reader.subscriptions().len().checked_sub(1) {
            self.leave(cx, last);
        }
    }
}
