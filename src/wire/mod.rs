//! Byte formats: HTTP/1.1, WebSocket, SSE and JSON text.
//!
//! Bytes go in and borrowed views come out. Nothing here knows about channels, sockets or clocks.

pub mod fossil;
pub mod framing;
pub mod http;
pub mod json;
pub mod proxy;
mod queue;
pub mod text;
pub mod tls;
pub mod ws;

pub use queue::ByteQueue;

/// Terse appends for the encoders, which all write into a `Vec<u8>`.
pub trait Put {
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;
    fn put_number(&mut self, number: impl itoa::Integer) -> &mut Self;
    /// Inserts `header` at `at`, for framings whose header depends on the length that follows.
    fn put_at(&mut self, at: usize, header: &[u8]);
}

impl Put for Vec<u8> {
    #[inline]
    fn put(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.extend_from_slice(bytes.as_ref());
        self
    }

    #[inline]
    fn put_number(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.put(itoa::Buffer::new().format(number))
    }

    fn put_at(&mut self, at: usize, header: &[u8]) {
        let end = self.len();
        self.extend_from_slice(header);
        self.copy_within(at..end, at + header.len());
        self[at..at + header.len()].copy_from_slice(header);
    }
}
