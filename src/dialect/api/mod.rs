//! The API for backends, under `/apps/{id}`. It takes the app's secret or a Pusher signature, and
//! answers in the shape that goes with the credential.

mod channels;
mod cursor;
mod drafts;
mod history;
mod in_parts;
mod open_auth;
mod pagination;
mod props;
mod publish;

pub use publish::publish_by_key;

use crate::broker::App;
use crate::session::{Caller, Context, Handled, expect_get, expect_post, no_such_route};
use crate::wire::http::{Method, Request};

/// Whether a POST to this path, below `/apps/{id}/`, is one of the usual publishes in [`route`]. Those
/// write nothing until their owners have answered.
pub fn may_be_pipelined(path: &str) -> bool {
    matches!(path, "events" | "batch_events" | "events/batch")
}

pub fn route(cx: &mut Context, request: &Request, app: &App, segments: &[&str]) -> Handled {
    let writer =
        |cx: &Context| expect_post(request).and_then(|()| Caller::identify(cx, request, app));
    let reader = |cx: &Context| {
        expect_get(request)?;
        Caller::identify(cx, request, app)?.reading(cx)
    };
    match *segments {
        ["events" | "event"] => publish::events(cx, writer(cx)?),
        ["batch_events"] => publish::batch(cx, writer(cx)?, publish::pusher_batch_limit(cx, app)),
        ["events", "batch"] => publish::batch(cx, writer(cx)?, publish::MAX_BATCH),
        ["events", "log"] => history::recent(cx, reader(cx)?),
        ["channels"] => channels::list(cx, reader(cx)?),
        ["channels" | "channel", name] | ["channels", name, "stats"] => {
            channels::show(cx, reader(cx)?, name)
        }
        ["channels", name, "users"] => channels::users(cx, reader(cx)?, name),
        ["channels", name, "events"] if request.method == Method::Post => {
            publish::raw(cx, writer(cx)?, name)
        }
        ["channels", name, "events"] if request.method == Method::Delete => {
            history::clear(cx, Caller::identify(cx, request, app)?, name)
        }
        ["channels", name, "events"] => history::page(cx, reader(cx)?, name),
        ["cursor"] => cursor::present(cx, reader(cx)?),
        ["connections"] => channels::connections(cx, reader(cx)?),
        ["users", user, "terminate_connections"] => publish::terminate(cx, writer(cx)?, user),
        ["users", user, "props"] if request.method == Method::Post => {
            props::write(cx, writer(cx)?, user)
        }
        ["users", user, "props"] => props::read(cx, reader(cx)?, user),
        ["auth"] => expect_post(request).and_then(|()| open_auth::sign(cx, request, app)),
        _ => Err(no_such_route(request)),
    }
}
