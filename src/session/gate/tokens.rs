//! Whether a subscriber's token lets it into its channels.

use std::borrow::Cow;

use crate::broker::{App, Signer, Token, TokenError, needs_authorization};
use crate::session::context::Context;
use crate::session::credentials::bearer;
use crate::session::failure::{Failure, excerpt};
use crate::wire::http::Request;

/// A token is decoded, hashed under each secret, and parsed.
const EFFORT_PER_BYTE: usize = 8;

/// Returns the request's token, if any of the channels needs one.
pub fn token_for<'a>(
    cx: &mut Context,
    request: &Request,
    app: &App,
    mut channels: impl Iterator<Item = &'a str>,
) -> Result<Option<Token>, Failure> {
    let is_needed = channels.any(|name| needs_authorization(app, name));
    is_needed.then(|| verify_token(cx, token_in(request).as_deref(), app)).transpose()
}

pub fn token_in<'a>(request: &Request<'a>) -> Option<Cow<'a, str>> {
    request.query.get("auth_token").or(bearer(request).map(Into::into))
}

pub fn verify_token(cx: &mut Context, text: Option<&str>, app: &App) -> Result<Token, Failure> {
    let text = text.ok_or_else(missing_token)?;
    let cache = &mut cx.scratch.signatures;
    let verified = Token::verify(text, app, cx.now, cache);
    cx.effort.spend(EFFORT_PER_BYTE * text.len() + cache.take_work());
    verified.map_err(|error| match error {
        TokenError::KeysPending => Failure::new(503, error),
        _ => Failure::new(401, error),
    })
}

/// Checks that the token still holds, and allows the channel.
pub(super) fn check_grant(
    cx: &Context,
    token: Option<&Token>,
    app: &App,
    channel: &str,
) -> Result<Signer, Failure> {
    let token = token.ok_or_else(missing_token)?;
    token.check_again(app, cx.now).map_err(|error| Failure::new(401, error))?;
    if !token.allows(channel) {
        let cause = format!("the token does not allow `{}`", excerpt(channel));
        return Err(Failure::new(403, cause));
    }
    Ok(token.signer())
}

fn missing_token() -> Failure {
    Failure::new(401, "this subscription needs a token in `auth_token`")
}
