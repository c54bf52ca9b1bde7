//! Any key set and any token is cheap to read, and no token is good without its signature.
#![no_main]

use std::sync::{Arc, LazyLock};

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use hmac::Mac;
use parkd::internals::{Now, PublicKey, Revision, SignatureCache, Token};
use parkd_fuzz::cost;

const CONFIG: &str =
    "apps = [{ id = 'a', key = 'k', secret = 's', token_jwks = 'http://127.0.0.1:9/keys' }]";

static REVISION: LazyLock<Arc<Revision>> = LazyLock::new(|| parkd_fuzz::revision(CONFIG));

// The input is a key set, a token's header, its claims and its signature, with 0xff between them.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let data = cost::stretch(data);
    let [set, header, claims, signature] = data.splitn(4, |&it| it == 0xff).collect::<Vec<_>>()[..]
    else {
        return;
    };
    let app = REVISION.apps.by_id("a").unwrap();
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part)).join(".");
    let with = |signature: &[u8]| format!("{signed}.{}", URL_SAFE_NO_PAD.encode(signature));
    let forged = with(signature);
    let genuine = with(&app.mac().chain_update(&signed).finalize().into_bytes());
    cost::check(2 * data.len(), SignatureCache::default, |cache| {
        app.key_set.as_ref().unwrap().replace(PublicKey::read_set(set).unwrap_or_default());
        let mut verify = |text| Token::verify(text, app, Now::default(), cache);
        // Whoever writes the key set can sign, so only a secret's signature cannot be guessed.
        assert!(verify(&forged).is_err() || forged == genuine || !set.is_empty());
        if let Ok(token) = verify(&genuine) {
            assert!(token.check_again(app, Now::default()).is_ok());
            assert!(token.user().is_none_or(|user| user.len() <= 1000));
            _ = (token.allows("private-a"), token.member(), token.expiry(Now::default()));
        }
    });
});
