//! The blocking HTTP client of the commands, and what all of parkd's clients have in common.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::client::proxy::matcher::Matcher;
use ureq::http::{Response, StatusCode, Uri};
use ureq::tls::{Certificate, RootCerts, TlsConfig};
use ureq::{Agent, Body, Proxy};

pub const USER_AGENT: &str = concat!("parkd/", env!("CARGO_PKG_VERSION"));

/// A proxy would take such a URL to mean its own machine.
pub fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    let is_address = host.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback());
    is_address || host == "localhost" || host.ends_with(".localhost")
}

/// Chooses as curl does: by the URL's scheme, unless `NO_PROXY` lists its host. ureq by itself would
/// send a request for `http://` in clear to the proxy for HTTPS.
fn proxy_for(url: &Uri) -> Option<Proxy> {
    Matcher::from_env().intercept(url).filter(|_| !is_loopback(url))?;
    let own = format!("{}_proxy", url.scheme_str()?);
    let names = [own.to_uppercase(), own, "ALL_PROXY".into(), "all_proxy".into()];
    let value =
        names.iter().find_map(|name| std::env::var(name).ok().filter(|it| !it.is_empty()))?;
    Proxy::new(&value).ok()
}

/// An HTTP client for the server of `url`. It trusts the system's certificates and follows no redirect.
pub fn agent(url: &str, timeout: Duration) -> Agent {
    let roots = rustls_native_certs::load_native_certs().certs;
    let tls = TlsConfig::builder()
        .root_certs(RootCerts::from(roots.iter().map(|der| Certificate::from_der(der).to_owned())))
        .unversioned_rustls_crypto_provider(
            Arc::new(rustls::crypto::aws_lc_rs::default_provider()),
        );
    Agent::config_builder()
        .proxy(url.parse().ok().and_then(|url| proxy_for(&url)))
        .tls_config(tls.build())
        .timeout_global(Some(timeout))
        .http_status_as_error(false)
        .max_redirects(0)
        .user_agent(USER_AGENT)
        .build()
        .into()
}

/// Returns the body of a 200, if it has at most `limit` bytes.
pub fn read_body(response: &mut Response<Body>, limit: u64) -> Result<Vec<u8>, String> {
    if response.status() != StatusCode::OK {
        return Err(format!("status {}", response.status()));
    }
    response.body_mut().with_config().limit(limit).read_to_vec().map_err(|error| error.to_string())
}
