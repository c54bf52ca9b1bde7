//! The HTTP upgrade that opens a WebSocket.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use sha1::{Digest, Sha1};

use super::deflate::negotiate;
use crate::wire::Put;
use crate::wire::http::{Head, Method};

const ACCEPT_SALT: &str = "258EAFA5-E914-47DA-95CA-C5AB0DC85B11";

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("this route needs a WebSocket upgrade; a proxy may have dropped the Upgrade header")]
    NotAnUpgrade,
    #[error("Sec-WebSocket-Version must be 13")]
    Version,
    #[error("Sec-WebSocket-Key must be 16 bytes in base64")]
    Key,
}

/// A valid upgrade request.
pub struct Handshake<'a> {
    head: Head<'a>,
    key: &'a [u8],
}

impl<'a> Handshake<'a> {
    pub fn read(head: &Head<'a>) -> Result<Self, Error> {
        let lists =
            |name, item: &[u8]| head.header_list(name).any(|i| i.eq_ignore_ascii_case(item));
        if head.method != Method::Get
            || !lists("upgrade", b"websocket")
            || !lists("connection", b"upgrade")
        {
            return Err(Error::NotAnUpgrade);
        }
        // The draft that called itself 8 has the same framing.
        if !matches!(head.header("sec-websocket-version"), Some(b"13" | b"8")) {
            return Err(Error::Version);
        }
        match head.header("sec-websocket-key") {
            Some(key) if STANDARD.decode_slice(key, &mut [0; 18]) == Ok(16) => {
                Ok(Self { head: *head, key })
            }
            _ => Err(Error::Key),
        }
    }

    /// Returns whether compression was agreed on.
    pub fn accept(&self, buffer: &mut Vec<u8>, may_compress: bool) -> bool {
        let digest = Sha1::new().chain_update(self.key).chain_update(ACCEPT_SALT).finalize();
        let mut accept = [0; 28];
        STANDARD.encode_slice(digest, &mut accept).expect("20 bytes make 28 characters");
        buffer.put("HTTP/1.1 101 Switching Protocols\r\nUpgrade: websocket\r\n");
        buffer.put("Connection: Upgrade\r\nSec-WebSocket-Accept: ").put(accept);
        let extension = may_compress
            .then(|| negotiate(self.head.header_list("sec-websocket-extensions")))
            .flatten();
        if let Some(reply) = &extension {
            buffer.put("\r\nSec-WebSocket-Extensions: ").put(reply);
        }
        buffer.put("\r\n\r\n");
        extension.is_some()
    }
}
