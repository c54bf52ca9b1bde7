//! A quiet channel's latency while other clients do their worst: `cargo bench --bench fairness`.
//! A further argument picks the floods that have it in their name.

#[path = "../tests/support/mod.rs"]
mod support;

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use rustls::ClientConnection;
use serde_json::{Value, json};
use support::credentials::member_token;
use support::gzip::gzipped;
use support::http::{event, get, publish, request, upgrade};
use support::peer::{Certificate, compressed_text, upgrade_with_deflate};
use support::process::Parkd;
use support::simulation::frame;

const PERIOD: Duration = Duration::from_secs(4);
const HANDSHAKES: &str = "2,000 TLS greetings";
const PING: &str = r#"{"event":"pusher:ping"}"#;

/// Each connection sends its opening, and then its message over and over. It reads every reply.
struct Flood {
    name: &'static str,
    connections: usize,
    opening: Vec<u8>,
    message: Vec<u8>,
    /// How many more connections only listen, and the request that they open with.
    audience: (usize, String),
}

fn floods() -> Vec<Flood> {
    let pusher = upgrade("/app/app-key");
    let filter = json!({"key": "k", "cmp": "in", "vals": vec![1; 3000]});
    let filtered = json!({"event": "pusher:subscribe", "data": {"channel": "a", "filter": filter}});
    let inflating = compressed_text((PING.to_owned() + &" ".repeat(140_000)).as_bytes());
    let sends = json!(vec!["x"; 20_000]).to_string();
    let flood = |name, connections, opening: &str, message: &[u8]| Flood {
        name,
        connections,
        opening: opening.into(),
        message: message.into(),
        audience: (0, String::new()),
    };
    let publisher = |name, audience, body: Value| Flood {
        audience,
        ..flood(name, 1, "", publish(&body.to_string()).as_bytes())
    };
    let nested = format!(r#"{{"channel":"a","filter":[{}1]}}"#, r#"{"":{"":{}}},"#.repeat(80_000));
    let member = format!("/app/app-key/ws?auth_token={}", member_token("restless"));
    let in_and_out = ["subscribe", "unsubscribe"]
        .map(|command| json!({"command": command, "channel": "presence-a"}).to_string())
        .map(|command| frame(0x81, command.as_bytes()));
    let names: Vec<_> = (0..100).map(|n| format!("c{n}")).collect();
    let of_all = get(&format!("/app/app-key/sse?channel={}", names.join("&channel=")));
    let leaf = json!({"key": "t", "cmp": "ct", "val": "a".repeat(40) + "b"});
    let worst_filter = json!({"op": "or", "nodes": vec![leaf; 63]});
    let tagged = json!({"channel": "a", "event": "e", "data": 1, "tags": {"t": "a".repeat(250)}});
    // Every block of these looks alike, and none is in the other.
    let unlike =
        |pattern: &str| json!({"channel": "a", "event": "e", "data": pattern.repeat(4000)});
    let unlike = ["abbaabbaabbaabba", "baababbabaababba"].map(unlike);
    vec![
        flood("nothing", 0, "", b""),
        flood("one-byte texts", 200, &pusher, &frame(0x81, b"x").repeat(10_000)),
        flood(
            "frames that inflate",
            200,
            &upgrade_with_deflate("/app/app-key"),
            &inflating.repeat(100),
        ),
        flood(
            "long filters",
            200,
            &pusher,
            &frame(0x81, filtered.to_string().as_bytes()).repeat(10),
        ),
        flood("pipelined requests", 200, "", get("/health").repeat(2000).as_bytes()),
        flood(
            "bodies of 1 MB",
            200,
            "",
            request("POST", "/health", &[], &"x".repeat(1_000_000)).as_bytes(),
        ),
        flood(
            "fallback sends",
            20,
            &request("POST", "/app/app-key/0/s/xhr", &[], ""),
            request("POST", "/app/app-key/0/s/xhr_send", &[], &sends).as_bytes(),
        ),
        flood("blank lines", 500, &"\n".repeat(60_000), b"\n"),
        flood("filters that inflate", 200, "", &gzipped("/app/app-key/poll", &nested)),
        flood("joins and leaves", 20, &upgrade(&member), &in_and_out.concat().repeat(1000)),
        publisher(
            "250 events to 100 channels",
            (1, of_all),
            json!(vec![json!({"channels": names, "event": "e", "data": 1}); 250]),
        ),
        publisher(
            "a feed that lags",
            (2000, get("/app/app-key/sse?channel=a")),
            json!({"channel": "a", "event": "e", "data": "x".repeat(60_000)}),
        ),
        publisher(
            "the worst filter",
            (20, get(&format!("/app/app-key/sse?channel=a&filter={worst_filter}"))),
            json!(vec![tagged; 1000]),
        ),
        publisher(
            "the worst deltas",
            (20, get("/app/app-key/sse?channel=a&delta=true")),
            json!([&unlike[..]; 8].concat()),
        ),
    ]
}

fn run_flood(flood: &Flood, address: SocketAddr, is_over: &AtomicBool) {
    let connect = |opening: &[u8]| {
        let mut socket = TcpStream::connect(address).unwrap();
        socket.write_all(opening).unwrap();
        socket.set_nonblocking(true).unwrap();
        socket
    };
    let (count, request) = &flood.audience;
    let mut audience: Vec<_> = (0..*count).map(|_| connect(request.as_bytes())).collect();
    let mut sockets: Vec<_> =
        (0..flood.connections).map(|_| (connect(&flood.opening), 0)).collect();
    let mut replies = vec![0; 1 << 20];
    while !is_over.load(Relaxed) {
        for (socket, offset) in &mut sockets {
            *offset = (*offset + socket.write(&flood.message[*offset..]).unwrap_or(0))
                % flood.message.len();
            _ = socket.read(&mut replies);
        }
        audience.iter_mut().for_each(|socket| _ = socket.read(&mut replies));
        thread::sleep(Duration::from_millis(2));
    }
}

/// Greets from 2,000 sockets at once, over and over. One greeting serves, since none is finished.
fn run_handshakes(certificate: &Certificate, address: SocketAddr, is_over: &AtomicBool) {
    let mut hello = Vec::new();
    let mut client =
        ClientConnection::new(certificate.client.clone(), "127.0.0.1".try_into().unwrap()).unwrap();
    client.write_tls(&mut hello).unwrap();
    while !is_over.load(Relaxed) {
        let mut sockets: Vec<_> = (0..2000).map(|_| TcpStream::connect(address).unwrap()).collect();
        sockets.iter_mut().for_each(|socket| socket.write_all(&hello).unwrap());
        sockets.iter_mut().for_each(|socket| socket.read_exact(&mut [0]).unwrap());
    }
}

fn measure(
    name: &str,
    certificate: &Certificate,
    load: impl FnOnce(SocketAddr, SocketAddr, &AtomicBool) + Send,
) {
    let mut parkd = Parkd::start(1, &format!("{}compression = true", certificate.settings));
    let secure = parkd.next_address();
    let mut subscriber = parkd.subscribe("ws", "channel=quiet");
    let mut publisher = parkd.connect();
    let is_over = AtomicBool::new(false);
    let mut latencies = Vec::new();
    thread::scope(|scope| {
        scope.spawn(|| load(parkd.address, secure, &is_over));
        let started = Instant::now();
        while started.elapsed() < PERIOD {
            let sent = Instant::now();
            publisher.call(publish(&event("quiet", 1))).ok();
            subscriber.next();
            latencies.push(sent.elapsed());
            thread::sleep(Duration::from_millis(5));
        }
        is_over.store(true, Relaxed);
    });
    latencies.sort_unstable();
    let at = |percent: usize| latencies[(latencies.len() - 1) * percent / 100];
    let status = std::fs::read_to_string(format!("/proc/{}/status", parkd.pid())).unwrap();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap().trim();
    println!(
        "{name:26} p50 {:>8.1?}  p99 {:>8.1?}  max {:>8.1?}  peak memory {peak}",
        at(50),
        at(99),
        at(100)
    );
}

fn main() {
    let certificate = Certificate::new();
    let wanted = std::env::args().skip(1).find(|word| !word.starts_with('-')).unwrap_or_default();
    for flood in floods().into_iter().filter(|flood| flood.name.contains(&wanted)) {
        measure(flood.name, &certificate, |plain, _, is_over| run_flood(&flood, plain, is_over));
    }
    if HANDSHAKES.contains(&wanted) {
        measure(HANDSHAKES, &certificate, |_, secure, is_over| {
            run_handshakes(&certificate, secure, is_over)
        });
    }
}
