//! A simulated client that may speak TLS and permessage-deflate.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use flate2::{Compress, Compression, FlushCompress};
use parkd::internals::Arrival;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, SupportedProtocolVersion};
use tempfile::TempDir;

use super::credentials::certificate;
use super::http::upgrade;
use super::simulation::{Client, Simulation, frame};

pub const TLS: Arrival = Arrival { is_tls: true, peer: None };

/// A certificate, the settings that serve it, and a client's settings that trust it.
pub struct Certificate {
    pub settings: String,
    pub client: Arc<ClientConfig>,
    _folder: TempDir,
}

impl Certificate {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let (chain, key) = certificate(folder.path());
        Self {
            settings: format!(
                "tls = {{ listen = '127.0.0.1:0', certificate = {chain:?}, key = {key:?} }}\n"
            ),
            client: client_config(folder.path(), &rustls::version::TLS13),
            _folder: folder,
        }
    }
}

/// Each such value remembers its own sessions.
pub fn client_config(
    folder: &Path,
    version: &'static SupportedProtocolVersion,
) -> Arc<ClientConfig> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.join("cert.pem")).unwrap()).unwrap();
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(provider).with_protocol_versions(&[version]);
    Arc::new(builder.unwrap().with_root_certificates(roots).with_no_client_auth())
}

pub struct Peer {
    pub client: Client,
    pub tls: Option<ClientConnection>,
}

impl Peer {
    /// With `tls`, nothing has been sent yet when this returns.
    pub fn connect(sim: &mut Simulation, tls: Option<&Arc<ClientConfig>>) -> Self {
        let Some(config) = tls else { return Self { client: sim.connect(0), tls: None } };
        let mut connection =
            ClientConnection::new(config.clone(), "127.0.0.1".try_into().unwrap()).unwrap();
        connection.set_buffer_limit(None);
        Self { client: sim.accept(0, TLS), tls: Some(connection) }
    }

    /// Connects, completes any handshake and sends a request.
    pub fn open(sim: &mut Simulation, tls: Option<&Arc<ClientConfig>>, request: &str) -> Self {
        let mut peer = Self::connect(sim, tls);
        peer.write(sim, &[]);
        peer.read(sim);
        peer.write(sim, request.as_bytes());
        peer
    }

    /// The bytes that carry `plaintext`, behind any that the handshake owes.
    pub fn seal(&mut self, plaintext: &[u8]) -> Vec<u8> {
        let Some(tls) = &mut self.tls else { return plaintext.to_vec() };
        tls.writer().write_all(plaintext).unwrap();
        let mut records = Vec::new();
        while tls.wants_write() {
            tls.write_tls(&mut records).unwrap();
        }
        records
    }

    /// Hands the bytes over in pieces of the size that a driver does, without giving the shard a turn.
    pub fn write(&mut self, sim: &mut Simulation, plaintext: &[u8]) {
        for piece in self.seal(plaintext).chunks(4096) {
            sim.write(self.client, piece);
        }
    }

    /// What has arrived so far.
    pub fn take(&mut self, sim: &mut Simulation) -> Vec<u8> {
        let received = sim.read_with(self.client, <[u8]>::to_vec);
        let Some(tls) = &mut self.tls else { return received };
        let mut records = &received[..];
        let mut plaintext = Vec::new();
        while !records.is_empty() {
            tls.read_tls(&mut records).unwrap();
            tls.process_new_packets().unwrap();
            _ = tls.reader().read_to_end(&mut plaintext);
        }
        plaintext
    }

    /// Reads until nothing more comes.
    pub fn read(&mut self, sim: &mut Simulation) -> Vec<u8> {
        let mut all = Vec::new();
        loop {
            sim.run();
            if sim.socket(self.client).received.is_empty() {
                return all;
            }
            all.extend(self.take(sim));
        }
    }
}

pub fn upgrade_with_deflate(target: &str) -> String {
    upgrade(target).replacen("\r\n", "\r\nSec-WebSocket-Extensions: permessage-deflate\r\n", 1)
}

pub fn deflate(bytes: &[u8], flush: FlushCompress) -> Vec<u8> {
    let mut packed = Vec::with_capacity(bytes.len() + 1024);
    Compress::new(Compression::default(), false).compress_vec(bytes, &mut packed, flush).unwrap();
    packed
}

pub fn compressed_text(text: &[u8]) -> Vec<u8> {
    let packed = deflate(text, FlushCompress::Sync);
    frame(0xc1, packed.strip_suffix(&[0, 0, 0xff, 0xff]).unwrap())
}

pub fn count(haystack: &[u8], needle: &str) -> usize {
    memchr::memmem::find_iter(haystack, needle).count()
}
