//! A client's socket, with or without TLS.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use rustls::client::Resumption;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use crate::Result;

pub struct Connection {
    pub socket: TcpStream,
    tls: Option<Box<ClientConnection>>,
}

/// All connections read into these.
pub struct Buffers {
    raw: Vec<u8>,
    plaintext: Vec<u8>,
}

impl Default for Buffers {
    fn default() -> Self {
        Self { raw: vec![0; 1 << 18], plaintext: Vec::new() }
    }
}

/// Every handshake is a full one, with the one key exchange that all the servers have.
pub fn tls_config(folder: &Path) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(folder.join("cert.pem"))?)?;
    let kx_groups = vec![aws_lc_rs::kx_group::X25519];
    let provider = Arc::new(CryptoProvider { kx_groups, ..aws_lc_rs::default_provider() });
    let mut config = ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_root_certificates(roots)
        .with_no_client_auth();
    config.resumption = Resumption::disabled();
    Ok(Arc::new(config))
}

impl Connection {
    pub fn open(port: u16, tls: Option<&Arc<ClientConfig>>) -> Result<Self> {
        let mut socket = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
        socket.set_nodelay(true)?;
        // A reset leaves no port waiting for the next run.
        rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO))?;
        let mut session = None;
        if let Some(config) = tls {
            let client = ClientConnection::new(config.clone(), Ipv4Addr::LOCALHOST.into())?;
            session.insert(Box::new(client)).complete_io(&mut socket)?;
        }
        socket.set_nonblocking(true)?;
        Ok(Self { socket, tls: session })
    }

    /// No request is larger than a socket's buffer, and the last has been read by now.
    pub fn send(&mut self, bytes: &[u8]) -> Result<()> {
        let Some(tls) = &mut self.tls else { return Ok(self.socket.write_all(bytes)?) };
        tls.writer().write_all(bytes)?;
        while tls.wants_write() {
            tls.write_tls(&mut self.socket)?;
        }
        Ok(())
    }

    /// Reads from the socket once, and returns what that has brought.
    pub fn receive<'a>(&mut self, buffers: &'a mut Buffers) -> Result<&'a [u8]> {
        let Buffers { raw, plaintext } = buffers;
        let length = match self.socket.read(raw) {
            Ok(0) => return Err("the server closed a connection".into()),
            Err(error) if error.kind() == ErrorKind::WouldBlock => 0,
            result => result?,
        };
        let mut unread = &raw[..length];
        let Some(tls) = &mut self.tls else { return Ok(unread) };
        plaintext.clear();
        while !unread.is_empty() {
            tls.read_tls(&mut unread)?;
            let start = plaintext.len();
            plaintext.resize(start + tls.process_new_packets()?.plaintext_bytes_to_read(), 0);
            tls.reader().read_exact(&mut plaintext[start..])?;
        }
        Ok(plaintext)
    }
}
