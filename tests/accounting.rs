//! What a client can make a shard hold and do, measured by the allocator and not by parkd.
//!
//! `SEED=7 cargo test --test accounting` repeats one run.

#[path = "support/allocator.rs"]
mod allocator;
mod support;

use allocator::measure;
use fastrand::Rng;
use serde_json::json;
use support::http::{get, request, upgrade};
use support::peer::{Certificate, Peer, compressed_text, upgrade_with_deflate};
use support::simulation::{Simulation, frame};

const SEEDS: u64 = 120;
/// What a connection holds whatever it is sent: its session, its subscriptions and its TLS keys.
const FIXED_BYTES: usize = 24 * 1024;
/// What one turn may allocate. The allocator copies a buffer each time it is resized.
const TURN_BYTES: usize = 24 << 20;
const TUNNEL: &str = "/app/app-key/0/s";

#[derive(Clone, Copy, Debug)]
enum Way {
    Http,
    Pusher,
    Deflate,
    Fallback,
}

fn pusher_message(random: &mut Rng) -> String {
    match random.u32(..4) {
        0 => "x".to_owned(),
        1 => r#"{"event":"pusher:ping"}"#.to_owned() + &" ".repeat(random.usize(..140_000)),
        2 => r#"{"event":"pusher:subscribe","data":{"channel":"loud"}}"#.to_owned(),
        _ => {
            let filter = json!({"key": "k", "cmp": "in", "vals": vec![1; random.usize(..3000)]});
            let data = json!({"channel": format!("c{}", random.u32(..8)), "filter": filter});
            json!({"event": "pusher:subscribe", "data": data}).to_string()
        }
    }
}

/// One kind of input, repeated up to a random size.
fn burst(way: Way, random: &mut Rng) -> Vec<u8> {
    let text = pusher_message(random);
    let mut size = 1 << random.usize(4..20);
    let one = match way {
        Way::Http if random.bool() => get("/parkd.js").into_bytes(),
        Way::Http => request("POST", "/health", &[], &text).into_bytes(),
        Way::Deflate if random.bool() => {
            size = size.min(8192);
            compressed_text(text.as_bytes())
        }
        Way::Pusher | Way::Deflate if random.bool() => {
            [frame(0x01, text.as_bytes()), frame(0x80, b" ")].concat()
        }
        Way::Pusher | Way::Deflate => frame(0x81, text.as_bytes()),
        Way::Fallback => {
            let messages = vec![&text; (size / 8 / text.len()).max(1)];
            return request(
                "POST",
                &format!("{TUNNEL}/xhr_send"),
                &[],
                &json!(messages).to_string(),
            )
            .into_bytes();
        }
    };
    one.repeat((size / one.len()).max(1))
}

fn run(seed: u64, certificate: &Certificate) {
    let mut random = Rng::with_seed(seed);
    let mut sim = Simulation::new(1, &format!("{}compression = true", certificate.settings));
    let way = random.choice([Way::Http, Way::Pusher, Way::Deflate, Way::Fallback]).unwrap();
    let opening = match way {
        Way::Http => get("/health"),
        Way::Pusher => upgrade("/app/app-key"),
        Way::Deflate => upgrade_with_deflate("/app/app-key"),
        Way::Fallback => request("POST", &format!("{TUNNEL}/xhr"), &[], ""),
    };
    let mut peer = Peer::open(&mut sim, random.bool().then_some(&certificate.client), &opening);
    peer.read(&mut sim);
    let room = random.choice([0, 5000, 1 << 20]).unwrap();
    sim.socket(peer.client).capacity = room;
    sim.socket(peer.client).received.reserve(room);

    let mut unsent = Vec::new();
    for _ in 0..random.usize(1..6) {
        unsent.extend(peer.seal(&burst(way, &mut random)));
        // The last message may stay unfinished.
        let count = unsent.len().saturating_sub(random.choice([0, 1, 5, 3000]).unwrap());
        let sent: Vec<_> = unsent.drain(..count).collect();
        let mut pieces = sent.chunks(4096);
        for _ in 0..random.usize(1..20) {
            let turn = measure(|| {
                pieces.by_ref().for_each(|piece| sim.write(peer.client, piece));
                sim.step(0);
            });
            assert!(
                turn.allocated_bytes < TURN_BYTES,
                "{way:?}: a turn allocated {}",
                turn.allocated_bytes
            );
            if random.bool() {
                sim.read_with(peer.client, |_| ());
            }
        }
    }

    let counted = sim.buffered();
    let held = measure(|| sim.drop_connections()).freed_bytes;
    assert!(held <= counted + FIXED_BYTES, "{way:?}: {held} bytes were held and {counted} counted");
    assert_eq!(sim.buffered(), 0);
}

#[test]
fn every_byte_is_counted_and_every_turn_is_bounded() {
    let certificate = Certificate::new();
    support::simulation::for_each_seed(SEEDS, |seed| run(seed, &certificate));
}

#[test]
fn an_idle_socket_holds_little_after_a_large_burst() {
    let mut sim = Simulation::new(1, "");
    let client = sim.open(0, upgrade("/app/app-key"));
    let pong = frame(0x8a, &[0; 100]);
    sim.write(client, &pong[..1]);
    sim.write(client, [&pong[1..], &pong.repeat(10_000), &pong[..1]].concat());
    sim.run();
    assert!(measure(|| sim.reset(client)).freed_bytes < 2048);
}
