//! golongpoll's `/events` and `/publish`, down to the spaces in its errors.

pub mod event_id;
mod poll;
mod publication;
mod response;

use std::sync::Arc;
use std::time::Duration;

use crate::config::{GolongpollSettings, Route};
use crate::session::{
    Caller, Context, Failure, Handled, IdempotencyKey, Mount, Outcome, Pass, Proof, Transport,
    body_bytes, content_of, is_valid_name, replies, token_for,
};
use crate::wire::http::{Method, Request};
use crate::wire::text;
use poll::{Poll, Resume};
use publication::Publication;
use response::{refuse, with_headers};

/// This is golongpoll's own default.
const DEFAULT_MAX_TIMEOUT_SECONDS: usize = 110;

pub fn route(
    cx: &mut Context,
    request: &Request,
    mount: Mount<GolongpollSettings>,
    route: Route,
) -> Handled {
    let origin = mount.allowed_origin(request);
    if request.method == Method::Options && origin.is_some() {
        let allowed = "Access-Control-Allow-Headers: Authorization, Content-Type\r\n";
        with_headers(cx.out.respond(204), origin.as_deref()).lines(allowed).empty();
        return Ok(Outcome::Responded);
    }
    let handler = if route == Route::Publisher { publish } else { subscribe };
    Ok(handler(cx, request, mount, origin.clone()).unwrap_or_else(|failure| {
        refuse(cx, &failure, origin.as_deref());
        Outcome::Responded
    }))
}

fn subscribe(
    cx: &mut Context,
    request: &Request,
    mount: Mount<GolongpollSettings>,
    origin: Option<Box<str>>,
) -> Handled {
    // golongpoll's clients expect status 200 even for an invalid argument.
    let invalid = |cause: &str| Failure::new(200, cause);
    let query = request.query;
    let longest =
        mount.settings.max_timeout.map_or(DEFAULT_MAX_TIMEOUT_SECONDS, |seconds| seconds.0);
    let seconds = query
        .get("timeout")
        .and_then(|text| text.parse().ok())
        .filter(|n| (1..=longest).contains(n));
    let seconds = seconds.ok_or_else(|| {
        invalid(&format!("Invalid or missing 'timeout' arg.  Must be 1-{longest}."))
    })?;
    let category = query.get("category").filter(|name| is_valid_name(name));
    let category = category
        .ok_or_else(|| invalid("Invalid subscription category, must be 1-1024 characters long."))?;
    let since = query.get("since_time").map(|text| text.parse::<i64>()).transpose();
    let since = since.map_err(|_| invalid("Invalid 'since_time' arg."))?;
    let last_id = match query.get("last_id") {
        Some(_) if since.is_none() => {
            return Err(invalid("Must provide 'since_time' arg when providing 'last_id'."));
        }
        Some(text) => Some(
            event_id::parse(&text)
                .ok_or_else(|| invalid("Param 'last_id' was not a valid UUID."))?,
        ),
        None => None,
    };
    let pass = Pass::for_request(cx, request, mount.app, Transport::Poll)?;
    let token = token_for(cx, request, mount.app, [&*category].into_iter())?;
    let permit = pass.permit(cx, category, Proof::Token(token.as_ref()))?;
    let until = cx.now.moment + Duration::from_secs(seconds as u64);
    let resume = since.map(|millis| Resume { millis: millis.max(0) as u64, last_id });
    let mut poll = Box::new(Poll::open(cx, mount, &permit, resume, until, origin));
    if let Some(token) = token {
        poll.limit_to(cx, mount.app, &token);
    }
    Ok(Outcome::Pending(poll))
}

fn publish(
    cx: &mut Context,
    request: &Request,
    mount: Mount<GolongpollSettings>,
    origin: Option<Box<str>>,
) -> Handled {
    if request.method != Method::Post {
        return Err(Failure::new(405, "Invalid HTTP Method. Only POST allowed."));
    }
    mount.check_publisher(request, [].into_iter())?;
    let malformed = || Failure::bad_request("Invalid POST body json.");
    let key = IdempotencyKey::in_header(request)?;
    let body = body_bytes(cx, request)?;
    let json = text::decode(&body)
        .map_err(|error| Failure::bad_request(format_args!("Invalid POST body json: {error}")))?;
    let fields = serde_json::Deserializer::from_str(&json).into_iter::<Publication>().next();
    let Publication { category, data } = fields.and_then(Result::ok).ok_or_else(malformed)?;
    let category: Option<String> = serde_json::from_str(category).map_err(|_| malformed())?;
    let category = category.filter(|name| is_valid_name(name)).ok_or_else(|| {
        Failure::bad_request("Invalid or missing 'category' arg, must be 1-1024 characters long.")
    })?;
    if data == "null" {
        return Err(Failure::bad_request("Invalid or missing 'data' arg, must be non-nil."));
    }
    mount.check_publisher(request, [&*category].into_iter())?;
    let content = content_of("message", data, mount.app)?;
    let (_, permit) = Caller::trusted(cx, request, mount.app, false)?.publishing(cx, 1)?;
    let mut draft = mount.draft(&category, Arc::new(content));
    draft.idempotency = key.map(|key| key.digest(mount.app, &category));
    cx.publish(permit, draft);
    Ok(Outcome::after_answers(move |cx, answers| match replies(answers) {
        Ok(_) => with_headers(cx.out.respond(200), origin.as_deref()).json(r#"{"success": true}"#),
        Err(failure) => refuse(cx, &failure, origin.as_deref()),
    }))
}
