//! No client's input makes a turn long, and every client's input is served in the end.

use flate2::FlushCompress;
use rustls::HandshakeKind;
use serde_json::json;

use crate::support::gzip::gzipped;
use crate::support::http::{data_of, event, get, publish, request, upgrade};
use crate::support::peer::{
    Certificate, Peer, compressed_text, count, deflate, upgrade_with_deflate,
};
use crate::support::simulation::{Client, Simulation, frame};

const PING: &str = r#"{"event":"pusher:ping"}"#;

/// Asserts that one turn is enough to take a publish and deliver it.
#[track_caller]
fn assert_one_turn_delivers(sim: &mut Simulation, subscriber: Client) {
    let publisher = sim.connect(0);
    let request = publish(&event("quiet", 1));
    let (head, rest) = request.split_at(20);
    sim.write(publisher, head);
    sim.write(publisher, rest);
    sim.step(0);
    assert_eq!(sim.read_with(subscriber, |bytes| count(bytes, "quiet")), 1);
}

#[test]
fn a_flood_of_messages_is_served_over_many_turns() {
    let certificate = Certificate::new();
    let padded = PING.to_owned() + &" ".repeat(140_000);
    let small = frame(0x81, PING.as_bytes());
    let inflating = compressed_text(padded.as_bytes());
    let plain = upgrade("/app/app-key");
    let deflating = upgrade_with_deflate("/app/app-key");
    for tls in [None, Some(&certificate.client)] {
        for (opening, message, reply, total) in [
            (&plain, &small[..], "pusher:pong", 20_000),
            (&deflating, &inflating[..], "pusher:pong", 100),
            (&String::new(), get("/health").as_bytes(), "200 OK", 10_000),
            (&String::new(), publish(&event("other", 1)).as_bytes(), "200 OK", 5000),
        ] {
            let mut sim =
                Simulation::new(1, &format!("{}compression = true", certificate.settings));
            let quiet = sim.pusher(0, "quiet");
            let mut loud = Peer::open(&mut sim, tls, opening);
            loud.read(&mut sim);
            loud.write(&mut sim, &message.repeat(total));
            sim.hang_up(loud.client);
            assert_one_turn_delivers(&mut sim, quiet);
            let first = count(&loud.take(&mut sim), reply);
            assert!((1..total / 5).contains(&first), "{first} of {total} in one turn");
            assert_eq!(first + count(&loud.read(&mut sim), reply), total);
        }
    }
}

#[test]
fn a_flood_through_the_fallback_is_served_over_many_turns() {
    let mut sim = Simulation::new(1, "");
    let quiet = sim.pusher(0, "quiet");
    let path = "/app/app-key/0/s";
    let receiver = sim.open(0, request("POST", &format!("{path}/xhr_streaming"), &[], ""));
    let body = serde_json::to_string(&vec![PING; 3000]).unwrap();
    let sender = sim.connect(0);
    sim.write(sender, request("POST", &format!("{path}/xhr_send"), &[], &body));
    assert_one_turn_delivers(&mut sim, quiet);
    let first = sim.read_with(receiver, |bytes| count(bytes, "pusher:pong"));
    assert!(first < 500, "{first} in one turn");
    assert_eq!(first + count(&sim.read(receiver), "pusher:pong"), 3000);
}

#[test]
fn large_requests_that_end_together_take_turns() {
    let mut sim = Simulation::new(1, "");
    let quiet = sim.pusher(0, "quiet");
    let request = request("POST", "/health", &[], &"x".repeat(1_000_000));
    let (most, last) = request.split_at(request.len() - 1);
    let clients: Vec<_> = (0..20).map(|_| sim.open(0, most)).collect();
    clients.iter().for_each(|&client| sim.write(client, last));
    assert_one_turn_delivers(&mut sim, quiet);
    assert_eq!(clients.iter().filter(|&&client| sim.socket(client).writes > 0).count(), 1);
    assert!(clients.iter().all(|&client| sim.response(client).status == 405));
}

#[test]
fn full_pages_of_history_take_turns() {
    let mut sim = Simulation::new(1, "");
    let quiet = sim.pusher(0, "quiet");
    (0..5).for_each(|_| sim.publish("big", "x".repeat(60_000)));
    sim.short_poll("channel=big&last=5");
    let clients: Vec<_> = (0..200).map(|_| sim.connect(0)).collect();
    clients
        .iter()
        .for_each(|&client| sim.write(client, get("/app/app-key/poll?channel=big&last=5")));
    assert_one_turn_delivers(&mut sim, quiet);
    assert!(clients.iter().filter(|&&client| sim.socket(client).writes > 0).count() < 20);
    assert!(clients.iter().all(|&client| sim.read(client).len() > 300_000));
}

#[test]
fn handshakes_wait_behind_deliveries() {
    let certificate = Certificate::new();
    let mut sim = Simulation::new(1, &certificate.settings);
    let quiet = sim.pusher(0, "quiet");
    let mut peers: Vec<_> =
        (0..50).map(|_| Peer::connect(&mut sim, Some(&certificate.client))).collect();
    peers.iter_mut().for_each(|peer| peer.write(&mut sim, &[]));
    assert_one_turn_delivers(&mut sim, quiet);
    assert_eq!(peers.iter().filter(|peer| sim.socket(peer.client).writes > 0).count(), 1);
    for peer in &mut peers {
        peer.read(&mut sim);
        peer.write(&mut sim, get("/health").as_bytes());
        assert_eq!(count(&peer.read(&mut sim), "200 OK"), 1);
    }
}

#[test]
fn every_client_of_a_crowd_resumes_its_tls_session_also_after_a_reload() {
    let certificate = Certificate::new();
    let mut sim = Simulation::new(1, &certificate.settings);
    let own_sessions = |_| {
        let mut config = (*certificate.client).clone();
        config.resumption = rustls::client::Resumption::in_memory_sessions(32);
        std::sync::Arc::new(config)
    };
    let configs: Vec<_> = (0..300).map(own_sessions).collect();
    for expected in [HandshakeKind::Full, HandshakeKind::Resumed] {
        for config in &configs {
            let mut peer = Peer::open(&mut sim, Some(config), &get("/health"));
            peer.read(&mut sim);
            assert_eq!(peer.tls.unwrap().handshake_kind(), Some(expected));
        }
        sim.reload(&certificate.settings);
    }
}

#[test]
fn a_tls_subscriber_keeps_up_wherever_a_plain_one_does() {
    let certificate = Certificate::new();
    let mut sim = Simulation::new(1, &certificate.settings);
    let request = get("/app/app-key/stream?channel=a");
    let mut peers =
        [None, Some(&certificate.client)].map(|tls| Peer::open(&mut sim, tls, &request));
    let mut received = [0; 2];
    let publisher = sim.connect(0);
    let batch = format!("[{}]", vec![event("a", "x".repeat(60_000)); 17].join(","));
    for peer in &mut peers {
        peer.read(&mut sim);
        sim.socket(peer.client).capacity = 1_000_000;
    }
    for _ in 0..12 {
        sim.write(publisher, publish(&batch));
        for _ in 0..2 {
            sim.step(0);
            for (peer, received) in peers.iter_mut().zip(&mut received) {
                *received += peer.take(&mut sim).len();
            }
        }
    }
    assert_eq!(received[1], received[0]);
    assert!(received[0] > 11 * 17 * 60_000);
}

#[test]
fn a_message_may_have_several_final_blocks() {
    let mut sim = Simulation::new(1, "compression = true");
    let client = sim.open(0, upgrade_with_deflate("/app/app-key"));
    let (start, end) = PING.split_at(9);
    let blocks = [start, end].map(|part| deflate(part.as_bytes(), FlushCompress::Finish));
    sim.write(client, frame(0xc1, &[&blocks[0][..], &blocks[1], &[0]].concat()));
    assert_eq!(count(&sim.read(client), "pusher:pong"), 1);
}

#[test]
fn whatever_is_half_sent_gets_the_request_timeout() {
    let certificate = Certificate::new();
    let proxy = "proxy = { trusted = '10.0.0.1', protocol = true }";
    let mut sim = Simulation::new(1, &format!("{}{proxy}", certificate.settings));
    let mut greeting = Peer::connect(&mut sim, Some(&certificate.client));
    let hello = greeting.seal(&[]);
    sim.write(greeting.client, &hello[..100]);

    let mut requesting = Peer::open(&mut sim, Some(&certificate.client), "");
    let record = requesting.seal(get("/health").as_bytes());
    sim.write(requesting.client, &record[..10]);

    let from_proxy = parkd::internals::Arrival { is_tls: false, peer: "10.0.0.1".parse().ok() };
    let proxied = sim.accept(0, from_proxy);
    sim.write(proxied, "PROXY TCP4");

    let idle = Peer::open(&mut sim, Some(&certificate.client), &get("/health"));
    let clients = [greeting.client, requesting.client, proxied, idle.client];
    sim.advance_seconds(29);
    sim.write(greeting.client, &hello[100..101]);
    assert_eq!(clients.map(|client| sim.is_closed(client)), [false; 4]);
    sim.advance_seconds(2);
    assert_eq!(clients.map(|client| sim.is_closed(client)), [true, true, true, false]);
}

#[test]
fn filtering_history_takes_turns() {
    let mut sim = Simulation::new(1, "");
    let tagged =
        r#"{"channel":"a","event":"e","data":1,"tags":{"t":"xxxxxxxxxxxxxxxxxxxxxxxxxxxxxxxx"}}"#;
    (0..250).for_each(|_| _ = sim.call(0, publish(tagged)).ok());
    let quiet = sim.pusher(0, "quiet");
    let leaves = [r#"{"key":"t","cmp":"ct","val":"y"}"#; 60].join(",");
    let poll = get(&format!(
        r#"/app/app-key/poll?channel=a&last=250&wait=0&filter={{"op":"or","nodes":[{leaves}]}}"#
    ));
    sim.short_poll("channel=a&last=250");
    let pollers: Vec<_> = (0..20).map(|_| sim.connect(0)).collect();
    pollers.iter().for_each(|&poller| sim.write(poller, &poll));
    assert_one_turn_delivers(&mut sim, quiet);
    assert!(pollers.iter().all(|&poller| sim.socket(poller).received.is_empty()));
    for poller in pollers {
        assert_eq!(sim.response(poller).ok()["events"], json!([]));
    }
}

#[test]
fn a_burst_of_new_channels_delays_no_event() {
    let mut sim = Simulation::new(1, "");
    let quiet = sim.pusher(0, "quiet");
    let sockets: Vec<_> = (0..20).map(|_| sim.pusher(0, "first")).collect();
    for (client, socket) in sockets.into_iter().enumerate() {
        let subscribe =
            |n| format!(r#"{{"event":"pusher:subscribe","data":{{"channel":"c{client}-{n}"}}}}"#);
        sim.write(
            socket,
            (0..900).flat_map(|n| frame(0x81, subscribe(n).as_bytes())).collect::<Vec<_>>(),
        );
        sim.step(0);
    }
    assert_one_turn_delivers(&mut sim, quiet);
}

#[test]
fn a_costly_filter_is_applied_over_many_turns() {
    let mut sim = Simulation::new(1, "");
    let leaves = [r#"{"key":"t","cmp":"ct","val":"y"}"#; 60].join(",");
    let filter = format!(r#"{{"op":"or","nodes":[{leaves},{{"events":["last"]}}]}}"#);
    let subscriber = sim.open(0, get(&format!("/app/app-key/stream?channel=a&filter={filter}")));
    sim.read(subscriber);
    let tagged =
        |name| json!({"channel": "a", "event": name, "data": 1, "tags": {"t": "x".repeat(200)}});
    let mut batch = vec![tagged("e"); 999];
    batch.push(tagged("last"));
    let publisher = sim.connect(0);
    sim.write(publisher, publish(&json!(batch).to_string()));
    let mut turns = 0;
    while sim.socket(subscriber).received.is_empty() {
        assert!(sim.step(0));
        turns += 1;
    }
    assert!(turns > 3, "all were filtered in {turns} turns");
    assert_eq!(count(&sim.read(subscriber), r#""event":"last""#), 1);
}

#[test]
fn small_bodies_that_inflate_take_turns() {
    let mut sim = Simulation::new(1, "");
    let quiet = sim.pusher(0, "quiet");
    let body = format!(r#"{{"channels":["a"],"filter":[{}1]}}"#, "{},".repeat(300_000));
    let request = gzipped("/app/app-key/poll", &body);
    let clients: Vec<_> = (0..10).map(|_| sim.connect(0)).collect();
    clients.iter().for_each(|&client| sim.write(client, &request));
    assert_one_turn_delivers(&mut sim, quiet);
    assert_eq!(clients.iter().filter(|&&client| sim.socket(client).writes > 0).count(), 1);
    assert!(clients.iter().all(|&client| sim.response(client).status == 400));
}

#[test]
fn a_large_batch_reaches_its_owners_in_parts_and_whole_even_if_its_client_leaves() {
    let names: Vec<_> = (0..100).map(|n| format!("c{n}")).collect();
    let batch = (0..100).map(|n| json!({"channels": names, "event": "e", "data": n}));
    let request = publish(&batch.collect::<serde_json::Value>().to_string());
    for leaves in [false, true] {
        let mut sim = Simulation::new(1, "");
        let [quiet, last] = ["quiet", "c99"].map(|channel| sim.pusher(0, channel));
        let publisher = sim.connect(0);
        sim.write(publisher, &request);
        sim.step(0);
        assert_one_turn_delivers(&mut sim, quiet);
        assert!((1..50).contains(&count(&sim.socket(last).received, "c99")));
        if leaves {
            sim.reset(publisher);
        } else {
            assert_eq!(sim.response(publisher).ok()["count"], 100);
        }
        let stored = data_of(&sim.short_poll("channel=c99&last=250"));
        assert_eq!(stored, (0..100).collect::<Vec<_>>());
    }
}
