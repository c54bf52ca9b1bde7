//! No cursor, even one with the right checksum, gives a position beyond the present.
#![no_main]

use parkd::internals::Start;
use std::sync::{Arc, LazyLock};

use parkd::internals::{Broker, Cursor, Now, Revision, ShardId, cursor_checksum};

static REVISIONS: LazyLock<[Arc<Revision>; 2]> =
    LazyLock::new(|| ["", "redis = 'redis://localhost'"].map(parkd_fuzz::revision));

thread_local! {
    static BROKERS: [Broker; 2] = REVISIONS.clone().map(|revision| Broker::new(revision, ShardId(0), Now::default()));
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    BROKERS.with(|brokers| {
        for (broker, revision) in brokers.iter().zip(&*REVISIONS) {
            let app = revision.apps.by_id("app-id").unwrap();
            for text in [data, &[data, &cursor_checksum(data, app)].concat()] {
                let cursor = Cursor::read(text, app, &broker.frontend);
                let limit = revision.node.timeline.local().map_or(1 << 53, |local| local.started.0);
                if let Start::After(position, generation) = cursor.start(app, "chat") {
                    assert!(position.0 <= limit);
                    assert!(generation.is_none_or(|generation| generation.to_bits() < 1 << 24));
                }
            }
        }
    });
});
