//! Pusher's signatures: on requests to the API, and on what a socket may do.

use std::borrow::Cow;

use hmac::{Hmac, Mac};
use md5::{Digest, Md5};
use sha2::Sha256;
use smallvec::SmallVec;

use super::routing::without_prefix;
use crate::broker::channel::split_cache_suffix;
use crate::broker::{App, Signer, TO_USER_PREFIX};
use crate::time::Now;
use crate::wire::http::{Request, decode_path};

const MAX_SKEW_SECONDS: u64 = 600;
const MAX_PARAMETERS: usize = 256;
const SIGNATURE_BYTES: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    #[error("auth_key is missing, or is not this app's key")]
    Key,
    #[error("auth_version must be 1.0")]
    Version,
    #[error("auth_timestamp must be within {MAX_SKEW_SECONDS} seconds of the server's time, {0}")]
    Timestamp(u64),
    #[error("body_md5 is missing, or is not the MD5 of the body")]
    Body,
    #[error("the query has more than {MAX_PARAMETERS} parameters")]
    Parameters,
    #[error("Invalid signature: auth_signature does not match the request and this app's secret")]
    Mismatch,
}

pub fn is_signed(request: &Request) -> bool {
    request.query.get("auth_signature").is_some()
}

pub fn check_request(
    request: &Request,
    prefix: &str,
    app: &App,
    now: Now,
) -> Result<(), SignatureError> {
    let mut parameters: SmallVec<[(Cow<str>, Cow<str>); 8]> = SmallVec::new();
    for (mut name, value) in request.query.pairs() {
        if parameters.len() == MAX_PARAMETERS {
            return Err(SignatureError::Parameters);
        }
        if name.bytes().any(|byte| byte.is_ascii_uppercase()) {
            name.to_mut().make_ascii_lowercase();
        }
        parameters.push((name, value));
    }
    parameters.sort_by(|left, right| left.0.cmp(&right.0));
    let get = |name: &str| parameters.iter().find(|pair| pair.0 == name).map(|pair| &*pair.1);

    if get("auth_key") != Some(app.settings.key()) {
        return Err(SignatureError::Key);
    }
    if get("auth_version") != Some("1.0") {
        return Err(SignatureError::Version);
    }
    let timestamp = get("auth_timestamp").and_then(|text| text.parse::<u64>().ok());
    if timestamp.is_none_or(|seconds| seconds.abs_diff(now.unix_seconds()) > MAX_SKEW_SECONDS) {
        return Err(SignatureError::Timestamp(now.unix_seconds()));
    }
    let signs = |path: &str| {
        let signer = signer_of(app, get("auth_signature").unwrap_or_default(), |mac| {
            update_mac(mac, &[request.method_name, "\n", path]);
            let signed = parameters.iter().filter(|(name, _)| name != "auth_signature");
            for (index, (name, value)) in signed.enumerate() {
                update_mac(mac, &[if index == 0 { "\n" } else { "&" }, name, "=", value]);
            }
        });
        signer.is_some()
    };
    // SDKs sign the path as they wrote it, and their HTTP library may escape it afterwards.
    // Some sign it with the prefix, and some without.
    let signs_either = |path: &str| signs(path) || signs(&decode_path(path));
    if !signs_either(request.path) && !signs_either(without_prefix(request.path, prefix)) {
        return Err(SignatureError::Mismatch);
    }
    match get("body_md5") {
        None if request.body.is_empty() => Ok(()),
        Some(text) if from_hex(text) == Some(Md5::digest(request.body).into()) => Ok(()),
        _ => Err(SignatureError::Body),
    }
}

/// Returns the secret with which `auth`, as `key:signature`, signs the concatenation of `parts`.
pub fn granted_by(app: &App, auth: &str, parts: &[&str]) -> Option<Signer> {
    let (_, signature) = auth.rsplit_once(':').filter(|(key, _)| *key == app.settings.key())?;
    signer_of(app, signature, |mac| update_mac(mac, parts))
}

/// Returns the `auth` value for `text`.
pub fn grant(app: &App, text: &str) -> String {
    let signature = app.mac().chain_update(text).finalize().into_bytes();
    format!("{}:{}", app.settings.key(), base16ct::lower::encode_string(&signature))
}

/// Compares in constant time.
fn signer_of(app: &App, signature: &str, write: impl Fn(&mut Hmac<Sha256>)) -> Option<Signer> {
    app.signer_of(&from_hex::<SIGNATURE_BYTES>(signature)?, write)
}

fn update_mac(mac: &mut Hmac<Sha256>, parts: &[&str]) {
    for part in parts {
        mac.update(part.as_bytes());
    }
}

fn from_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    let length = base16ct::mixed::decode(text, &mut bytes).ok()?.len();
    (length == N).then_some(bytes)
}

/// Pusher allows fewer characters than parkd. Without `:`, what a signature covers is unambiguous.
pub fn check_signable_name(name: &str) -> Result<(), &'static str> {
    let base = split_cache_suffix(name).map_or(name, |(base, _)| base);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-=@,.;".contains(&byte);
    if name.starts_with(TO_USER_PREFIX) || (!base.is_empty() && base.bytes().all(is_allowed)) {
        return Ok(());
    }
    Err("a Pusher channel name may hold only letters, digits and _ - = @ , . ;")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::broker::Revision;
    use crate::config::Config;
    use crate::wire::http::{Decoded, Decoder};

    // The vectors are from Pusher's documentation.
    const KEY: &str = "278d425bdf160c739803";
    const TIMESTAMP: u64 = 1_353_088_179;

    fn revision() -> Revision {
        let text = format!("[[apps]]\nid = 3\nkey = '{KEY}'\nsecret = '7ad3773142a6692b25b8'");
        Revision::without_past(Config::from_toml(&text).unwrap().0, 1, 0, Now::default())
    }

    fn check(line: &str, query: &str, body: &str, seconds: u64) -> Result<(), SignatureError> {
        let mut input = format!(
            "{line}?{query}&auth_key={KEY}&auth_timestamp={TIMESTAMP}&auth_version=1.0 HTTP/1.1\r\n\
             Content-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .into_bytes();
        let revision = revision();
        let now = Now { unix_micros: seconds * 1_000_000, ..Now::default() };
        let app = revision.apps.by_id("3").unwrap();
        match Decoder::default()
            .decode(&mut input, 999, |request| check_request(request, "", app, now))
        {
            Ok(Decoded::Complete(result, _)) => result,
            other => panic!("{other:?}"),
        }
    }

    #[test]
    fn request_vectors() {
        let query = "body_md5=ec365a775a4cd0599faeb73354201b6f\
            &auth_signature=da454824c97ba181a32ccc17a72625ba02771f50b50e1e7430e47a1f3f457e6c";
        let body = r#"{"name":"foo","channels":["project-3"],"data":"{\"some\":\"data\"}"}"#;
        let line = "POST /apps/3/events";
        assert_eq!(check(line, query, body, TIMESTAMP + 600), Ok(()));
        let late = TIMESTAMP + 601;
        assert_eq!(check(line, query, body, late), Err(SignatureError::Timestamp(late)));
        assert_eq!(check(line, query, "{}", TIMESTAMP), Err(SignatureError::Body));
        assert_eq!(check("POST /apps/3/x", query, body, TIMESTAMP), Err(SignatureError::Mismatch));

        let query = "body_md5=d41d8cd98f00b204e9800998ecf8427e\
            &auth_signature=5c3cd75022c4f62c35ad22f6a9cce366c860477a3b7092ca790ecfc17e6af302";
        assert_eq!(check("GET /apps/3/channels", query, "", TIMESTAMP), Ok(()));
    }

    #[test]
    fn socket_vectors() {
        let revision = revision();
        let app = revision.apps.by_id("3").unwrap();
        let is_granted = |app, auth: &str, parts: &[&str]| granted_by(app, auth, parts).is_some();
        for (text, signature) in [
            (":private-foobar", "58df8b0c36d6982b82c3ecf6b4662e34fe8c25bba48f5369f135bf843651c3a4"),
            (
                r#"::user::{"id":"12345"}"#,
                "4708d583dada6a56435fb8bc611c77c359a31eebde13337c16ab43aa6de336ba",
            ),
            (
                r#":presence-foobar:{"user_id":10,"user_info":{"name":"Mr. Pusher"}}"#,
                "afaed3695da2ffd16931f457e338e6c9f2921fa133ce7dac49f529792be6304c",
            ),
            (
                r#":presence-foobar:{"user_id":10,"user_info":{"name":"Mr. Channels"}}"#,
                "31935e7d86dba64c2a90aed31fdc61869f9b22ba9d8863bba239c03ca481bc80",
            ),
        ] {
            assert!(is_granted(app, &format!("{KEY}:{signature}"), &["1234.1234", text]));
            assert!(!is_granted(app, &format!("{KEY}:{signature}"), &["1234.1235", text]));
            assert!(!is_granted(app, &format!("other:{signature}"), &["1234.1234", text]));
        }
    }
}
