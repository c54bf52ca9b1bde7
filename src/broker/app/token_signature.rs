//! Whether a token was signed with one of an app's secrets or keys.

use ahash::AHashSet;
use hmac::{Hmac, KeyInit, Mac};
use jsonwebtoken::Algorithm;
use serde::Deserialize;
use serde::de::IgnoredAny;
use sha2::{Digest, Sha256, Sha384, Sha512};

use super::registry::App;
use super::signer::Signer;
use super::token::{TokenError, decode};
use crate::config::PublicKey;

/// The cache holds up to twice this many signatures, of 16 bytes each.
const GENERATION_SIZE: usize = 200_000;
/// A token that names no key is tried against this many of those that fit its algorithm.
const MAX_TRIED_KEYS: usize = 32;
/// What one verification costs, in units of parsing one byte. Most take up to 100 microseconds.
const USUAL_WORK: usize = 64 * 1024;
const P384_WORK: usize = 256 * 1024;

#[derive(Deserialize)]
pub(super) struct Header {
    alg: String,
    kid: Option<String>,
    /// It lists extensions that a reader must understand, and parkd knows none.
    crit: Option<IgnoredAny>,
}

/// The signatures that a shard has verified with a public key. That takes longer than all the rest
/// of a poll, and a poller shows its token each time.
#[derive(Default)]
pub struct SignatureCache {
    recent: AHashSet<[u8; 16]>,
    older: AHashSet<[u8; 16]>,
    work: usize,
}

impl SignatureCache {
    /// Returns what verifying has cost since the last call, in units of parsing one byte.
    pub fn take_work(&mut self) -> usize {
        std::mem::take(&mut self.work)
    }

    /// An entry covers the key, so that a key that is withdrawn takes its tokens with it.
    fn verifies(
        &mut self,
        key: &PublicKey,
        algorithm: Algorithm,
        signed: &str,
        signature: &str,
    ) -> bool {
        self.work += signed.len();
        let parts = [&key.fingerprint, signed.as_bytes(), b".", signature.as_bytes()];
        let digest = parts.into_iter().fold(Sha256::new(), Digest::chain_update).finalize();
        let entry = std::array::from_fn(|index| digest[index]);
        if self.recent.contains(&entry) {
            return true;
        }
        if !self.older.contains(&entry) {
            self.work += if algorithm == Algorithm::ES384 { P384_WORK } else { USUAL_WORK };
            let outcome =
                jsonwebtoken::crypto::verify(signature, signed.as_bytes(), &key.key, algorithm);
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

impl Header {
    pub fn is_for_secret(&self) -> bool {
        self.alg.starts_with("HS")
    }
}

/// `signed` is the token up to its last dot, and `signature` what follows that.
pub(super) fn check(
    header: &Header,
    signed: &str,
    signature: &str,
    app: &App,
    cache: &mut SignatureCache,
) -> Result<Signer, TokenError> {
    if header.crit.is_some() {
        return Err(TokenError::Critical);
    }
    match &*header.alg {
        "HS256" => check_with_macs(signed, signature, app, app.token_macs()),
        "HS384" => check_with_macs(signed, signature, app, keyed::<Hmac<Sha384>>(app)),
        "HS512" => check_with_macs(signed, signature, app, keyed::<Hmac<Sha512>>(app)),
        name => {
            let algorithm = PublicKey::algorithm_named(name).ok_or(TokenError::Algorithm)?;
            let signature = signature.trim_end_matches('=');
            let verifies = |key: &PublicKey| cache.verifies(key, algorithm, signed, signature);
            check_with_keys(header, algorithm, app, verifies)
        }
    }
}

/// The rarer digests are keyed for each token.
fn keyed<M: KeyInit>(app: &App) -> impl Iterator<Item = M> {
    let keyed = |secret: &str| M::new_from_slice(secret.as_bytes());
    app.settings.token_secrets().map(move |secret| keyed(secret).expect("HMAC takes any key"))
}

/// `macs` are in the order of the app's token secrets.
fn check_with_macs(
    signed: &str,
    signature: &str,
    app: &App,
    mut macs: impl Iterator<Item = impl Mac>,
) -> Result<Signer, TokenError> {
    let signature = decode(signature)?;
    let index = macs.position(|mac| mac.chain_update(signed).verify_slice(&signature).is_ok());
    index.map(|index| app.signers.of_token_secret(index)).ok_or(TokenError::Signature)
}

fn check_with_keys(
    header: &Header,
    algorithm: Algorithm,
    app: &App,
    mut verifies: impl FnMut(&PublicKey) -> bool,
) -> Result<Signer, TokenError> {
    let fits = |key: &&PublicKey| {
        let is_named = key.id.is_none() || header.kid.is_none() || key.id == header.kid;
        is_named && key.algorithms.contains(&algorithm)
    };
    if let Some(key) = app.settings.token_key.as_ref().filter(|key| fits(key) && verifies(key)) {
        return Ok(app.signers.of_key(key));
    }
    if let Some(set) = &app.key_set {
        let keys = set.keys().ok_or(TokenError::KeysPending)?;
        if let Some(key) = keys.iter().filter(fits).take(MAX_TRIED_KEYS).find(|key| verifies(key)) {
            return Ok(app.signers.of_key(key));
        }
        set.note_missing_key();
    }
    Err(TokenError::Key)
}
