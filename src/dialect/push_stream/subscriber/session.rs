//! How a subscriber reacts to news, answers, the client's messages and deadlines.

use std::sync::Arc;

use super::state::{Mode, Subscriber};
use crate::broker::{Answer, Revision, needs_authorization};
use crate::config::Route;
use crate::dialect::push_stream::message::{Message, PING};
use crate::dialect::push_stream::publisher;
use crate::session::{
    ClientState, Context, Ending, Failure, Flow, Mount, Pace, Pass, Session, TERMINATED, Wake,
    replies,
};
use crate::time::Moment;
use crate::wire::ws;

impl Subscriber {
    /// Publishes a client's message to those of its channels that are open to all.
    fn publish(&self, cx: &mut Context, text: &str) -> Result<(), Failure> {
        let pass = Pass::for_message(cx)?;
        let mount = Mount { settings: &self.settings, app: pass.app };
        let names: Vec<_> = self
            .names(cx)
            .filter(|name| Some(&***name) != self.settings.events_channel())
            .filter(|name| !needs_authorization(mount.app, name))
            .cloned()
            .collect();
        if names.is_empty() {
            return Err(Failure::new(403, "Publishing here needs the secret."));
        }
        let permit = pass.permit_publishing(cx, &self.messages, text, names.len())?;
        let content = Arc::new(publisher::message(mount, text, None, &[])?);
        for name in &names {
            cx.publish(permit, mount.draft(name, content.clone()));
        }
        Ok(())
    }
}

impl Session for Subscriber {
    fn on_wake(&mut self, cx: &mut Context) -> Flow {
        if self.user.as_mut().is_some_and(|user| user.take_termination(cx)) {
            return self.finish(cx, Some(&Failure::new(401, TERMINATED)));
        }
        if (self.pace.is_none() && cx.awaits_answers()) || !self.ordered.prepare(cx.broker, cx.id) {
            if self.pace == Some(Pace::CatchingUp) {
                self.pace = Some(Pace::stall(cx, &self.ordered.reader));
            }
            return Flow::Continue;
        }
        self.settle_start(cx);
        self.gaps.take_from(&mut self.ordered.reader, cx.broker.feeds());
        match &self.mode {
            Mode::Poll { callback } => self.poll(cx, callback.clone().as_deref()),
            &Mode::Stream { wrapping, .. } => self.stream(cx, wrapping),
        }
    }

    fn on_answers(&mut self, cx: &mut Context, answers: &mut [Answer]) -> Flow {
        *cx.wake = Wake::Soon;
        let checked = if self.pace.is_none() {
            self.check_limits(cx, answers)
        } else {
            replies(answers).map(drop)
        };
        match checked {
            Ok(()) => Flow::Continue,
            Err(failure) => self.finish(cx, Some(&failure)),
        }
    }

    fn on_text(&mut self, cx: &mut Context, text: &str) -> Flow {
        if !self.settings.websocket_allow_publish || text.is_empty() || self.pace.is_none() {
            return Flow::Continue;
        }
        match self.publish(cx, text) {
            Ok(()) => Flow::Continue,
            Err(failure) => self.finish(cx, Some(&failure)),
        }
    }

    fn deadline(&self, state: &ClientState, _: &Revision) -> Moment {
        match (&self.mode, self.settings.ping_message_interval) {
            _ if self.pace.is_none() => self.open_by,
            (Mode::Stream { .. }, Some(interval)) => {
                self.until.min(state.outgoing.last_active + interval.0)
            }
            _ => self.until,
        }
    }

    fn on_deadline(&mut self, cx: &mut Context) -> Flow {
        let Mode::Stream { wrapping, .. } = self.mode else {
            return match self.on_wake(cx) {
                Flow::Continue => self.finish(cx, None),
                finished => finished,
            };
        };
        if self.until <= cx.now.moment || self.pace.is_none() {
            let has_expired = self.is_until_token_expires && self.until <= cx.now.moment;
            let failure = has_expired.then(|| Failure::new(401, "The token has expired."));
            return self.finish(cx, failure.as_ref());
        }
        let position = self.ordered.position(cx.broker);
        let out = cx.out.buffer();
        match wrapping.route {
            Route::Eventsource => wrapping.put_fixed(out, "-1", 0, &self.settings),
            Route::Websocket if !self.settings.is_rts() => {
                ws::put_frame(out, ws::Opcode::Ping, &[])
            }
            _ => {
                let text = self.settings.ping_message_text.as_deref().unwrap_or(" ");
                wrapping.put_message(out, &Message::control(PING, text, position), &self.settings);
            }
        }
        Flow::Continue
    }

    fn on_ending(&mut self, cx: &mut Context, ending: Ending) -> Flow {
        self.until = cx.now.moment;
        match self.mode {
            _ if ending == Ending::Revoked => self.finish(cx, Some(&Failure::new(401, ending))),
            Mode::Poll { .. } => self.on_deadline(cx),
            Mode::Stream { .. } => {
                let status = if ending == Ending::AppRemoved { 403 } else { 503 };
                self.finish(cx, Some(&Failure::new(status, ending)))
            }
        }
    }

    fn is_parked(&self) -> bool {
        self.pace.is_some()
    }

    fn release(&mut self, cx: &mut Context) {
        self.announce(cx, false);
        self.ordered.reader.close(cx.broker);
        self.user.iter_mut().for_each(|user| user.close(cx));
    }
}
