//! Which handler a request goes to.

use smallvec::SmallVec;

use super::context::Context;
use super::failure::{Failure, excerpt, respond};
use super::native::{self, Transport};
use super::session::Outcome;
use super::{api, pusher};
use crate::broker::App;
use crate::wire::http::{Method, Request, decode_path};
use crate::wire::ws::handshake::{self, Handshake};

const MAX_SEGMENTS: usize = 8;

pub type Handled = Result<Outcome, Failure>;

pub fn route(cx: &mut Context, request: &Request) -> Outcome {
    dispatch(cx, request).unwrap_or_else(|failure| {
        failure.respond(cx);
        Outcome::Responded
    })
}

fn dispatch(cx: &mut Context, request: &Request) -> Handled {
    if request.method == Method::Options {
        return preflight(cx, request);
    }
    let segments: SmallVec<[&str; MAX_SEGMENTS]> =
        request.path.trim_end_matches('/').splitn(MAX_SEGMENTS, '/').skip(1).collect();
    match segments[..] {
        ["app", key] => pusher::connect(cx, request, &decode_path(key)),
        ["app", key, transport] if let Some(transport) = Transport::named(transport) => {
            expect_get(request)?;
            native::subscribe(cx, request, app_by_key(cx, key)?, transport)
        }
        ["apps", id, "events"] => {
            expect_post(request)?;
            api::publish(cx, request, app_by_id(cx, id)?)
        }
        ["health"] => {
            expect_get(request)?;
            respond(cx, 200).json(r#"{"ok":true}"#);
            Ok(Outcome::Responded)
        }
        _ => Err(Failure::new(404, format_args!("no such route: {}", excerpt(request.path)))),
    }
}

fn preflight(cx: &mut Context, request: &Request) -> Handled {
    const HEADERS: &[u8] = b"Authorization, Content-Type, If-None-Match, Last-Event-ID, Prefer";
    let asked = request.header("access-control-request-headers");
    respond(cx, 204)
        .lines("Access-Control-Allow-Methods: GET, HEAD, POST, OPTIONS\r\n")
        .lines("Access-Control-Max-Age: 86400\r\n")
        .header("Access-Control-Allow-Headers", asked.unwrap_or(HEADERS))
        .empty();
    Ok(Outcome::Responded)
}

fn app_by_id<'a>(cx: &Context<'a>, id: &str) -> Result<&'a App, Failure> {
    let app = cx.shared.apps.by_id(&decode_path(id));
    app.ok_or_else(|| Failure::new(404, "no app has this id"))
}

fn app_by_key<'a>(cx: &Context<'a>, key: &str) -> Result<&'a App, Failure> {
    let app = cx.shared.apps.by_key(&decode_path(key));
    app.ok_or_else(|| Failure::new(404, "no app has this key"))
}

fn expect_get(request: &Request) -> Result<(), Failure> {
    match request.method {
        Method::Get | Method::Head => Ok(()),
        _ => Err(Failure::wrong_method("Allow: GET, HEAD\r\n")),
    }
}

fn expect_post(request: &Request) -> Result<(), Failure> {
    match request.method {
        Method::Post => Ok(()),
        _ => Err(Failure::wrong_method("Allow: POST\r\n")),
    }
}

pub fn expect_upgrade<'a>(request: &Request<'a>) -> Result<Handshake<'a>, Failure> {
    Handshake::read(request).map_err(|error| match error {
        handshake::Error::Key => Failure::bad_request(error),
        _ => Failure::new(426, error),
    })
}
