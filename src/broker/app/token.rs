//! Subscriber tokens: JSON Web Tokens, and what their claims allow.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::Mac;
use serde::Deserialize;
use serde_json::Value;
use serde_json::value::RawValue;

use super::registry::App;
use super::signer::Signer;
use super::token_signature::{self, Header, SignatureCache};
use crate::broker::channel::TO_USER_PREFIX;
use crate::broker::member::{Member, MemberError};
use crate::time::{Moment, Now};

const MICROS_PER_SECOND: f64 = 1e6;
const MAX_TOKEN_BYTES: usize = 128 * 1024;
/// The user's id becomes part of a channel's name.
const MAX_USER_BYTES: usize = 1000;
/// The clock of whoever signs may be ahead by this much.
const LEEWAY_SECONDS: f64 = 30.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("the token is not a JWT")]
    Malformed,
    #[error("the token is longer than {MAX_TOKEN_BYTES} bytes")]
    Length,
    #[error(
        "the token's algorithm must be HS256, HS384, HS512, RS256, RS384, RS512, PS256, ES256, \
         ES384, EdDSA or Ed25519"
    )]
    Algorithm,
    #[error("the token's `crit` names an extension that parkd does not know")]
    Critical,
    #[error("the token was not signed with this app's secret")]
    Signature,
    #[error("the token was not signed with a key in this app's `token_key` or `token_jwks`")]
    Key,
    #[error("the keys at this app's `token_jwks` have not been fetched yet")]
    KeysPending,
    #[error("the token's `aud` does not name this app's `token_audience`")]
    Audience,
    #[error("the token has an `aud`, so this app must say in `token_audience` which one it is")]
    UnknownAudience,
    #[error("the token's `sub` is longer than {MAX_USER_BYTES} bytes")]
    User,
    #[error("the secret or key that signed the token has been withdrawn")]
    Withdrawn,
    #[error("the token's `iss` is not this app's `token_issuer`")]
    Issuer,
    #[error("the token needs `exp` as a number and `channels` as a list of strings")]
    Claims,
    #[error("the token has expired")]
    Expired,
    #[error("the token is not valid yet")]
    Early,
}

/// Only verifying makes one.
#[derive(Debug)]
pub struct Token {
    claims: Claims,
    signer: Signer,
}

#[derive(Debug, Deserialize)]
struct Claims {
    exp: f64,
    nbf: Option<f64>,
    #[serde(default)]
    channels: Vec<String>,
    sub: Option<Box<RawValue>>,
    info: Option<Box<RawValue>>,
    aud: Option<Box<RawValue>>,
    iss: Option<Box<RawValue>>,
}

impl Claims {
    /// Whoever holds a secret of the app signs for it. A public key may be that of a provider which
    /// signs for all its customers, so there an audience must be known.
    fn check_parties(&self, app: &App, header: &Header) -> Result<(), TokenError> {
        let is = |json: &RawValue, wanted: &str| {
            serde_json::from_str::<String>(json.get()).is_ok_and(|named| named == wanted)
        };
        let names = |json: &RawValue, wanted: &str| {
            let list = serde_json::from_str::<Vec<&RawValue>>(json.get());
            list.map_or_else(|_| is(json, wanted), |list| list.iter().any(|it| is(it, wanted)))
        };
        match (&app.settings.token_audience, &self.aud) {
            (Some(wanted), Some(named)) if names(named, wanted) => {}
            (Some(_), _) => return Err(TokenError::Audience),
            (None, Some(_)) if !header.is_for_secret() => return Err(TokenError::UnknownAudience),
            (None, _) => {}
        }
        match &app.settings.token_issuer {
            Some(wanted) if !self.iss.as_ref().is_some_and(|named| is(named, wanted)) => {
                Err(TokenError::Issuer)
            }
            _ => Ok(()),
        }
    }

    fn user(&self) -> Option<String> {
        Member::id_as_text(self.sub.as_ref()?).filter(|id| !id.is_empty())
    }
}

impl Token {
    pub fn verify(
        text: &str,
        app: &App,
        now: Now,
        cache: &mut SignatureCache,
    ) -> Result<Self, TokenError> {
        if text.len() > MAX_TOKEN_BYTES {
            return Err(TokenError::Length);
        }
        let (signed, signature) = text.rsplit_once('.').ok_or(TokenError::Malformed)?;
        let (header, claims) = signed.split_once('.').ok_or(TokenError::Malformed)?;
        let header = serde_json::from_slice(&decode(header)?).map_err(|_| TokenError::Malformed)?;
        let signer = token_signature::check(&header, signed, signature, app, cache)?;

        let mut claims: Claims =
            serde_json::from_slice(&decode(claims)?).map_err(|_| TokenError::Claims)?;
        claims.check_parties(app, &header)?;
        let may_be_long = claims.sub.as_ref().is_some_and(|id| id.get().len() > MAX_USER_BYTES);
        if may_be_long && claims.user().is_some_and(|id| id.len() > MAX_USER_BYTES) {
            return Err(TokenError::User);
        }
        claims.exp = in_seconds(claims.exp);
        let seconds = now.unix_micros as f64 / MICROS_PER_SECOND;
        match claims.nbf.map(in_seconds) {
            _ if claims.exp <= seconds => Err(TokenError::Expired),
            Some(not_before) if seconds + LEEWAY_SECONDS < not_before => Err(TokenError::Early),
            _ => Ok(Self { claims, signer }),
        }
    }

    /// Checks a token that was verified earlier.
    pub fn check_again(&self, app: &App, now: Now) -> Result<(), TokenError> {
        if self.claims.exp <= now.unix_micros as f64 / MICROS_PER_SECOND {
            return Err(TokenError::Expired);
        }
        if app.trusts(self.signer) { Ok(()) } else { Err(TokenError::Withdrawn) }
    }

    pub fn signer(&self) -> Signer {
        self.signer
    }

    pub fn user(&self) -> Option<Arc<str>> {
        self.claims.user().map(Arc::from)
    }

    /// Returns about how much memory it takes.
    pub fn weight(&self) -> usize {
        let grants = self.claims.channels.iter().map(|grant| grant.len() + size_of::<String>());
        grants.sum::<usize>() + self.claims.info.as_ref().map_or(0, |info| info.get().len())
    }

    /// Returns who the bearer is in a presence channel. Without `sub` it only looks on.
    pub fn member(&self) -> Result<Option<Member>, MemberError> {
        self.claims.sub.as_ref().map(|id| Member::new(id, self.claims.info.as_deref())).transpose()
    }

    pub fn allows(&self, channel: &str) -> bool {
        if let Some(user) = channel.strip_prefix(TO_USER_PREFIX) {
            return self.member().is_ok_and(|member| member.is_some_and(|m| *m.id == *user));
        }
        self.claims.channels.iter().any(|grant| match grant.strip_suffix('*') {
            Some(prefix) => channel.starts_with(prefix),
            None => channel == grant,
        })
    }

    pub fn expiry(&self, now: Now) -> Moment {
        now.moment_of((self.claims.exp * MICROS_PER_SECOND) as u64)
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
