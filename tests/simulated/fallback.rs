use std::time::Duration;

use serde_json::{Value, json};

use crate::support::http::{Response, read_chunk, request};
use crate::support::simulation::Simulation;

fn post(action: &str, serial: u32, body: &str) -> String {
    request(
        "POST",
        &format!("/pusher/app/app-key/7/abcdefgh/{action}?protocol=7&n={serial}"),
        &[],
        body,
    )
}

fn send(sim: &mut Simulation, serial: u32, event: &str, channel: &str) -> u16 {
    let message = json!({"event": event, "data": {"channel": channel}}).to_string();
    sim.call(serial as usize % 4, post("xhr_send", serial, &json!([message]).to_string())).status
}

fn messages(body: &str) -> Vec<Value> {
    let frames = body.lines().filter_map(|line| line.strip_prefix('a'));
    let texts = frames.flat_map(|frame| serde_json::from_str::<Vec<String>>(frame).unwrap());
    texts.map(|text| serde_json::from_str(&text).unwrap()).collect()
}

fn streamed(mut bytes: &[u8]) -> String {
    Response::read_head(&mut bytes);
    std::iter::from_fn(|| if bytes.is_empty() { None } else { read_chunk(&mut bytes) }).collect()
}

#[test]
fn sends_that_overtake_each_other_take_effect_in_order() {
    let mut sim = Simulation::new(4, "");
    assert!(
        sim.call(0, post("xhr", 1, ""))
            .body
            .starts_with("o\na[\"{\\\"event\\\":\\\"pusher:connection_established")
    );
    send(&mut sim, 3, "pusher:unsubscribe", "a");
    send(&mut sim, 2, "pusher:subscribe", "a");
    send(&mut sim, 9, "pusher:subscribe", "b");
    sim.advance(Duration::from_millis(210));
    sim.publish("a", "unwanted");
    sim.publish("b", "wanted");
    let received = messages(&sim.call(1, post("xhr", 10, "")).body);
    assert_eq!(
        received.iter().map(|message| &message["data"]).collect::<Vec<_>>(),
        ["{}", "{}", "wanted"]
    );
}

#[test]
fn a_stream_stops_where_the_client_will_drop_it() {
    let mut sim = Simulation::new(4, "");
    let mut stream = sim.open(1, post("xhr_streaming", 1, ""));
    send(&mut sim, 2, "pusher:subscribe", "a");
    let payloads: Vec<_> = (0..700).map(|n| format!("{n} é😀{}", "x".repeat(1000))).collect();
    payloads.iter().for_each(|payload| sim.publish("a", &**payload));
    let mut received = Vec::new();
    for serial in 3..6 {
        let body = streamed(&sim.read(stream));
        let before_last_frame = body.trim_end().rfind('\n').unwrap() + 1;
        assert!(
            body.is_ascii()
                && before_last_frame <= 262_144
                && (body.len() > 262_144) == (serial < 5)
        );
        received.extend(
            messages(&body)
                .into_iter()
                .filter(|message| message["event"] == "e")
                .map(|m| m["data"].clone()),
        );
        let next = sim.open(serial as usize % 4, post("xhr_streaming", serial, ""));
        sim.reset(std::mem::replace(&mut stream, next));
    }
    assert_eq!(received, payloads);
}

#[test]
fn a_tunnel_is_kept_alive_and_ends_soon_after_its_client() {
    let mut sim = Simulation::new(4, "");
    sim.call(0, post("xhr", 1, ""));
    for serial in 2..30 {
        let poll = sim.open(serial as usize % 4, post("xhr", serial, ""));
        sim.advance_seconds(16);
        assert_eq!(sim.response(poll).body, "h\n");
        sim.reset(poll);
    }
    let poll = sim.open(2, post("xhr", 30, ""));
    assert_eq!(sim.call(3, post("xhr_send", 31, "[]")).status, 204);
    assert_eq!(sim.response(poll).body, "a[]\n");
    sim.write(poll, post("xhr", 32, ""));
    sim.hang_up(poll);
    sim.advance_seconds(6);
    assert_eq!(send(&mut sim, 33, "pusher:ping", ""), 404);
    assert_eq!(sim.connection_count(), 0);
}

#[test]
fn a_client_that_does_not_collect_is_closed_with_a_reason() {
    let mut sim = Simulation::new(4, "limits.backlog = '10KiB'");
    sim.call(0, post("xhr", 1, ""));
    send(&mut sim, 2, "pusher:subscribe", "a");
    (0..20).for_each(|_| sim.publish("a", "x".repeat(1000)));
    assert!(sim.call(1, post("xhr", 3, "")).body.lines().last().unwrap().starts_with("c[4100,"));
    assert_eq!(sim.connection_count(), 0);
}

#[test]
fn a_busy_stream_is_asked_for_signs_of_life() {
    let mut sim = Simulation::new(4, "");
    let stream = sim.open(1, post("xhr_streaming", 1, ""));
    send(&mut sim, 2, "pusher:subscribe", "a");
    let mut serial = 2;
    for _ in 0..100 {
        sim.advance_seconds(5);
        sim.publish("a", "tick");
        let text = sim.read_text(stream);
        assert!(text.contains("tick"));
        if text.contains("\nh\n") {
            serial += 1;
            sim.call(2, post("xhr_send", serial, "[]"));
        }
    }
}
