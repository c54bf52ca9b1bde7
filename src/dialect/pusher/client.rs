//! One Pusher socket.

use std::time::Duration;

use serde::Deserialize;

use super::protocol::{self, Fatal, Incoming};
use super::signature::is_granted;
use crate::broker::{
    Answer, App, AppId, Budget, Reader, Request, Shared, SocketId, Stamp, Start, check_name,
    needs_authorization,
};
use crate::dialect::context::{Context, Line, Wake};
use crate::dialect::output::{Format, ShareKey};
use crate::dialect::session::{Ending, Flow, Session};
use crate::time::Moment;
use crate::wire::ws;

const ACTIVITY_TIMEOUT: Duration = Duration::from_secs(120);
const PONG_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CHANNELS: usize = 1000;

pub struct Client {
    reader: Reader,
    app: AppId,
    socket_id: SocketId,
    pinged: Moment,
}

#[derive(Deserialize)]
struct Subscribe {
    channel: String,
    auth: Option<String>,
}

impl Client {
    pub fn open(cx: &mut Context, app: &App) -> Self {
        let socket_id = cx.broker.new_socket_id();
        let seconds = ACTIVITY_TIMEOUT.as_secs();
        let data = format!(r#"{{"socket_id":"{socket_id}","activity_timeout":{seconds}}}"#);
        protocol::put_system(cx.out.buffer(), "pusher:connection_established", None, &data);
        Self { reader: Reader::default(), app: app.id, socket_id, pinged: Moment::default() }
    }

    fn handle(&mut self, cx: &mut Context, text: &str) -> serde_json::Result<()> {
        let message: Incoming = serde_json::from_str(text)?;
        match &*message.event {
            "pusher:ping" => protocol::put_system(cx.out.buffer(), "pusher:pong", None, "{}"),
            "pusher:pong" => {}
            "pusher:subscribe" => {
                let request: Subscribe = message.data()?;
                if let Err((status, error)) = self.subscribe(cx, &request) {
                    protocol::put_subscription_error(
                        cx.out.buffer(),
                        &request.channel,
                        status,
                        &error,
                    );
                }
            }
            "pusher:unsubscribe" => {
                let request: Subscribe = message.data()?;
                if let Some(index) = self.reader.find(&cx.broker.feeds, &request.channel) {
                    self.reader.unsubscribe(cx.broker, index);
                }
            }
            _ => protocol::put_error(cx.out.buffer(), None, "this event is not supported"),
        }
        Ok(())
    }

    fn subscribe(&mut self, cx: &mut Context, request: &Subscribe) -> Result<(), (u16, String)> {
        let (app, name) = (&cx.shared.apps[self.app], &request.channel);
        check_name(name).map_err(|error| (400, error.to_string()))?;
        let auth = request.auth.as_deref().unwrap_or_default();
        if needs_authorization(name)
            && !is_granted(app, auth, &[&self.socket_id.to_string(), ":", name])
        {
            return Err((401, "Invalid signature for this socket and channel".to_owned()));
        }
        if self.reader.find(&cx.broker.feeds, name).is_some() {
            confirm(cx, name);
            return Ok(());
        }
        if self.reader.subscriptions().len() == MAX_CHANNELS {
            return Err((429, format!("a connection may have at most {MAX_CHANNELS} channels")));
        }
        // Nothing may be delivered before the confirmation; the owner's answer sets the position.
        let feed = self.reader.subscribe(cx.broker, cx.id, app, name, Start::After(Stamp::MAX), ());
        cx.ask(Request::Join(cx.broker.feeds[feed].channel.clone()));
        Ok(())
    }

    fn is_awaiting_pong(&self, last_heard: Moment) -> bool {
        self.pinged > last_heard
    }
}

fn confirm(cx: &mut Context, channel: &str) {
    let event = "pusher_internal:subscription_succeeded";
    protocol::put_system(cx.out.buffer(), event, Some(channel), "{}");
}

fn close(cx: &mut Context, fatal: Fatal) -> Flow {
    protocol::put_fatal(cx.out.buffer(), fatal);
    Flow::Finished
}

impl Session for Client {
    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        if let Err(error) = self.handle(cx, text) {
            protocol::put_error(cx.out.buffer(), None, &format!("malformed message: {error}"));
        }
        Flow::Continue
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        if let ([.., joined], [Ok(reply)]) = (self.reader.subscriptions_mut(), answers) {
            joined.position = reply.stamp;
            confirm(cx, &cx.broker.feeds[joined.feed].channel.name.clone());
            *cx.wake = Wake::Soon;
        }
        Flow::Continue
    }

    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        let (feeds, mut budget) = (&cx.broker.feeds, Budget::UNLIMITED);
        while let Some(run) = self.reader.next_run(feeds, &mut budget) {
            let is_common = run.feed.last_exclusion < run.first();
            cx.out.put(is_common.then(|| ShareKey::of(&run, Format::Pusher)), |out| {
                for event in run.events().filter(|e| e.content.except != Some(self.socket_id)) {
                    protocol::put_event(out, &run.feed.channel.name, &event.content);
                }
            });
        }
        Flow::Continue
    }

    fn deadline(&self, line: &Line, _: &Shared) -> Moment {
        if self.is_awaiting_pong(line.last_heard) {
            self.pinged + PONG_TIMEOUT
        } else {
            line.last_heard + ACTIVITY_TIMEOUT
        }
    }

    fn on_deadline(&mut self, cx: &mut Context, last_heard: Moment) -> Flow {
        if self.is_awaiting_pong(last_heard) {
            return close(cx, Fatal::NoPong);
        }
        self.pinged = cx.now.moment;
        ws::put_frame(cx.out.buffer(), ws::Opcode::Ping, &[]);
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        match ending {
            Ending::Shutdown => close(cx, Fatal::Shutdown),
            Ending::SlowConsumer => close(cx, Fatal::SlowConsumer),
        }
    }

    fn release(&mut self, cx: &mut Context) {
        self.reader.close(cx.broker);
    }
}
