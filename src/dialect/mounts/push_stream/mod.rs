//! nginx-push-stream-module, and Dashly's RTS, which is the same with an envelope and tokens.

mod message;
mod publisher;
mod report;
mod resume;
mod subscribe;
mod subscriber;

use super::{Mount, allowed_origin, is_valid_name};
use crate::config::{MountSettings, Route};
use crate::dialect::context::Context;
use crate::dialect::failure::Failure;
use crate::dialect::router::Handled;
use crate::dialect::session::Outcome;
use crate::wire::http::{Request, Response};

const MAX_CHANNELS: usize = 100;
const NOT_CACHED: &str = "Expires: Thu, 01 Jan 1970 00:00:01 GMT\r\n\
    Cache-Control: no-cache, no-store, must-revalidate\r\nX-Content-Type-Options: nosniff\r\n";
const CROSS_ORIGIN: &str = "Access-Control-Allow-Headers: \
    If-Modified-Since,If-None-Match,Etag,Event-Id,Event-Type,Last-Event-Id,Authorization,X-Nginx-PushStream-Mode\r\n\
    Access-Control-Expose-Headers: Etag, Last-Modified, X-Parkd-Gap\r\n";

pub fn route(
    cx: &mut Context,
    request: &Request,
    mount: Mount,
    route: Route,
    rest: &str,
) -> Handled {
    let methods = match route {
        Route::Publisher if publisher::may_delete(mount.settings) => "GET, POST, PUT, DELETE",
        Route::Publisher => "GET, POST, PUT",
        _ => "GET",
    };
    let origin = allowed_origin(mount.settings, request).filter(|_| route != Route::Statistics);
    let headers = Headers { origin: origin.map(Into::into), methods };
    let handled = match request.method_name {
        "OPTIONS" if !matches!(route, Route::Statistics | Route::Websocket) => {
            headers.add(cx.out.respond(200)).empty();
            Ok(Outcome::Responded)
        }
        method if !methods.split(", ").any(|allowed| allowed == method) => {
            Err(Failure::new(405, ""))
        }
        _ if route == Route::Publisher => {
            publisher::handle(cx, request, mount, rest, headers.clone())
        }
        _ if route == Route::Statistics => {
            report::statistics(cx, request, mount, rest, headers.clone())
        }
        _ => subscribe::handle(cx, request, mount, route, rest, headers.clone()),
    };
    Ok(handled.unwrap_or_else(|failure| {
        headers.refuse(cx, &failure);
        Outcome::Responded
    }))
}

/// What every response of one request carries.
#[derive(Clone)]
struct Headers {
    origin: Option<Box<str>>,
    methods: &'static str,
}

impl Headers {
    fn add<'a>(&self, response: Response<'a>) -> Response<'a> {
        let response = response.lines(NOT_CACHED);
        let Some(origin) = &self.origin else { return response };
        response
            .header("Access-Control-Allow-Origin", &**origin)
            .header("Access-Control-Allow-Methods", self.methods)
            .lines(CROSS_ORIGIN)
    }

    fn refuse(&self, cx: &mut Context, failure: &Failure) {
        self.add(failure.begin_response(cx))
            .optional(
                "X-Nginx-PushStream-Explain",
                Some(&*failure.cause).filter(|cause| !cause.is_empty()),
            )
            .optional("Allow", (failure.status == 405).then_some(self.methods))
            .empty();
    }
}

/// An item of a list such as `a/b.b5`.
struct Item<'a> {
    name: &'a str,
    backtrack: u32,
}

fn parse_list<'a>(list: &'a str, settings: &MountSettings) -> Result<Vec<Item<'a>>, Failure> {
    let limit = if settings.is_rts() { 50 } else { MAX_CHANNELS };
    let mut items: Vec<Item> = Vec::new();
    for text in list.split('/').filter(|text| !text.is_empty()) {
        let suffix = text
            .rsplit_once(".b")
            .filter(|(_, count)| !count.is_empty() && count.bytes().all(|b| b.is_ascii_digit()));
        let (name, backtrack) =
            suffix.map_or((text, 0), |(name, count)| (name, count.parse().unwrap_or(u32::MAX)));
        if name.len()
            > settings.max_channel_id_length.map_or(super::MAX_NAME_BYTES, |length| length.0)
        {
            return Err(Failure::bad_request("Channel id is too large."));
        }
        if name == "ALL"
            || name.contains(|c: char| c == '*' || c.is_control())
            || !is_valid_name(name)
        {
            return Err(Failure::new(403, "Channel id not authorized for this method."));
        }
        if !items.iter().any(|item| item.name == name) {
            items.push(Item { name, backtrack });
        }
        if items.len() > limit {
            return Err(Failure::bad_request(format_args!(
                "At most {limit} channels are allowed."
            )));
        }
    }
    if items.is_empty() { Err(Failure::bad_request("No channel id provided.")) } else { Ok(items) }
}

fn is_wildcard(settings: &MountSettings, name: &str) -> bool {
    settings
        .wildcard_channel_prefix
        .as_ref()
        .is_some_and(|prefix| !prefix.is_empty() && name.starts_with(prefix))
}
