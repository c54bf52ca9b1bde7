//! Bytes that are added at the back and taken from the front, without moving the rest each time.

use bytes::{Buf, BytesMut};
use std::ops::{Deref, DerefMut};

/// It owns no memory while it is empty.
#[derive(Debug, Default)]
pub struct ByteQueue {
    bytes: BytesMut,
}

impl ByteQueue {
    pub fn push(&mut self, bytes: &[u8]) {
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds `length` zeros, for an encoder that writes in place.
    pub fn push_zeros(&mut self, length: usize) {
        self.bytes.resize(self.len() + length, 0);
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
    }

    pub fn consume(&mut self, count: usize) {
        self.bytes.advance(count);
        if self.is_empty() {
            *self = Self::default();
        }
    }
}

impl Deref for ByteQueue {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes
    }
}

impl DerefMut for ByteQueue {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes
    }
}
