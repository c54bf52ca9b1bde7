//! Tokens and signatures for the default app.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::{Hmac, KeyInit, Mac};
use md5::{Digest, Md5};
use serde_json::{Value, json};

use super::http::request;

pub fn unix_seconds() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs()
}

pub fn mac(secret: &str, text: &str) -> Vec<u8> {
    let mac = Hmac::<sha2::Sha256>::new_from_slice(secret.as_bytes()).unwrap();
    mac.chain_update(text).finalize().into_bytes().to_vec()
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn jwt(algorithm: &str, secret: &str, claims: Value) -> String {
    let parts = [json!({"alg": algorithm, "typ": "JWT"}), claims];
    let signed = parts.map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(mac(secret, &signed)))
}

pub fn token(channels: &[&str]) -> String {
    jwt("HS256", "app-secret", json!({"exp": unix_seconds() + 600, "channels": channels}))
}

/// Lasts long enough for the simulation's clock too.
pub fn member_token(user: &str) -> String {
    let claims = json!({"exp": 4_000_000_000u64, "channels": ["presence-*"], "sub": user, "info": {"name": user}});
    jwt("HS256", "app-secret", claims)
}

pub fn socket_auth(text: &str) -> String {
    format!("app-key:{}", hex(&mac("app-secret", text)))
}

/// A request signed as Pusher's SDKs sign it. `target` may have a query, in sorted order.
pub fn signed(method: &str, target: &str, body: &str) -> String {
    signed_at(unix_seconds(), method, target, body)
}

pub fn signed_at(seconds: u64, method: &str, target: &str, body: &str) -> String {
    let (path, rest) =
        target.split_once('?').map_or((target, String::new()), |(p, q)| (p, format!("&{q}")));
    let digest = hex(&Md5::digest(body));
    let query = format!(
        "auth_key=app-key&auth_timestamp={seconds}&auth_version=1.0&body_md5={digest}{rest}"
    );
    let signature = hex(&mac("app-secret", &format!("{method}\n{path}\n{query}")));
    request(method, &format!("{path}?{query}&auth_signature={signature}"), &[], body)
}

/// A new self-signed certificate for 127.0.0.1, and its key.
pub fn certificate(folder: &Path) -> (PathBuf, PathBuf) {
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -keyout key.pem -out cert.pem \
        -subj /CN=test -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
    assert!(
        Command::new("openssl")
            .args(arguments.split(' '))
            .current_dir(folder)
            .output()
            .unwrap()
            .status
            .success()
    );
    (folder.join("cert.pem"), folder.join("key.pem"))
}
