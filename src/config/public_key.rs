//! Public keys that verify tokens, from PEM or from a JSON Web Key Set.

use std::str::FromStr;

use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey};
use serde::Deserialize;
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::wire::text;

/// A token that names no key is tried against each of a set.
const MAX_KEYS: usize = 32;
const MIN_RSA_BYTES: usize = 256;
const P256_POINT_BYTES: usize = 65;

#[derive(Clone, Debug)]
pub struct PublicKey {
    /// The `kid` of a key from a set.
    pub id: Option<String>,
    /// The kind of key decides this, so that a token cannot choose a weaker one.
    pub algorithm: Algorithm,
    pub key: DecodingKey,
    pub fingerprint: [u8; 32],
}

#[derive(Deserialize)]
struct KeySet {
    keys: Vec<Value>,
}

impl PublicKey {
    /// Leaves out the keys that are for another use or algorithm.
    pub fn read_set(body: &[u8]) -> Result<Vec<Self>, String> {
        let json = text::decode(body).map_err(|error| error.to_string())?;
        let set: KeySet = serde_json::from_str(&json)
            .map_err(|error| format!(r#"expected {{"keys": [...]}}: {error}"#))?;
        let keys: Vec<_> = set.keys.iter().filter_map(Self::from_jwk).collect();
        match keys.len() {
            0 => Err("it has no key for RS256, ES256 or EdDSA".to_owned()),
            1..=MAX_KEYS => Ok(keys),
            _ => Err(format!("it has more than {MAX_KEYS} keys")),
        }
    }

    fn from_jwk(jwk: &Value) -> Option<Self> {
        let field = |name: &str| jwk[name].as_str();
        let algorithm = match (field("kty")?, field("crv"), field("alg")) {
            ("RSA", _, None | Some("RS256")) => Algorithm::RS256,
            ("EC", Some("P-256"), None | Some("ES256")) => Algorithm::ES256,
            ("OKP", Some("Ed25519"), None | Some("EdDSA")) => Algorithm::EdDSA,
            _ => return None,
        };
        if field("use").is_some_and(|purpose| purpose != "sig") {
            return None;
        }
        Some(Self {
            id: field("kid").map(String::from),
            algorithm,
            key: DecodingKey::from_jwk(&Jwk::deserialize(jwk).ok()?).ok()?,
            fingerprint: Sha256::digest(jwk.to_string()).into(),
        })
    }

    fn from_pem(pem: &str) -> Result<Self, String> {
        if pem.contains("PRIVATE KEY") {
            return Err("this is a private key; `openssl pkey -pubout` gives the public one".into());
        }
        let bytes = pem.as_bytes();
        let (algorithm, key) = DecodingKey::from_rsa_pem(bytes)
            .map(|key| (Algorithm::RS256, key))
            .or_else(|_| DecodingKey::from_ec_pem(bytes).map(|key| (Algorithm::ES256, key)))
            .or_else(|_| DecodingKey::from_ed_pem(bytes).map(|key| (Algorithm::EdDSA, key)))
            .map_err(|_| "expected an RSA, P-256 or Ed25519 public key in PEM form")?;
        let length = key.try_get_as_bytes().map_or(0, <[u8]>::len);
        match algorithm {
            Algorithm::RS256 if length < MIN_RSA_BYTES => {
                return Err("an RSA key must have at least 2,048 bits".into());
            }
            Algorithm::ES256 if length != P256_POINT_BYTES => {
                return Err("an elliptic-curve key must be on P-256".into());
            }
            _ => {}
        }
        Ok(Self { id: None, algorithm, key, fingerprint: Sha256::digest(bytes).into() })
    }
}

/// Reads the PEM text itself, or the file that holds it.
impl FromStr for PublicKey {
    type Err = String;

    fn from_str(value: &str) -> Result<Self, String> {
        if value.contains("-----BEGIN") {
            return Self::from_pem(value);
        }
        let bytes =
            std::fs::read(value).map_err(|error| format!("cannot read {value}: {error}"))?;
        Self::from_pem(&text::decode(&bytes).map_err(|error| format!("{value}: {error}"))?)
    }
}
