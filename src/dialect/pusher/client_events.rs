//! Events that one subscriber sends to the others.

use serde_json::value::RawValue;

use super::client::Client;
use super::protocol::{CLIENT_EVENT_REFUSED, Incoming};
use super::state::Awaiting;
use crate::broker::{Answer, check_name};
use crate::session::{ClientEvent, Context, Failure, Pass, SentEvent};

impl Client {
    pub(super) fn trigger(&mut self, cx: &mut Context, message: &Incoming) {
        match self.send(cx, message) {
            Ok(sent) => {
                self.extras.to_mut().sent = Some(Box::new(sent));
                self.awaiting = Awaiting::ClientEvent;
            }
            Err(failure) => self.refuse_trigger(cx, message.channel.as_deref(), &failure.cause),
        }
    }

    pub(super) fn confirm_trigger(&self, cx: &mut Context, sent: &SentEvent, answer: &Answer) {
        match answer {
            Ok(_) => sent.raise_webhook(&cx.apps[self.app]),
            Err(error) => self.refuse_trigger(cx, Some(&sent.channel.name), &error.to_string()),
        }
    }

    fn refuse_trigger(&self, cx: &mut Context, channel: Option<&str>, cause: &str) {
        let channel = channel.filter(|name| check_name(name).is_ok());
        self.writer(cx).error_about(
            channel,
            Some(CLIENT_EVENT_REFUSED),
            &format!("client event rejected: {cause}"),
        );
    }

    fn send(&mut self, cx: &mut Context, message: &Incoming) -> Result<SentEvent, Failure> {
        let channel = message.channel.as_deref().unwrap_or_default();
        let (permit, index) = Pass::for_message(cx)?.permit_sending(cx, &self.reader, channel)?;
        let membership = self.reader.subscriptions()[index].extra.membership.as_ref();
        let event = ClientEvent {
            name: &message.event,
            data: message.data.map_or("{}", RawValue::get),
            sender: self.socket_id.0,
            user: membership.map(|membership| membership.user.clone()),
        };
        permit.send(cx, event, &self.extras.to_mut().client_events)
    }
}
