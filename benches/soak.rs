//! Churn on 15,000 connections of all kinds: `cargo bench --bench soak -- [SECONDS]`.

#[path = "../tests/support/mod.rs"]
mod support;

use std::io::{Read, Write};
use std::net::TcpStream;
use std::thread::sleep;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use support::credentials::member_token;
use support::http::{event, get, publish, request, upgrade};
use support::process::{Parkd, eventually, mount};
use support::simulation::frame;

const CONNECTIONS: usize = 15_000;
const REPLACED_EACH_SECOND: usize = 500;
/// Every so many clients never read, and are on a loud channel.
const STALLED_ONE_IN: usize = 300;

fn connect(parkd: &Parkd, n: usize) -> TcpStream {
    let channel =
        if n.is_multiple_of(STALLED_ONE_IN) { "loud".to_owned() } else { format!("c{n}") };
    let native = |transport| format!("/app/app-key/{transport}?channel={channel}");
    let subscribe = format!(r#"{{"event":"pusher:subscribe","data":{{"channel":"{channel}"}}}}"#);
    let bytes = match n % 11 {
        0 => get(&native("poll")).into_bytes(),
        1 => get(&native("sse")).into_bytes(),
        2 => get(&native("stream")).into_bytes(),
        3 => upgrade(&native("ws")).into_bytes(),
        4 => [upgrade("/app/app-key").into_bytes(), frame(0x81, subscribe.as_bytes())].concat(),
        5 => request("POST", &format!("/pusher/app/app-key/1/{n}/xhr_streaming"), &[], "")
            .into_bytes(),
        6 => get(&format!("/sub/{channel}/other{n}")).into_bytes(),
        7 => get(&format!("/lp/{channel}/other{n}")).into_bytes(),
        8 => get(&format!("/events?timeout=20&category={channel}")).into_bytes(),
        9 => get(&format!(
            "{}&channel=presence-{}&auth_token={}",
            native("sse"),
            n / 100,
            member_token(&n.to_string())
        ))
        .into_bytes(),
        _ => b"POST /apps/app-id/events HTTP/1.1\r\nContent-Length: 999\r\n\r\nunfinished".to_vec(),
    };
    let mut socket = TcpStream::connect(parkd.address).unwrap();
    socket.write_all(&bytes).unwrap();
    socket.set_nonblocking(true).unwrap();
    // Closing then resets, which keeps this side's ports out of TIME_WAIT.
    rustix::net::sockopt::set_socket_linger(&socket, Some(Duration::ZERO)).unwrap();
    socket
}

fn resident_mib(parkd: &Parkd) -> f64 {
    let pages = std::fs::read_to_string(format!("/proc/{}/statm", parkd.pid())).unwrap();
    pages.split(' ').nth(1).unwrap().parse::<f64>().unwrap() * rustix::param::page_size() as f64
        / f64::from(1 << 20)
}

fn main() {
    let seconds: u64 = std::env::args().find_map(|argument| argument.parse().ok()).unwrap_or(600);
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let parkd = Parkd::start(
        2,
        &format!(
            "history.ttl = '20s'\nlimits.backlog = '512KiB'\n{}{}",
            mount("push-stream", ""),
            mount("golongpoll", "")
        ),
    );
    let files = parkd.open_files();
    let mut publisher = parkd.connect();
    let mut buffer = vec![0; 1 << 16];
    let mut clients: std::collections::VecDeque<_> =
        (0..CONNECTIONS).map(|n| (n, connect(&parkd, n))).collect();
    let started = Instant::now();
    let mut next = CONNECTIONS;
    let mut samples = Vec::new();
    for second in 1..=seconds {
        for _ in 0..REPLACED_EACH_SECOND {
            clients.pop_front();
            clients.push_back((next, connect(&parkd, next)));
            publisher
                .call(publish(&event(
                    &format!("c{}", next - fastrand::usize(..CONNECTIONS)),
                    "x".repeat(100),
                )))
                .ok();
            next += 1;
        }
        (0..5).for_each(|_| _ = publisher.call(publish(&event("loud", "x".repeat(60_000)))).ok());
        for (_, socket) in clients.iter_mut().filter(|(n, _)| {
            !n.is_multiple_of(STALLED_ONE_IN) && (*n as u64 + second).is_multiple_of(5)
        }) {
            _ = socket.read(&mut buffer);
        }
        sleep((started + Duration::from_secs(second)).saturating_duration_since(Instant::now()));
        samples.push(resident_mib(&parkd));
        if second % 60 == 0 {
            println!(
                "{second:>4} s  {:>6.1} MiB  {} connections  {} slow consumers",
                resident_mib(&parkd),
                parkd.metric("parkd_connections"),
                parkd.metric("parkd_slow_consumers")
            );
        }
    }
    let peak = |part: &[f64]| part.iter().copied().fold(0.0, f64::max);
    let (first, second) = samples.split_at(samples.len() / 2);
    assert!(peak(second) < 1.15 * peak(first), "memory is still growing");

    clients.truncate(CONNECTIONS - 10_000);
    let asked = Instant::now();
    parkd.short_poll("channel=new");
    println!("after 10,000 disconnects a new client was served in {:.1?}", asked.elapsed());
    assert!(asked.elapsed() < Duration::from_secs(1));

    drop((clients, publisher));
    sleep(Duration::from_secs(20));
    for name in ["subscribers", "channels", "shard_feeds", "buffered_bytes", "history_bytes"] {
        eventually(|| parkd.metric(&format!("parkd_{name}")) == 0.0);
    }
    eventually(|| parkd.open_files() == files);
    println!("after {next} connections, every count is back at zero");
}
