//! Client events from subscribers that have no WebSocket to send them on.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::body;
use super::identity::sender_of;
use crate::broker::{App, Member, check_name, is_presence};
use crate::session::{
    ClientEvent, Context, Failure, Handled, Outcome, Sender, body_text, check_client_channel,
    expect_post, respond, token_in, verify_token,
};
use crate::wire::http::Request;

#[derive(Deserialize)]
pub struct Publication {
    pub channel: String,
    pub event: String,
    data: Option<Box<RawValue>>,
    auth_token: Option<String>,
    client_id: Option<String>,
}

impl Publication {
    pub fn data(&self) -> &str {
        self.data.as_deref().map_or("null", RawValue::get)
    }
}

pub fn publish(cx: &mut Context, request: &Request, app: &App) -> Handled {
    expect_post(request)?;
    let sender = Sender::for_request(request, app)?;
    let publication: Publication = body::parse(&body_text(cx, request)?, cx.effort)?;
    let channel = &*publication.channel;
    check_name(channel).map_err(Failure::bad_request)?;
    check_client_channel(app, channel)?;
    let in_request = token_in(request);
    let text = publication.auth_token.as_deref().or(in_request.as_deref());
    let token = verify_token(cx, text, app)?;
    let permit = sender.permit(cx, channel, &token)?;

    // The client chooses its id, so the rate goes by what the backend has signed.
    let user = token.user();
    let claims = text.and_then(|text| text.split('.').nth(1));
    let holder = sender_of(user.as_deref().or(claims).unwrap_or_default());
    let event = ClientEvent {
        name: &publication.event,
        data: publication.data(),
        sender: match &publication.client_id {
            Some(id) => sender_of(id),
            None => cx.broker.new_subscriber_id(),
        },
        user: user.filter(|id| is_presence(channel) && id.len() <= Member::MAX_ID_BYTES),
    };
    let sent = permit.send(cx, event, app.usage.bucket_of_sender(holder.0))?;
    Ok(Outcome::after_answers(move |cx, answers| {
        if let [Err(error)] = answers {
            return Failure::from(error.clone()).respond(cx);
        }
        sent.raise_webhook(&cx.apps[sent.channel.app]);
        respond(cx, 200).json(br#"{"ok":true}"#);
    }))
}
