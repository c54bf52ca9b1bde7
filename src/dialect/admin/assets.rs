//! The files that are built into the binary. `web/` has their sources.

use crate::session::{Context, Handled, Outcome, respond, shows_secret};
use crate::wire::http::Request;

const SCRIPT: &str = "text/javascript; charset=utf-8";

pub fn find(name: &str) -> Option<(&'static str, &'static str)> {
    Some(match name {
        "parkd.js" => (SCRIPT, include_str!("../../../web/dist/parkd.js")),
        "parkd.mjs" => (SCRIPT, "import \"./parkd.js\";\nexport default globalThis.Parkd;\n"),
        "parkd-pusher.js" => (SCRIPT, include_str!("../../../web/dist/parkd-pusher.js")),
        "parkd-pusher.mjs" => (SCRIPT, include_str!("../../../web/dist/parkd-pusher.mjs")),
        "dashboard.js" => (SCRIPT, include_str!("../../../web/dist/dashboard.js")),
        "dashboard.css" => {
            ("text/css; charset=utf-8", include_str!("../../../web/dashboard/dashboard.css"))
        }
        _ => return None,
    })
}

pub fn serve(cx: &mut Context, (content_type, text): (&str, &str)) -> Handled {
    respond(cx, 200).header("Content-Type", content_type).body(text);
    Ok(Outcome::Responded)
}

/// The page holds no data, and asks for the secret itself. A Basic challenge would have the browser
/// remember the secret, and send it along with any other site's requests.
pub fn dashboard(cx: &mut Context, request: &Request) -> Handled {
    let is_known = cx.apps.iter().any(|app| shows_secret(request, app));
    cx.out
        .respond(if is_known { 200 } else { 401 })
        .optional("WWW-Authenticate", (!is_known).then_some("Bearer"))
        .lines("Content-Type: text/html; charset=utf-8\r\nCache-Control: no-store\r\n")
        .lines("Content-Security-Policy: default-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'none'\r\n")
        .body(include_str!("../../../web/dashboard/index.html"));
    Ok(Outcome::Responded)
}
