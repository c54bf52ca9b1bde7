//! Rings and fan-out, over simulated sockets: `cargo bench --bench shard`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::time::Instant;

use criterion::{Criterion, Throughput, criterion_group, criterion_main};
use parkd::internals::{Mailbox, Message, ShardId, mesh};
use support::credentials::signed_at;
use support::http::{event, get, publish};
use support::simulation::{START_SECONDS, Simulation};

/// Messages from one thread to another, in batches as a shard sends them.
fn ring(criterion: &mut Criterion) {
    const BATCH: u64 = 64;
    let mut group = criterion.benchmark_group("ring");
    group.throughput(Throughput::Elements(BATCH)).bench_function("across threads", |bencher| {
        bencher.iter_custom(|batches| {
            let mut ends = mesh::connect(2, 512).into_iter().flatten();
            let mut sender = ends.next().unwrap();
            let mut receiver = ends.next().unwrap();
            let start = Instant::now();
            let receiving = std::thread::spawn(move || {
                let messages = std::iter::repeat_with(|| receiver.receive()).flatten();
                messages.take((batches * BATCH) as usize).count()
            });
            let mut mailbox = Mailbox::new(ShardId(0), 2);
            for _ in 0..batches {
                (0..BATCH).for_each(|_| mailbox.send(sender.peer, Message::Sync));
                while mailbox.has_mail_for(sender.peer) {
                    sender.send(&mut mailbox);
                }
            }
            receiving.join().unwrap();
            start.elapsed()
        });
    });
}

/// One publish to 10,000 subscribers, without the kernel's share.
fn fan_out(criterion: &mut Criterion) {
    const SUBSCRIBERS: usize = 10_000;
    let mut group = criterion.benchmark_group("fan-out (simulated sockets)");
    group.throughput(Throughput::Elements(SUBSCRIBERS as u64));
    for transport in ["pusher", "sse", "poll"] {
        let mut sim = Simulation::new(1, "");
        let subscribe = get(&format!("/app/app-key/{transport}?channel=a"));
        let mut open =
            || if transport == "pusher" { sim.pusher(0, "a") } else { sim.open(0, &subscribe) };
        let subscribers: Vec<_> = (0..SUBSCRIBERS).map(|_| open()).collect();
        let publisher = sim.connect(0);
        let request = publish(&event("a", "x".repeat(100)));
        group.bench_function(transport, |bencher| {
            bencher.iter(|| {
                sim.write(publisher, &request);
                sim.run();
                sim.read_with(publisher, |_| ());
                for &client in &subscribers {
                    assert!(sim.read_with(client, |bytes| !bytes.is_empty()));
                    if transport == "poll" {
                        sim.write(client, &subscribe);
                    }
                }
                sim.run();
            });
        });
    }
}

/// A signed publish to each of 1,000 subscribers in turn.
fn unicast(criterion: &mut Criterion) {
    let mut sim = Simulation::new(1, "history.events = 10");
    let mut subscribe = |number| {
        let channel = format!("c{number}");
        let body = event(&channel, "x".repeat(100));
        (sim.pusher(0, &channel), signed_at(START_SECONDS, "POST", "/apps/app-id/events", &body))
    };
    let subscribers: Vec<_> = (0..1000).map(&mut subscribe).collect();
    let publisher = sim.connect(0);
    let mut turns = subscribers.iter().cycle();
    criterion.bench_function("unicast (simulated sockets)", |bencher| {
        bencher.iter(|| {
            let (subscriber, request) = turns.next().unwrap();
            sim.write(publisher, request);
            sim.run();
            sim.read_with(publisher, |_| ());
            assert!(sim.read_with(*subscriber, |bytes| !bytes.is_empty()));
        });
    });
}

criterion_group!(benches, ring, fan_out, unicast);
criterion_main!(benches);
