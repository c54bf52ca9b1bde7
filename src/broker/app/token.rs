//! Subscriber tokens: JSON Web Tokens, and what their claims allow.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::Mac;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::registry::App;
use super::token_signature::{self, SignatureCache};
use crate::broker::channel::TO_USER_PREFIX;
use crate::broker::member::{Member, MemberError};
use crate::time::{Moment, Now};

const MICROS_PER_SECOND: f64 = 1e6;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the token is not a JWT")]
    Malformed,
    #[error("the token's algorithm must be HS256, HS384, HS512, RS256, ES256 or EdDSA")]
    Algorithm,
    #[error("the token was not signed with this app's secret")]
    Signature,
    #[error("the token was not signed with a key in this app's `token_key` or `token_jwks`")]
    Key,
    #[error("the keys at this app's `token_jwks` have not been fetched yet")]
    KeysPending,
    #[error("the token's `aud` does not name this app's `token_audience`")]
    Audience,
    #[error("the token's `iss` is not this app's `token_issuer`")]
    Issuer,
    #[error("the token needs `exp` as a number and `channels` as a list of strings")]
    Claims,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
}

#[derive(Debug, Deserialize)]
pub struct Token {
    exp: f64,
    nbf: Option<f64>,
    #[serde(default)]
    channels: Vec<String>,
    sub: Option<Box<RawValue>>,
    info: Option<Box<RawValue>>,
    #[serde(default)]
    aud: Value,
    #[serde(default)]
    iss: Value,
}

impl Token {
    pub fn verify(
        text: &str,
        app: &App,
        now: Now,
        cache: &mut SignatureCache,
    ) -> Result<Self, TokenError> {
        let (signed, signature) = text.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(TokenError::Malformed)?;
        let header = serde_json::from_slice(&decode(header)?).map_err(|_| TokenError::Malformed)?;
        token_signature::check(&header, signed, signature, app, cache)?;

        let mut token: Self =
            serde_json::from_slice(&decode(claims)?).map_err(|_| TokenError::Claims)?;
        token.check_parties(app)?;
        token.exp = in_seconds(token.exp);
        token.nbf = token.nbf.map(in_seconds);
        let seconds = now.unix_micros as f64 / MICROS_PER_SECOND;
        match token.nbf {
            _ if token.exp <= seconds => Err(TokenError::Expired),
            Some(not_before) if seconds < not_before => Err(TokenError::Early),
            _ => Ok(token),
        }
    }

    fn check_parties(&self, app: &App) -> Result<(), TokenError> {
        let audiences = self.aud.as_array().map_or(std::slice::from_ref(&self.aud), Vec::as_slice);
        if let Some(audience) = &app.settings.token_audience
            && !audiences.iter().any(|named| named == audience)
        {
            return Err(TokenError::Audience);
        }
        match &app.settings.token_issuer {
            Some(issuer) if self.iss != *issuer => Err(TokenError::Issuer),
            _ => Ok(()),
        }
    }

    pub fn user(&self) -> Option<Arc<str>> {
        Member::read_id(self.sub.as_ref()?).ok()
    }

    /// Returns about how much memory it takes.
    pub fn weight(&self) -> usize {
        let grants = self.channels.iter().map(|grant| grant.len() + size_of::<String>());
        grants.sum::<usize>() + self.info.as_ref().map_or(0, |info| info.get().len())
    }

    /// Returns who the bearer is in a presence channel. Without `sub` it only looks on.
    pub fn member(&self) -> Result<Option<Member>, MemberError> {
        self.sub.as_ref().map(|id| Member::new(id, self.info.as_deref())).transpose()
    }

    pub fn allows(&self, channel: &str) -> bool {
        if let Some(user) = channel.strip_prefix(TO_USER_PREFIX) {
            return self.member().is_ok_and(|member| member.is_some_and(|m| *m.id == *user));
        }
        self.channels.iter().any(|grant| match grant.strip_suffix('*') {
            Some(prefix) => channel.starts_with(prefix),
            None => channel == grant,
        })
    }

    pub fn expiry(&self, now: Now) -> Moment {
        now.moment_of((self.exp * MICROS_PER_SECOND) as u64)
    }
}

/// Adds the audience and the issuer that the app asks for. `claims` must be an object.
pub fn sign(app: &App, claims: &Value) -> String {
    let mut claims = claims.clone();
    let settings = &app.settings;
    for (name, value) in [("aud", &settings.token_audience), ("iss", &settings.token_issuer)] {
        if let Some(value) = value {
            claims[name] = value.as_str().into();
        }
    }
    let signed = [r#"{"alg":"HS256","typ":"JWT"}"#, &claims.to_string()]
        .map(|part| URL_SAFE_NO_PAD.encode(part))
        .join(".");
    let signature = app.mac().chain_update(&signed).finalize().into_bytes();
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature))
}

/// `Date.now()` gives milliseconds. As seconds, such a time would be 30,000 years away.
fn in_seconds(time: f64) -> f64 {
    if time >= 1e12 { time / 1e3 } else { time }
}

pub(super) fn decode(part: &str) -> Result<Vec<u8>, TokenError> {
    URL_SAFE_NO_PAD.decode(part.trim_end_matches('=')).map_err(|_| TokenError::Malformed)
}
