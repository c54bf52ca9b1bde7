//! Public keys that verify tokens, from PEM or from a JSON Web Key Set.

use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, AlgorithmFamily, DecodingKey};
use serde::Deserialize;
use serde_json::value::RawValue;
use sha2::{Digest, Sha256};

use crate::wire::text;

/// A set's further keys are left out. Refusing the set would keep the keys that have left it.
const MAX_KEYS: usize = 1000;
const MIN_RSA_BYTES: usize = 256;
const P256_POINT_BYTES: usize = 65;
const P384_POINT_BYTES: usize = 97;
const ED25519_BYTES: usize = 32;
const RSA_ALGORITHMS: [Algorithm; 4] =
    [Algorithm::RS256, Algorithm::RS384, Algorithm::RS512, Algorithm::PS256];

#[derive(Clone, Debug)]
pub struct PublicKey {
    /// The `kid` of a key from a set.
    pub id: Option<String>,
    /// The key decides these, so that a token cannot choose a weaker one.
    pub algorithms: Vec<Algorithm>,
    pub key: DecodingKey,
    /// It covers the key alone, so a provider may change what it says about one.
    pub fingerprint: [u8; 32],
}

#[derive(Deserialize)]
struct KeySet<'a> {
    #[serde(borrow)]
    keys: Vec<&'a RawValue>,
}

#[derive(Deserialize)]
struct Jwk {
    kty: String,
    kid: Option<String>,
    alg: Option<String>,
    #[serde(rename = "use")]
    purpose: Option<String>,
    key_ops: Option<Vec<String>>,
    crv: Option<String>,
    n: Option<String>,
    e: Option<String>,
    x: Option<String>,
    y: Option<String>,
}

impl Jwk {
    fn is_for_verifying(&self) -> bool {
        self.purpose.as_ref().is_none_or(|purpose| purpose == "sig")
            && self.key_ops.as_ref().is_none_or(|names| names.iter().any(|name| name == "verify"))
    }

    /// Returns the algorithms that fit the kind of key, the key, and its bytes.
    fn decode(&self) -> Option<(&'static [Algorithm], DecodingKey, Vec<u8>)> {
        let on_curve = |algorithms: &'static [Algorithm], point_bytes: usize| {
            let length = point_bytes / 2;
            let point = [vec![4], padded(&self.x, length)?, padded(&self.y, length)?].concat();
            Some((algorithms, DecodingKey::from_ec_der(&point), point))
        };
        match (&*self.kty, self.crv.as_deref()) {
            ("RSA", _) => {
                let modulus = number(&self.n).filter(|bytes| bytes.len() >= MIN_RSA_BYTES)?;
                let exponent = number(&self.e)?;
                let key = DecodingKey::from_rsa_raw_components(&modulus, &exponent);
                Some((&RSA_ALGORITHMS, key, [modulus, exponent].concat()))
            }
            ("EC", Some("P-256")) => on_curve(&[Algorithm::ES256], P256_POINT_BYTES),
            ("EC", Some("P-384")) => on_curve(&[Algorithm::ES384], P384_POINT_BYTES),
            ("OKP", Some("Ed25519")) => {
                let point = bytes_of(&self.x).filter(|bytes| bytes.len() == ED25519_BYTES)?;
                Some((&[Algorithm::EdDSA], DecodingKey::from_ed_der(&point), point))
            }
            _ => None,
        }
    }
}

/// Providers also write these with padding, or in the standard alphabet.
fn bytes_of(field: &Option<String>) -> Option<Vec<u8>> {
    let text = field.as_ref()?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    URL_SAFE_NO_PAD.decode(text).ok()
}

/// Java's big integers begin with a zero byte for their sign.
fn number(field: &Option<String>) -> Option<Vec<u8>> {
    Some(bytes_of(field)?.into_iter().skip_while(|&byte| byte == 0).collect())
}

fn padded(field: &Option<String>, length: usize) -> Option<Vec<u8>> {
    let digits = number(field)?;
    Some([vec![0; length.checked_sub(digits.len())?], digits].concat())
}

impl PublicKey {
    /// Returns the algorithm that a token or a key means by this `alg`.
    pub fn algorithm_named(name: &str) -> Option<Algorithm> {
        match name {
            "RS256" => Some(Algorithm::RS256),
            "RS384" => Some(Algorithm::RS384),
            "RS512" => Some(Algorithm::RS512),
            "PS256" => Some(Algorithm::PS256),
            "ES256" => Some(Algorithm::ES256),
            "ES384" => Some(Algorithm::ES384),
            "EdDSA" | "Ed25519" => Some(Algorithm::EdDSA),
            _ => None,
        }
    }

    /// Leaves out the keys that are for another use or algorithm, which may be all of them.
    pub fn read_set(body: &[u8]) -> Result<Vec<Self>, String> {
        let json = text::decode(body).map_err(|error| error.to_string())?;
        let set: KeySet = serde_json::from_str(&json)
            .map_err(|error| format!(r#"expected {{"keys": [...]}}: {error}"#))?;
        Ok(set.keys.into_iter().filter_map(Self::from_jwk).take(MAX_KEYS).collect())
    }

    fn from_jwk(json: &RawValue) -> Option<Self> {
        let jwk = serde_json::from_str(json.get()).ok().filter(Jwk::is_for_verifying)?;
        let (fitting, key, bytes) = jwk.decode()?;
        let algorithms = match &jwk.alg {
            Some(name) => vec![Self::algorithm_named(name).filter(|it| fitting.contains(it))?],
            None => fitting.to_vec(),
        };
        Some(Self { id: jwk.kid, algorithms, key, fingerprint: Sha256::digest(bytes).into() })
    }

    fn from_pem(pem: &str) -> Result<Self, String> {
        if pem.contains("PRIVATE KEY") {
            return Err("this is a private key; `openssl pkey -pubout` gives the public one".into());
        }
        let bytes = pem.as_bytes();
        let key = DecodingKey::from_rsa_pem(bytes)
            .or_else(|_| DecodingKey::from_ec_pem(bytes))
            .or_else(|_| DecodingKey::from_ed_pem(bytes))
            .map_err(|_| "expected an RSA, P-256, P-384 or Ed25519 public key in PEM form")?;
        let material = key.try_get_as_bytes().unwrap_or_default();
        let algorithms = match (key.family(), material.len()) {
            (AlgorithmFamily::Rsa, MIN_RSA_BYTES..) => RSA_ALGORITHMS.to_vec(),
            (AlgorithmFamily::Rsa, _) => {
                return Err("an RSA key must have at least 2,048 bits".into());
            }
            (AlgorithmFamily::Ec, P256_POINT_BYTES) => vec![Algorithm::ES256],
            (AlgorithmFamily::Ec, P384_POINT_BYTES) => vec![Algorithm::ES384],
            (AlgorithmFamily::Ec, _) => {
                return Err("an elliptic-curve key must be on P-256 or P-384".into());
            }
            _ => vec![Algorithm::EdDSA],
        };
        let fingerprint = Sha256::digest(material).into();
        Ok(Self { id: None, algorithms, key, fingerprint })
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
