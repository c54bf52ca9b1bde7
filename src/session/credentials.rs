//! The secret or token that a request shows.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::broker::App;
use crate::wire::http::Request;

pub fn bearer<'a>(request: &Request<'a>) -> Option<&'a str> {
    credential(request, "bearer")
}

/// The secret may come as a bearer token, or as the password that goes with the app's key or id.
pub fn shows_secret(request: &Request, app: &App) -> bool {
    if let Some(token) = bearer(request) {
        return app.has_secret(token.as_bytes());
    }
    let pair = credential(request, "basic").and_then(|text| STANDARD.decode(text).ok());
    let pair = pair.and_then(|bytes| String::from_utf8(bytes).ok()).unwrap_or_default();
    pair.split_once(':').is_some_and(|(user, password)| {
        ["", app.settings.key(), app.settings.id()].contains(&user)
            && app.has_secret(password.as_bytes())
    })
}

fn credential<'a>(request: &Request<'a>, wanted: &str) -> Option<&'a str> {
    let (scheme, token) = request.header_text("authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case(wanted).then(|| token.trim_start())
}
