//! Any file can be read, and any record that is read can be restored and written again.
#![no_main]

use std::sync::{Arc, LazyLock};

use parkd::internals::journal::{frame, record};
use parkd::internals::{Broker, Now, Revision, ShardId};

static REVISION: LazyLock<Arc<Revision>> = LazyLock::new(|| parkd_fuzz::revision(""));

fn payloads(file: &[u8]) -> impl Iterator<Item = &[u8]> {
    frame::pieces(file).filter_map(|piece| {
        if let frame::Piece::Record { payload, .. } = piece { Some(payload) } else { None }
    })
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    // The checksum would keep the fuzzer out, so the stretches between frames count as records too.
    let unchecked = data
        .split(|&byte| byte == 0xc1)
        .filter_map(|piece| piece.get(18..piece.len().checked_sub(1)?));
    let facts: Vec<_> = payloads(data)
        .chain(unchecked)
        .filter_map(|payload| record::read(payload, &REVISION.apps).ok())
        .collect();
    if facts.is_empty() {
        return;
    }
    let mut broker = Broker::new(REVISION.clone(), ShardId(0), Now::default());
    let mut file = Vec::new();
    broker.restore(facts);
    broker
        .journal_source()
        .unwrap()
        .snapshot()
        .for_each(|fact| record::put(&mut file, &fact, &REVISION.apps));
    assert!(payloads(&file).all(|payload| record::read(payload, &REVISION.apps).is_ok()));
});
