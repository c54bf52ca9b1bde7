//! nginx-push-stream-module, and Dashly's RTS, which is the same with an envelope and tokens.

mod annotations;
mod channels;
mod date;
mod document;
mod headers;
mod lifecycle;
mod message;
mod publisher;
mod report;
mod resume;
mod subscribe;
mod subscriber;

pub use lifecycle::announce_channel;

use crate::config::{PushStreamSettings, Route};
use crate::session::{Context, Failure, Handled, Mount, Outcome};
use crate::wire::http::Request;
use headers::Headers;

pub fn route(
    cx: &mut Context,
    request: &Request,
    mount: Mount<PushStreamSettings>,
    route: Route,
    rest: &str,
) -> Handled {
    let methods = match route {
        Route::Publisher if publisher::may_delete(mount.settings) => "GET, POST, PUT, DELETE",
        Route::Publisher => "GET, POST, PUT",
        _ => "GET",
    };
    let origin = mount.allowed_origin(request).filter(|_| route != Route::Statistics);
    let headers = Headers { origin, methods };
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
