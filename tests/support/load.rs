//! Publishers at full speed, for benchmarks.

use std::time::{Duration, Instant};

use super::http::{event, publish};
use super::process::Parkd;

pub const PUBLISHERS: usize = 64;
pub const PERIOD: Duration = Duration::from_secs(3);

/// Each publisher has a channel of its own.
pub fn publish_rate(parkd: &Parkd) -> f64 {
    publish_rate_to(parkd, |n| format!("c{n}"))
}

/// One thread serves all publishers in turn, and so takes one core only.
pub fn publish_rate_to(parkd: &Parkd, channel_of: fn(usize) -> String) -> f64 {
    let requests: Vec<_> =
        (0..PUBLISHERS).map(|n| publish(&event(&channel_of(n), "x".repeat(100)))).collect();
    let mut connections: Vec<_> = requests.iter().map(|_| parkd.connect()).collect();
    connections
        .iter_mut()
        .zip(&requests)
        .for_each(|(connection, request)| _ = connection.send(request));
    let started = Instant::now();
    let mut count = 0;
    while started.elapsed() < PERIOD {
        for (connection, request) in connections.iter_mut().zip(&requests) {
            assert_eq!(connection.response().status, 200);
            connection.send(request);
        }
        count += PUBLISHERS;
    }
    count as f64 / started.elapsed().as_secs_f64()
}
