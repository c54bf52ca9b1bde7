//! Publishing through three NATS servers, beside plain JetStream publishes on the same ones:
//! `cargo bench --bench nats`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::thread;
use std::time::Instant;

use serde_json::json;
use support::load::{PERIOD, PUBLISHERS, publish_rate, publish_rate_to};
use support::nats::{Nats, NatsClient, NatsCluster};
use support::process::{Parkd, eventually};

const RUNS: usize = 5;

fn start(server: &Nats) -> Parkd {
    let url = server.url();
    let parkd =
        Parkd::start_with("", |command| _ = command.args(["--shards", "1", "--nats", &url]));
    parkd.await_ready();
    parkd
}

/// As many publishes are under way as parkd has publishers, on as many subjects.
fn plain_rate(server: &Nats) -> f64 {
    let subjects: Vec<_> = (0..PUBLISHERS).map(|n| format!("plain.c{n}")).collect();
    let mut client = NatsClient::connect(server.port).unwrap();
    subjects.iter().for_each(|subject| client.send(subject, &[b'x'; 100]));
    let started = Instant::now();
    let mut count = 0;
    while started.elapsed() < PERIOD {
        for subject in &subjects {
            assert!(client.reply().unwrap().starts_with(br#"{"stream""#));
            client.send(subject, &[b'x'; 100]);
        }
        count += PUBLISHERS;
    }
    count as f64 / started.elapsed().as_secs_f64()
}

fn print_spread(name: &str, mut values: Vec<f64>) {
    values.sort_by(f64::total_cmp);
    println!("{name:44} {:8.0} ({:.0} to {:.0})", values[RUNS / 2], values[0], values[RUNS - 1]);
}

fn main() {
    let cluster = NatsCluster::start();
    drop(start(&cluster.0[0]));
    let leader = cluster.await_leader();
    let server = &cluster.0[leader];
    let nodes = [start(server), start(&cluster.0[(leader + 1) % 3])];
    let plain = json!({"name": "plain", "subjects": ["plain.>"], "num_replicas": 3});
    assert!(server.api("STREAM.CREATE.plain", plain)["error"].is_null());
    // Both publishers talk to the leader of their stream.
    let name = format!("s{}", server.port);
    eventually(|| {
        server.api("STREAM.LEADER.STEPDOWN.plain", json!({"placement": {"preferred": name}}));
        server.api("STREAM.INFO.plain", json!({}))["cluster"]["leader"] == name
    });

    let hot_rates = |_| {
        let feed = |node| move || publish_rate_to(node, |_| "hot".to_owned());
        thread::scope(|scope| {
            nodes.each_ref().map(|it| scope.spawn(feed(it))).map(|it| it.join().unwrap())
        })
    };
    let hot: Vec<_> = (0..RUNS).map(hot_rates).collect();
    let [node, second] = nodes;
    drop(second);
    let pairs: Vec<_> = (0..RUNS).map(|_| (plain_rate(server), publish_rate(&node))).collect();

    println!("Publishes a second, median of {RUNS} (least to most)");
    print_spread("plain JetStream", pairs.iter().map(|pair| pair.0).collect());
    print_spread(
        &format!("parkd, {PUBLISHERS} channels"),
        pairs.iter().map(|pair| pair.1).collect(),
    );
    print_spread(
        "  in percent of plain",
        pairs.iter().map(|(plain, own)| 100.0 * own / plain).collect(),
    );
    print_spread("parkd, one channel from two nodes", hot.iter().map(|[a, b]| a + b).collect());
    print_spread(
        "  the slower node's percent of that",
        hot.iter().map(|[a, b]| 100.0 * a.min(*b) / (a + b)).collect(),
    );
}
