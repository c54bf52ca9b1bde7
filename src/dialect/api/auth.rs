//! Who a backend is.

use crate::broker::App;
use crate::dialect::failure::Failure;
use crate::dialect::pusher::signature;
use crate::time::Now;
use crate::wire::http::Request;

/// How a request proved itself, which also decides the shape of the reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Credential {
    Secret,
    PusherSignature,
}

pub fn authenticate(request: &Request, app: &App, now: Now) -> Result<Credential, Failure> {
    let refusal = match bearer(request) {
        _ if signature::is_signed(request) => match signature::check_request(request, app, now) {
            Ok(()) => return Ok(Credential::PusherSignature),
            Err(error) => return Err(Failure::new(401, error)),
        },
        Some(secret) if app.has_secret(secret.as_bytes()) => return Ok(Credential::Secret),
        Some(_) => "the bearer token is not this app's secret",
        None => "send `Authorization: Bearer {secret}`, or sign the request as Pusher's SDKs do",
    };
    Err(Failure::new(401, refusal))
}

pub fn bearer<'a>(request: &Request<'a>) -> Option<&'a str> {
    let (scheme, token) = request.header_text("authorization")?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start())
}
