//! Any filter is cheap to read and to apply, and knows about how much memory it holds.
#![no_main]

use std::hint::black_box;

use parkd::internals::{Content, Filter};
use parkd_fuzz::cost;

/// A visit to a subscriber stops after about this much work.
const VISIT_WORK: usize = 1 << 20;

// The input is a filter, a byte 0xff, and the value of the tag `k`.
libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut parts = data.splitn(2, |&byte| byte == 0xff).map(String::from_utf8_lossy);
    let (Some(json), Some(tag)) = (parts.next(), parts.next()) else { return };
    let mut content = Content::new("e", "1");
    content.extras_mut().tags.insert("k".into(), tag.chars().cycle().take(256).collect());
    cost::check(
        json.len(),
        || (),
        |()| {
            let Ok(filter) = Filter::parse(&json) else { return };
            assert!(filter.weight() <= 1024 + 64 * json.len());
            for _ in 0..VISIT_WORK / filter.cost(&content) {
                black_box(filter.passes(black_box(&content)));
            }
        },
    );
});
