//! The receive buffers, which the kernel picks from as data arrives. No connection owns one.

use std::alloc::{Layout, alloc_zeroed, dealloc, handle_alloc_error};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

pub const GROUP: u16 = 0;
const COUNT: u16 = 256;
pub const SIZE: usize = 4096;
const RING_BYTES: usize = COUNT as usize * size_of::<BufRingEntry>();

/// The kernel wants the ring on a page boundary, and pages are at most 64 KiB.
const LAYOUT: Layout = match Layout::from_size_align(RING_BYTES + COUNT as usize * SIZE, 1 << 16) {
    Ok(layout) => layout,
    Err(_) => panic!("the size is small and the alignment a power of two"),
};

/// One allocation: the ring of descriptors, and then the buffers.
pub struct ReceiveBuffers {
    memory: NonNull<u8>,
    tail: u16,
}

impl ReceiveBuffers {
    /// # Safety
    ///
    /// [`Self::unregister`] must be called before the result is dropped.
    pub unsafe fn register(ring: &IoUring) -> io::Result<Self> {
        // SAFETY: the layout's size is not zero.
        let memory = NonNull::new(unsafe { alloc_zeroed(LAYOUT) });
        let mut buffers =
            Self { memory: memory.unwrap_or_else(|| handle_alloc_error(LAYOUT)), tail: 0 };
        (0..COUNT).for_each(|id| buffers.offer(id));
        let address = buffers.memory.as_ptr() as u64;
        // SAFETY: the memory holds COUNT descriptors. The caller takes the buffers back from the
        // kernel before they are freed.
        unsafe { ring.submitter().register_buf_ring_with_flags(address, COUNT, GROUP, 0) }?;
        Ok(buffers)
    }

    /// Takes the buffers back. A receive fills its buffer within the call that picks it, so none
    /// is in the kernel's hands afterwards.
    pub fn unregister(&mut self, ring: &IoUring) {
        ring.submitter()
            .unregister_buf_ring(GROUP)
            .expect("the buffers are registered with this ring");
    }

    /// Lends `read` the first `length` bytes of a buffer, and then gives it back to the kernel.
    ///
    /// # Safety
    ///
    /// `id` and `length` must come from one completion, which is used only once.
    pub unsafe fn take(&mut self, id: u16, length: usize, read: impl FnOnce(&mut [u8])) {
        // SAFETY: the completion hands the buffer to us, and `length` is within it.
        read(unsafe { std::slice::from_raw_parts_mut(self.address(id), length) });
        self.offer(id);
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.memory.as_ptr().wrapping_add(RING_BYTES + usize::from(id) * SIZE)
    }

    fn offer(&mut self, id: u16) {
        let entries = self.memory.as_ptr().cast::<BufRingEntry>();
        // SAFETY: the index is within the ring. The ring has a slot for every buffer, so the
        // kernel is done with the one at the tail.
        let entry = unsafe { &mut *entries.add(usize::from(self.tail % COUNT)) };
        entry.set_addr(self.address(id) as u64);
        entry.set_len(SIZE as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first descriptor, which the kernel reads
        // atomically.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }
}

impl Drop for ReceiveBuffers {
    fn drop(&mut self) {
        // SAFETY: allocated in `register` with this layout.
        unsafe { dealloc(self.memory.as_ptr(), LAYOUT) }
    }
}
