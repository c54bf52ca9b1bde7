//! Whether a token was signed with one of an app's secrets or keys.

use ahash::AHashSet;
use hmac::{Hmac, KeyInit, Mac};
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::registry::App;
use super::token::{TokenError, decode};
use crate::config::PublicKey;

/// The cache holds up to twice this many signatures, of 16 bytes each.
const GENERATION_SIZE: usize = 200_000;

#[derive(Deserialize)]
pub(super) struct Header {
    alg: String,
    kid: Option<String>,
}

/// The signatures that a shard has verified with a public key. That takes longer than all the rest
/// of a poll, and a poller shows its token each time.
#[derive(Default)]
pub struct SignatureCache {
    recent: AHashSet<[u8; 16]>,
    older: AHashSet<[u8; 16]>,
    verifications: usize,
}

impl SignatureCache {
    /// Returns how many signatures have been verified with a public key since the last call.
    pub fn take_verifications(&mut self) -> usize {
        std::mem::take(&mut self.verifications)
    }

    /// An entry covers the key, so that a key that is withdrawn takes its tokens with it.
    fn verifies(&mut self, key: &PublicKey, signed: &str, signature: &str) -> bool {
        let parts = [&key.fingerprint, signed.as_bytes(), b".", signature.as_bytes()];
        let digest = parts.into_iter().fold(Sha256::new(), Digest::chain_update).finalize();
        let entry = std::array::from_fn(|index| digest[index]);
        if self.recent.contains(&entry) {
            return true;
        }
        if !self.older.contains(&entry) {
            self.verifications += 1;
            let outcome =
                jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &key.key, key.algorithm);
            if !outcome.unwrap_or(false) {
                return false;
            }
        }
        if self.recent.len() == GENERATION_SIZE {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(entry);
        true
    }
}

/// `signed` is the token up to its last dot, and `signature` what follows that.
pub(super) fn check(
    header: &Header,
    signed: &str,
    signature: &str,
    app: &App,
    cache: &mut SignatureCache,
) -> Result<(), TokenError> {
    let mut with_key = |algorithm| {
        let signature = signature.trim_end_matches('=');
        check_with_keys(header, algorithm, app, |key| cache.verifies(key, signed, signature))
    };
    match &*header.alg {
        "HS256" => check_with_macs(signed, signature, app.token_macs()),
        "HS384" => check_with_macs(signed, signature, keyed::<Hmac<Sha384>>(app)),
        "HS512" => check_with_macs(signed, signature, keyed::<Hmac<Sha512>>(app)),
        "RS256" => with_key(Algorithm::RS256),
        "ES256" => with_key(Algorithm::ES256),
        "EdDSA" => with_key(Algorithm::EdDSA),
        _ => Err(TokenError::Algorithm),
    }
}

/// The rarer digests are keyed for each token.
fn keyed<M: KeyInit>(app: &App) -> impl Iterator<Item = M> {
    app.settings.token_secrets().filter_map(|secret| M::new_from_slice(secret.as_bytes()).ok())
}

fn check_with_macs(
    signed: &str,
    signature: &str,
    mut macs: impl Iterator<Item = impl Mac>,
) -> Result<(), TokenError> {
    let signature = decode(signature)?;
    let is_signed = macs.any(|mac| mac.chain_update(signed).verify_slice(&signature).is_ok());
    if is_signed { Ok(()) } else { Err(TokenError::Signature) }
}

fn check_with_keys(
    header: &Header,
    algorithm: Algorithm,
    app: &App,
    mut verifies: impl FnMut(&PublicKey) -> bool,
) -> Result<(), TokenError> {
    let mut fits = |key: &PublicKey| {
        let is_named = key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        key.algorithm == algorithm && is_named && verifies(key)
    };
    if app.settings.token_key.as_ref().is_some_and(&mut fits) {
        return Ok(());
    }
    if let Some(set) = &app.key_set {
        if set.keys().ok_or(TokenError::KeysPending)?.iter().any(fits) {
            return Ok(());
        }
        set.note_missing_key();
    }
    Err(TokenError::Key)
}
