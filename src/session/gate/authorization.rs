//! Whether a subscriber's token lets it into its channels.

use std::borrow::Cow;

use crate::broker::{App, Token, TokenError, needs_authorization};
use crate::session::context::Context;
use crate::session::credentials::bearer;
use crate::session::failure::{Failure, excerpt};
use crate::wire::http::Request;

/// A token is decoded, hashed under each secret, and parsed.
const EFFORT_PER_BYTE: usize = 8;

/// Returns the token, if any of the channels needs one.
pub fn authorize<'a>(
    cx: &mut Context,
    request: &Request,
    app: &App,
    channels: impl Iterator<Item = &'a str>,
) -> Result<Option<Token>, Failure> {
    let mut guarded = channels.filter(|name| needs_authorization(app, name)).peekable();
    if guarded.peek().is_none() {
        return Ok(None);
    }
    let token = verify_token(cx, token_in(request).as_deref(), app)?;
    guarded.try_for_each(|name| check_grant(Some(&token), app, name))?;
    Ok(Some(token))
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

pub fn check_grant(token: Option<&Token>, app: &App, channel: &str) -> Result<(), Failure> {
    if !needs_authorization(app, channel) || token.ok_or_else(missing_token)?.allows(channel) {
        return Ok(());
    }
    Err(Failure::new(403, format_args!("the token does not allow `{}`", excerpt(channel))))
}

fn missing_token() -> Failure {
    Failure::new(401, "this subscription needs a token in `auth_token`")
}
