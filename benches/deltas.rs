//! What deltas save and cost: `cargo bench --bench deltas`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::fs;

use serde_json::json;
use support::http::{event, publish};
use support::process::Parkd;

const SUBSCRIBERS: usize = 1000;
const EVENTS: usize = 200;
/// This many prices make a document of about 3 KB.
const PRICES: usize = 150;
const CHANGES: usize = 3;

/// Returns the nanoseconds that the broker's threads have run.
fn cpu_time(parkd: &Parkd) -> f64 {
    let threads = fs::read_dir(format!("/proc/{}/task", parkd.pid())).unwrap();
    let stats = threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("schedstat")));
    stats.map(|text| text.unwrap().split(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

/// Returns the bytes and the microseconds of CPU for one delivery.
fn measure(has_deltas: bool) -> (usize, f64) {
    let parkd = Parkd::start(1, "");
    let mut clients: Vec<_> = (0..SUBSCRIBERS).map(|_| parkd.pusher()).collect();
    for client in &mut clients {
        client.call("pusher:subscribe", json!({"channel": "prices", "delta": has_deltas}));
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut prices: Vec<_> = (0..PRICES).map(|_| random.u32(100_000..999_999)).collect();
    let mut publisher = parkd.connect();
    let mut bytes = 0;
    let cpu_before = cpu_time(&parkd);
    for _ in 0..EVENTS {
        for _ in 0..CHANGES {
            prices[random.usize(..PRICES)] = random.u32(100_000..999_999);
        }
        let named =
            prices.iter().enumerate().map(|(n, &price)| (format!("symbol-{n:03}"), price.into()));
        publisher.call(publish(&event("prices", serde_json::Map::from_iter(named)))).ok();
        bytes += clients.iter_mut().map(|client| client.socket.text().len()).sum::<usize>();
    }
    let deliveries = SUBSCRIBERS * EVENTS;
    (bytes / deliveries, (cpu_time(&parkd) - cpu_before) / 1000.0 / deliveries as f64)
}

fn main() {
    for has_deltas in [false, true].repeat(3) {
        let (bytes, micros) = measure(has_deltas);
        println!("deltas {has_deltas}: {bytes} bytes and {micros:.1} us of CPU a delivery");
    }
}
