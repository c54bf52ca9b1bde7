//! Checks that input costs no more than its size suggests.

use std::time::{Duration, Instant};

use crate::allocator;

const STRETCHED_BYTES: usize = 100_000;
/// What any input may allocate, and what each of its bytes may add.
const BASE_BYTES: usize = 1 << 20;
const BYTES_PER_BYTE: usize = 32;
/// This is far above linear work on the longest input, also with the fuzzer's instruments.
const MAX_TIME: Duration = Duration::from_millis(250);

/// A fuzzer's inputs are short, and cost shows only in long ones. So what stands between two bytes
/// 0xfe is repeated many times.
pub fn stretch(input: &[u8]) -> Vec<u8> {
    match input.splitn(3, |&byte| byte == 0xfe).collect::<Vec<_>>()[..] {
        [head, middle, tail] if !middle.is_empty() => {
            [head, &middle.repeat(STRETCHED_BYTES / middle.len()), tail].concat()
        }
        _ => input.to_vec(),
    }
}

/// Runs `work` on what `prepare` makes. Work that seems slow is tried again, since the machine may
/// have been busy.
pub fn check<T>(input_bytes: usize, prepare: impl Fn() -> T, work: impl Fn(&mut T)) {
    let is_quick = |_| {
        let mut state = prepare();
        let started = Instant::now();
        let allocated = allocator::measure(|| work(&mut state)).allocated_bytes;
        let limit = BASE_BYTES + BYTES_PER_BYTE * input_bytes;
        assert!(allocated <= limit, "{input_bytes} bytes of input allocated {allocated}");
        started.elapsed() <= MAX_TIME
    };
    assert!((0..3).any(is_quick), "{input_bytes} bytes of input take over {MAX_TIME:?}");
}
