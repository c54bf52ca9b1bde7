//! No cursor, even one with the right checksum, gives a position beyond the present.
#![no_main]

use std::sync::{Arc, LazyLock};

use parkd::internals::{Broker, Cursor, Now, ShardId, Shared, cursor_checksum};

static SHARED: LazyLock<[Arc<Shared>; 2]> =
    LazyLock::new(|| ["", "redis = 'redis://localhost'"].map(parkd_fuzz::shared));

thread_local! {
    static BROKERS: [Broker; 2] = SHARED.clone().map(|shared| Broker::new(shared, ShardId(0), Now::default()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    BROKERS.with(|brokers| {
        for broker in brokers {
            let app = broker.shared.apps.by_id("app-id").unwrap();
            for text in [data, &[data, &cursor_checksum(data, app)].concat()] {
                let cursor = Cursor::read(text, app, broker);
                let limit =
                    if broker.shared.is_clustered() { 1 << 53 } else { broker.stamp_now().0 };
                assert!(cursor.position(app, "chat").is_none_or(|position| position.0 <= limit));
                assert!(cursor.generation(app, "chat") < 1 << 24);
            }
        }
    });
});
