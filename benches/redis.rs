//! Publishing through Redis, beside `redis-benchmark` on the same script: `cargo bench --bench redis`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::process::Command;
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

fn script_rate(redis: &Redis, pipeline: &str, clients: usize) -> String {
    let script = Command::new("redis-cli")
        .args([
            "-p",
            &redis.port.to_string(),
            "SCRIPT",
            "LOAD",
            include_str!("../src/store/redis/channel.lua"),
        ])
        .output();
    let sha = String::from_utf8(script.unwrap().stdout).unwrap();
    let mut command = Command::new("redis-benchmark");
    command.args([
        "-p",
        &redis.port.to_string(),
        "--csv",
        "-n",
        "100000",
        "-r",
        "64",
        "-P",
        pipeline,
        "-c",
        &clients.to_string(),
    ]);
    command.args([
        "EVALSHA",
        sha.trim(),
        "3",
        "b:__rand_int__:log",
        "b:room",
        "b:retained",
        "publish",
        "server",
        "b:topic",
        "node",
        "",
        "250",
        "300000000",
    ]);
    let output = String::from_utf8(
        command.args([&format!("\u{1}{}", "x".repeat(116)), "", ""]).output().unwrap().stdout,
    )
    .unwrap();
    output.lines().last().unwrap().split("\",\"").nth(1).unwrap().to_owned()
}

fn main() {
    let redis = Redis::start("");
    println!(
        "redis-benchmark, {PUBLISHERS} clients     {} calls/s",
        script_rate(&redis, "1", PUBLISHERS)
    );
    println!(
        "redis-benchmark, one pipeline   {} calls/s",
        script_rate(&redis, &PUBLISHERS.to_string(), 1)
    );
    let alone = start(None);
    let first = start(Some(redis.url()));
    let second = start(Some(redis.url()));
    println!("parkd, {PUBLISHERS} publishers            {:.0} publishes/s", publish_rate(&first));
    println!(
        "p50 and p99 on one node {:.0?}, across two {:.0?}",
        latency(&alone, &alone),
        latency(&first, &second)
    );
}
