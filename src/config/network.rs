//! Listeners, TLS and trusted proxies.

use super::lenient::items;
use super::lenient::switch;
use rustls::CipherSuite;
use rustls::crypto::CryptoProvider;
use rustls::server::ProducesTickets;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::LazyLock;

use ipnet::IpNet;
use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;

use super::ConfigError;
use super::values::Address;

/// One address, or several with commas between them. Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Addresses(pub Vec<SocketAddr>);

impl FromStr for Addresses {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Text without any address gets the complaint of one that is empty.
        items(text)
            .chain(items(text).next().is_none().then_some(""))
            .map(|part| part.parse().map(|Address(address)| address))
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Tls {
    pub listen: Option<Addresses>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl Tls {
    /// Reads the files as they are now.
    pub fn load(&self) -> Result<Option<Arc<ServerConfig>>, ConfigError> {
        let (chain_path, key_path) = match self {
            Self { listen: None, certificate: None, key: None } => return Ok(None),
            Self { listen: Some(_), certificate: Some(chain), key: Some(key) } => (chain, key),
            _ => {
                return Err(ConfigError::new(
                    "[tls]",
                    "give all of `listen`, `certificate` and `key`",
                ));
            }
        };
        let chain = CertificateDer::pem_file_iter(chain_path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>);
        let chain = chain.map_err(|error| {
            ConfigError::new(chain_path.display(), format!("expected certificates in PEM: {error}"))
        })?;
        // The parser's own error could quote a line of the key.
        let key =
            std::fs::read(key_path).map_err(|error| ConfigError::new(key_path.display(), error))?;
        let key = PrivateKeyDer::from_pem_slice(&key).map_err(|_| {
            ConfigError::new(key_path.display(), "expected an unencrypted private key in PEM")
        })?;
        let config = ServerConfig::builder_with_provider(Arc::new(provider()))
            .with_safe_default_protocol_versions()
            .expect("the provider has both versions")
            .with_no_client_auth()
            .with_single_cert(chain, key);
        let mut config = config.map_err(|error| {
            ConfigError::new(chain_path.display(), format!("cannot be used with this key: {error}"))
        })?;
        config.ignore_client_order = true;
        config.alpn_protocols = vec![b"http/1.1".to_vec(), b"http/1.0".to_vec()];
        config.ticketer = ticketer().map_err(|error| ConfigError::new("[tls]", error))?;
        Ok(Some(Arc::new(config)))
    }
}

/// Browsers ask for AES-128 first, and most libraries for AES-256. That comes with SHA-384, for
/// which processors have no instructions, so the server's order puts AES-128 first.
fn provider() -> CryptoProvider {
    let mut provider = rustls::crypto::aws_lc_rs::default_provider();
    let preferred = [
        CipherSuite::TLS13_AES_128_GCM_SHA256,
        CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256,
        CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256,
    ];
    provider.cipher_suites.sort_by_key(|suite| !preferred.contains(&suite.suite()));
    provider
}

/// With tickets, clients keep their own sessions, so any number of them can resume. The keys rotate
/// by themselves, and outlast a reload.
fn ticketer() -> Result<Arc<dyn ProducesTickets>, rustls::Error> {
    static TICKETER: LazyLock<Result<Arc<dyn ProducesTickets>, rustls::Error>> =
        LazyLock::new(rustls::crypto::aws_lc_rs::Ticketer::new);
    TICKETER.clone()
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proxy {
    pub trusted: Networks,
    /// Trusted proxies begin each connection with a PROXY header.
    #[serde(deserialize_with = "switch")]
    pub protocol: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Networks(pub Vec<IpNet>);

impl Networks {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.iter().any(|network| network.contains(&address))
    }
}

impl FromStr for Networks {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network =
            |part: &str| part.parse().ok().or_else(|| Some(part.parse::<IpAddr>().ok()?.into()));
        let networks = items(text).map(network);
        networks
            .collect::<Option<_>>()
            .map(Self)
            .ok_or(format!("expected networks such as \"10.0.0.0/8\", not `{text}`"))
    }
}
