//! The `data` that parkd keeps is the text that serde_json finds.
#![no_main]

use std::collections::HashMap;

use parkd::internals::{BodyParser, text};
use serde_json::value::RawValue;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Ok(json) = text::decode(data) else { return };
    let mut parser = BodyParser::default();
    if let Ok(fields) = parser.parse(&json) {
        serde_json::from_str::<&RawValue>(&json).unwrap();
        // A key with a lone surrogate is valid JSON, but no `String`.
        if let Ok(theirs) = serde_json::from_str::<HashMap<String, &RawValue>>(&json) {
            assert_eq!(fields.data, theirs.get("data").map(|raw| raw.get()));
        }
    }
    for data in parser.parse_batch(&json).iter().flatten().filter_map(|fields| fields.data) {
        serde_json::from_str::<&RawValue>(data).unwrap();
    }
});
