//! An allocator that counts what each thread does. A test program has to include it by path.
#![allow(unsafe_code, dead_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

#[derive(Clone, Copy, Default)]
pub struct Usage {
    pub allocations: usize,
    pub allocated_bytes: usize,
    pub freed_bytes: usize,
}

struct Counting;

thread_local! {
    static USAGE: Cell<Usage> = const { Cell::new(Usage { allocations: 0, allocated_bytes: 0, freed_bytes: 0 }) };
}

// SAFETY: every call is passed on to the system allocator. Growing counts too, since the default
// `realloc` goes through `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        let mut usage = USAGE.get();
        usage.allocations += 1;
        usage.allocated_bytes += layout.size();
        USAGE.set(usage);
        // SAFETY: the caller's promises are the ones that `System` needs.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        let mut usage = USAGE.get();
        usage.freed_bytes += layout.size();
        USAGE.set(usage);
        // SAFETY: as above.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// What `work` does with memory. Calls cannot be nested.
pub fn measure(work: impl FnOnce()) -> Usage {
    USAGE.take();
    work();
    USAGE.get()
}
