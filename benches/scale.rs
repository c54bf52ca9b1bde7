//! The real connection table, timers and broker over simulated sockets, at sizes beyond any limit
//! on open files: `cargo bench --bench scale`. The kernel's time and memory are left out.

#[path = "../tests/support/mod.rs"]
mod support;

use std::ops::Range;
use std::time::{Duration, Instant};

use criterion::{
    Bencher, BenchmarkId, Criterion, SamplingMode, Throughput, criterion_group, criterion_main,
};
use support::credentials::member_token;
use support::http::get;
use support::simulation::{Client, Simulation, frame};

const CROWDS: [usize; 2] = [100_000, 1_000_000];
const AUDIENCES: [usize; 3] = [1_500, 15_000, 150_000];

type Naming = fn(usize) -> String;

fn park(sim: &mut Simulation, numbers: Range<usize>, channel: Naming) -> Vec<Client> {
    let poll = |number| get(&format!("/app/app-key/poll?channel={}", channel(number)));
    numbers.map(|number| sim.open(0, poll(number))).collect()
}

fn resident_bytes() -> usize {
    let pages = std::fs::read_to_string("/proc/self/statm").unwrap();
    pages.split(' ').nth(1).unwrap().parse::<usize>().unwrap() * rustix::param::page_size()
}

/// Runs first, while the process has no freed memory to use again.
fn memory(_: &mut Criterion) {
    let channels: [(_, Naming); 2] =
        [("one channel", |_| "a".into()), ("a channel each", |number| format!("c{number}"))];
    let mut sims = channels.map(|_| Simulation::new(1, ""));
    for (sim, (name, channel)) in sims.iter_mut().zip(channels) {
        let before = resident_bytes();
        for count in CROWDS {
            park(sim, sim.connection_count()..count, channel);
            let bytes = (resident_bytes() - before) / count;
            println!("parked (simulated)/{name}/{count}: {bytes} bytes each");
        }
    }
}

/// Times `act` alone, on what `prepare` has made afresh for each iteration.
fn time<T>(
    bencher: &mut Bencher,
    prepare: impl Fn(&mut Simulation) -> T,
    act: impl Fn(&mut Simulation, &T),
    check: impl Fn(&mut Simulation, T),
) {
    let once = |_| {
        let mut sim = Simulation::new(1, "");
        let prepared = prepare(&mut sim);
        let started = Instant::now();
        act(&mut sim, &prepared);
        let elapsed = started.elapsed();
        check(&mut sim, prepared);
        elapsed
    };
    bencher.iter_custom(|iterations| (0..iterations).map(once).sum());
}

fn all_got(text: &'static str) -> impl Fn(&mut Simulation, Vec<Client>) {
    move |sim, clients| {
        assert!(clients.into_iter().all(|client| sim.read_text(client).contains(text)))
    }
}

fn parked(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("parked (simulated)");
    group.sampling_mode(SamplingMode::Flat);
    for count in CROWDS {
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(BenchmarkId::new("wake all", count), |bencher| {
            let prepare = |sim: &mut _| park(sim, 0..count, |_| "a".into());
            time(bencher, prepare, |sim, _| sim.publish("a", "news"), all_got("news"));
        });
        group.bench_function(BenchmarkId::new("time all out", count), |bencher| {
            let prepare = |sim: &mut _| park(sim, 0..count, |number| format!("c{number}"));
            time(bencher, prepare, |sim, _| sim.advance_seconds(26), all_got(r#""events":[]"#));
        });
    }
}

/// The throughput stays level if an operation does not depend on the size of its channel.
fn one_channel(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("one channel (simulated)");
    group.sampling_mode(SamplingMode::Flat);
    let send_all = |event: &'static str| {
        let message = format!(r#"{{"event":"pusher:{event}","data":{{"channel":"a"}}}}"#);
        let message = frame(0x81, message.as_bytes());
        move |sim: &mut Simulation, clients: &Vec<Client>| {
            for &client in clients {
                sim.write(client, &message);
                sim.run();
            }
        }
    };
    for count in AUDIENCES {
        let audience = |channel: &'static str| {
            move |sim: &mut Simulation| (0..count).map(|_| sim.pusher(0, channel)).collect()
        };
        group.throughput(Throughput::Elements(count as u64));
        group.bench_function(BenchmarkId::new("subscribe", count), |bencher| {
            time(bencher, audience("b"), send_all("subscribe"), all_got("succeeded"));
        });
        group.bench_function(BenchmarkId::new("unsubscribe", count), |bencher| {
            time(bencher, audience("a"), send_all("unsubscribe"), |sim, clients| {
                sim.publish("a", "news");
                assert!(clients.into_iter().all(|client| sim.read(client).is_empty()));
            });
        });
        // The members are between polls, so that no delivery of a leave is counted.
        group.bench_function(BenchmarkId::new("presence leave", count), |bencher| {
            let query = |user: usize| {
                format!("channel=presence-a&auth_token={}", member_token(&user.to_string()))
            };
            let join_all = |sim: &mut Simulation| {
                let mut cursor = String::new();
                (0..count).for_each(|user| {
                    cursor = sim.cursor(&format!("{}&cursor={cursor}", query(user)))
                });
            };
            time(
                bencher,
                join_all,
                |sim, ()| sim.advance_seconds(6),
                |sim, ()| {
                    assert_eq!(
                        sim.short_poll(&query(0))["members"]["presence-a"]
                            .as_array()
                            .unwrap()
                            .len(),
                        1
                    );
                },
            );
        });
    }
}

criterion_group! {
    name = benches;
    config = Criterion::default().sample_size(10).warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_secs(1));
    targets = memory, parked, one_channel
}
criterion_main!(benches);
