//! Publishing through Redis, and what that costs Redis: `cargo bench --bench redis`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::{Duration, Instant};

use support::load::{PUBLISHERS, publish_rate};
use support::process::Parkd;
use support::redis::Redis;

fn start(url: Option<String>) -> Parkd {
    Parkd::start_with("", |command| {
        _ = command.args(["--shards", "1"]).envs(url.map(|url| ("PARKD_REDIS", url)))
    })
}

/// The median and the 99th percentile from publish to receipt.
fn latency(publisher: &Parkd, subscriber: &Parkd) -> [Duration; 2] {
    let mut stream = subscriber.subscribe("ws", "channel=a");
    let mut connection = publisher.connect();
    let request = support::http::publish(&support::http::event("a", "x".repeat(100)));
    let mut times = [(); 2000].map(|()| {
        let started = Instant::now();
        connection.send(&request);
        stream.next();
        (started.elapsed(), connection.response()).0
    });
    times.sort();
    [times[1000], times[1980]]
}

fn main() {
    let redis = Redis::start("");

    let alone = start(None);
    let first = start(Some(redis.url()));
    let second = start(Some(redis.url()));
    println!("parkd, {PUBLISHERS} publishers            {:.0} publishes/s", publish_rate(&first));
    let statistics = redis.cli("INFO commandstats");
    let script = statistics.lines().find(|line| line.starts_with("cmdstat_evalsha")).unwrap();
    println!("Redis's own time               {}", script.split(',').nth(2).unwrap());
    println!(
        "p50 and p99 on one node {:.0?}, across two {:.0?}",
        latency(&alone, &alone),
        latency(&first, &second)
    );
}
