//! The routes for operators: health, metrics, statistics, the dashboard and the served client.

mod assets;
mod metrics;
mod status;

use crate::session::{Context, Handled, Outcome, expect_get, respond};
use crate::wire::http::Request;

/// Returns `None` for a path that is none of these routes.
pub fn route(cx: &mut Context, request: &Request, segments: &[&str]) -> Option<Handled> {
    let get = || expect_get(request);
    Some(match *segments {
        ["health"] => get().and_then(|()| status::health(cx)),
        ["ready" | "accept-traffic"] => get().and_then(|()| status::ready(cx)),
        ["up" | "live"] | [] => get().and_then(|()| status::up(cx, None)),
        ["up", id] => get().and_then(|()| status::up(cx, Some(id))),
        ["stats"] => get().and_then(|()| status::stats(cx, request)),
        ["metrics"] => get().and_then(|()| metrics::scrape(cx)),
        // The page's links are relative, so they would break under a trailing slash.
        ["dashboard"] if request.path.ends_with('/') => {
            respond(cx, 308).lines("Location: ../dashboard\r\n").empty();
            Ok(Outcome::Responded)
        }
        ["dashboard"] => get().and_then(|()| assets::dashboard(cx, request)),
        [name] if let Some(asset) = assets::find(name) => {
            get().and_then(|()| assets::serve(cx, asset))
        }
        _ => return None,
    })
}
