//! Relay's `/auth`, which signs a subscription for anyone who asks.

use serde::Deserialize;

use crate::broker::{App, is_presence};
use crate::session::signature::check_signable_name;
use crate::session::{Caller, Context, Failure, Handled, Outcome, SocketId, body_text, signature};
use crate::wire::Put;
use crate::wire::http::{Query, Request};
use crate::wire::json::PutJson;

#[derive(Deserialize)]
struct AuthRequest {
    socket_id: String,
    channel_name: String,
    channel_data: Option<String>,
}

pub fn sign(cx: &mut Context, request: &Request, app: &App) -> Handled {
    if !app.settings.open_auth {
        return Err(Failure::new(
            403,
            "this route signs for anyone, so it is off; see `open_auth`",
        ));
    }
    let caller = Caller::trusted(cx, request, app, false)?;
    let AuthRequest { socket_id, channel_name, channel_data } = read(&body_text(cx, request)?)?;
    // These two checks keep the signature from passing for a sign-in or an API request.
    if !SocketId::is_well_formed(&socket_id) {
        return Err(Failure::bad_request("`socket_id` must look like 1234.5678"));
    }
    check_signable_name(&channel_name).map_err(Failure::bad_request)?;
    let text = match &channel_data {
        Some(data) => format!("{socket_id}:{channel_name}:{data}"),
        None if is_presence(&channel_name) => {
            return Err(Failure::bad_request("a presence channel needs `channel_data`"));
        }
        None => format!("{socket_id}:{channel_name}"),
    };
    let mut body = Vec::new();
    body.put("{").put_field("auth", &signature::grant(app, &text));
    if let Some(data) = &channel_data {
        body.put_field("channel_data", data);
    }
    caller.respond(cx, body.put("}"));
    Ok(Outcome::Responded)
}

/// Reads JSON, or the form that pusher-js posts.
fn read(text: &str) -> Result<AuthRequest, Failure> {
    if text.trim_start().starts_with('{') {
        return serde_json::from_str(text).map_err(Failure::bad_request);
    }
    let get = |name| Query(text).get(name).map(String::from);
    let (socket_id, channel_name) = get("socket_id")
        .zip(get("channel_name"))
        .ok_or_else(|| Failure::bad_request("give `socket_id` and `channel_name`"))?;
    Ok(AuthRequest { socket_id, channel_name, channel_data: get("channel_data") })
}
