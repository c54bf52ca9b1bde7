//! TLS records. A connection holds bytes only while a record is half received or half sent.

use std::sync::Arc;

use rustls::server::UnbufferedServerConnection;
use rustls::unbuffered::{
    ConnectionState, EncodeError, EncryptError, InsufficientSizeError, UnbufferedStatus,
};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::queue::ByteQueue;

/// The first byte of every handshake.
pub const HANDSHAKE: u8 = 0x16;
/// Room for the largest handshake message that rustls takes.
const MAX_PARTIAL_BYTES: usize = 128 * 1024;

/// For the connections that parkd makes. They trust the system's certificates, or `SSL_CERT_FILE`.
pub fn client_config() -> ClientConfig {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder =
        ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
    builder
        .expect("the provider has both versions")
        .with_root_certificates(roots)
        .with_no_client_auth()
}

pub struct Tls {
    connection: UnbufferedServerConnection,
    partial: ByteQueue,
    has_new_input: bool,
    /// Records that wait for the socket.
    pub unsent: ByteQueue,
    pub has_peer_closed: bool,
    /// Nothing more can be sent.
    pub is_closed: bool,
}

/// What to do once the connection may carry data.
#[derive(Clone, Copy)]
enum Action<'a> {
    Receive,
    Send(&'a [u8]),
    Close,
}

impl Tls {
    pub fn new(config: Arc<ServerConfig>) -> Option<Self> {
        let connection = UnbufferedServerConnection::new(config).ok()?;
        Some(Self {
            connection,
            partial: ByteQueue::default(),
            unsent: ByteQueue::default(),
            has_new_input: false,
            has_peer_closed: false,
            is_closed: false,
        })
    }

    /// Takes records, but does no work on them until [`Self::process`].
    pub fn push(&mut self, input: &[u8]) {
        if !self.has_peer_closed && !input.is_empty() {
            self.partial.push(input);
            self.has_new_input = true;
        }
    }

    /// Appends what the records decrypt to. After a fault the connection counts as closed by both.
    pub fn process(&mut self, plaintext: &mut Vec<u8>) {
        if std::mem::take(&mut self.has_new_input) {
            self.drive(Action::Receive, plaintext);
        }
    }

    /// The bytes that wait for [`Self::process`].
    pub fn unprocessed(&self) -> usize {
        if self.has_new_input { self.partial.len() } else { 0 }
    }

    pub fn is_handshaking(&self) -> bool {
        self.connection.is_handshaking()
    }

    /// Whether the costly part of the handshake, the key exchange and the signature, is yet to come.
    pub fn awaits_hello(&self) -> bool {
        self.is_handshaking() && self.connection.handshake_kind().is_none()
    }

    /// Whether the client has begun a handshake or a record, and not finished it.
    pub fn is_incomplete(&self) -> bool {
        self.is_handshaking() || !self.partial.is_empty()
    }

    pub fn send(&mut self, plaintext: &[u8]) {
        self.drive(Action::Send(plaintext), &mut Vec::new());
    }

    pub fn close(&mut self) {
        if !self.is_handshaking() {
            self.drive(Action::Close, &mut Vec::new());
        }
        self.is_closed = true;
    }

    pub fn capacity(&self) -> usize {
        self.partial.capacity() + self.unsent.capacity()
    }

    fn drive(&mut self, action: Action, plaintext: &mut Vec<u8>) {
        let mut used = 0;
        let mut has_failed = false;
        while !self.is_closed {
            let UnbufferedStatus { mut discard, state } =
                self.connection.process_tls_records(&mut self.partial[used..]);
            let is_done = match state {
                Ok(ConnectionState::EncodeTlsData(mut data)) => {
                    append(&mut self.unsent, |out| match data.encode(out) {
                        Err(EncodeError::InsufficientSize(error)) => Err(error),
                        result => Ok(result.unwrap_or(0)),
                    });
                    has_failed
                }
                Ok(ConnectionState::TransmitTlsData(data)) => {
                    data.done();
                    has_failed
                }
                _ if has_failed => true,
                Ok(ConnectionState::ReadTraffic(mut records)) => {
                    while let Some(Ok(record)) = records.next_record() {
                        plaintext.extend_from_slice(record.payload);
                        discard += record.discard;
                    }
                    false
                }
                Ok(ConnectionState::PeerClosed) => {
                    self.has_peer_closed = true;
                    false
                }
                Ok(ConnectionState::WriteTraffic(mut traffic)) => {
                    append(&mut self.unsent, |out| {
                        let result = match action {
                            Action::Receive => Ok(0),
                            Action::Send(bytes) => traffic.encrypt(bytes, out),
                            Action::Close => traffic.queue_close_notify(out),
                        };
                        match result {
                            Err(EncryptError::InsufficientSize(error)) => Err(error),
                            result => Ok(result.inspect_err(|_| has_failed = true).unwrap_or(0)),
                        }
                    });
                    true
                }
                Ok(_) => true,
                // The next round gives the alert that tells the client why.
                Err(_) => {
                    has_failed = true;
                    false
                }
            };
            used += discard;
            if is_done {
                break;
            }
        }
        self.partial.consume(used);
        if has_failed || self.partial.len() > MAX_PARTIAL_BYTES {
            self.partial = ByteQueue::default();
            self.has_peer_closed = true;
            self.is_closed = true;
        }
    }
}

/// Calls `write` with as much room as it says it needs.
fn append(
    out: &mut ByteQueue,
    mut write: impl FnMut(&mut [u8]) -> Result<usize, InsufficientSizeError>,
) {
    let start = out.len();
    loop {
        match write(&mut out[start..]) {
            Ok(length) => return out.truncate(start + length),
            Err(InsufficientSizeError { required_size }) => {
                out.push_zeros(start + required_size - out.len())
            }
        }
    }
}
