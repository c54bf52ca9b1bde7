//! Bytes that are added at the back and taken from the front, without moving the rest each time.

use bytes::{Buf, BytesMut};
use std::ops::{Deref, DerefMut};

/// It owns no memory while it is empty, and never much more than its bytes need.
#[derive(Debug, Default)]
pub struct ByteQueue {
    bytes: BytesMut,
    /// The size of the allocation. `BytesMut` leaves out the part that has been consumed.
    capacity: usize,
}

impl ByteQueue {
    pub fn capacity(&self) -> usize {
        self.capacity
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.reserve(bytes.len());
        self.bytes.extend_from_slice(bytes);
    }

    /// Adds `length` zeros, for an encoder that writes in place.
    pub fn push_zeros(&mut self, length: usize) {
        self.reserve(length);
        self.bytes.resize(self.len() + length, 0);
    }

    pub fn truncate(&mut self, length: usize) {
        self.bytes.truncate(length);
    }

    pub fn consume(&mut self, count: usize) {
        self.bytes.advance(count);
        if self.is_empty() {
            *self = Self::default();
        } else if self.len() < self.capacity / 4 {
            self.reallocate(self.len());
        }
    }

    fn reserve(&mut self, additional: usize) {
        if !self.bytes.try_reclaim(additional) {
            self.reallocate(self.len() + additional.max(self.len() / 2));
        }
    }

    fn reallocate(&mut self, capacity: usize) {
        let mut bytes = BytesMut::with_capacity(capacity);
        bytes.extend_from_slice(self);
        self.capacity = bytes.capacity();
        self.bytes = bytes;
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
