//! Health and statistics. No rate limit applies here.

use std::sync::atomic::Ordering;

use crate::broker::App;
use crate::config::Protocol;
use crate::session::{Context, Failure, Handled, Outcome, respond, shows_secret};
use crate::wire::Put;
use crate::wire::http::Request;
use crate::wire::json::PutJson;

pub fn health(cx: &mut Context) -> Handled {
    respond(cx, 200).json(r#"{"ok":true}"#);
    Ok(Outcome::Responded)
}

/// The plain-text checks that load balancers in front of soketi and Sockudo expect.
pub fn up(cx: &mut Context, app_id: Option<&str>) -> Handled {
    let (status, word) = match app_id.map(|id| cx.apps.by_id(id)) {
        _ if cx.health.is_draining.load(Ordering::Relaxed) => (503, "DRAINING"),
        Some(None) => (404, "NOT_FOUND"),
        Some(Some(app)) if !app.settings.enabled => (503, "ERROR"),
        _ => (200, "OK"),
    };
    respond(cx, status)
        .header("X-Health-Check", word)
        .lines("Content-Type: text/plain\r\n")
        .body(word);
    Ok(Outcome::Responded)
}

/// Whether a balancer should send new clients here.
pub fn ready(cx: &mut Context) -> Handled {
    if cx.health.is_draining.load(Ordering::Relaxed) {
        return Err(Failure::new(503, "the broker is shutting down"));
    }
    if cx.settings.awaits_apps() {
        return Err(Failure::awaiting_apps());
    }
    if let Some(backend) = cx.settings.backend()
        && !cx.health.is_backend_up.load(Ordering::Relaxed)
    {
        return Err(Failure::new(503, format!("{backend} is not available")));
    }
    health(cx)
}

pub fn stats(cx: &mut Context, request: &Request) -> Handled {
    let apps = cx.apps.iter();
    let total = |count: fn(&App) -> usize| apps.clone().map(count).sum::<usize>();
    let mut body = Vec::new();
    body.put("{").put_field("connections", &total(|app| app.usage.connections()));
    body.put_field("channels", &total(|app| app.usage.channels())).put(r#","apps":{"#);
    for app in apps {
        if app.settings.protocol == Protocol::Relay || shows_secret(request, app) {
            put_app(body.put_comma(), app);
        }
    }
    respond(cx, 200).json(body.put("}}"));
    Ok(Outcome::Responded)
}

fn put_app(body: &mut Vec<u8>, app: &App) {
    body.put_string(app.settings.id()).put(":{").put_field("connections", &app.usage.connections());
    body.put_field("channels", &app.usage.channels()).put(r#","webhooks":["#);
    for endpoint in &app.hooks.endpoints {
        let counters = &endpoint.queue.counters;
        body.put_comma().put("{").put_field("delivered", &counters.delivered);
        body.put_field("abandoned", &counters.abandoned)
            .put_field("overflowed", &counters.overflowed)
            .put("}");
    }
    body.put("]}");
}
