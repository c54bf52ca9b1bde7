use std::time::Duration;

use serde_json::json;

use crate::support::credentials::jwt;
use crate::support::http::{get, request, text};
use crate::support::simulation::{START_SECONDS, Simulation, frame, records};

#[test]
fn a_poll_waits_as_long_as_it_asked_and_no_timeout_cuts_it() {
    let mut sim = Simulation::new(4, "[timeouts]\nidle = 1\nrequest = 1");
    for (query, header, seconds) in [
        ("", "X: y", 25),
        ("wait=15s", "Prefer: wait=3", 15),
        ("wait=999", "X: y", 110),
        ("", "Prefer: wait=60", 60),
        ("", "Prefer: wait=never", 25),
    ] {
        let target = format!("/app/app-key/poll?channel=a&{query}");
        let client = sim.open(1, request("GET", &target, &[header], ""));
        sim.advance(Duration::from_millis(seconds * 1000 - 1));
        assert_eq!(sim.read_text(client), "");
        sim.advance(Duration::from_millis(10));
        let page = sim.response(client).ok();
        assert_eq!((&page["events"], &page["gaps"]), (&json!([]), &json!([])));
    }
}

#[test]
fn a_silent_stream_gets_heartbeats_whose_cursors_resume() {
    let mut sim = Simulation::new(4, "");
    let client = sim.open(2, get("/app/app-key/stream?channel=a"));
    sim.advance_seconds(10);
    sim.publish("a", 1);
    sim.advance_seconds(14);
    let names = |records: &[serde_json::Value]| {
        records.iter().map(|r| r["event"].clone()).collect::<Vec<_>>()
    };
    assert_eq!(names(&records(&sim.read_text(client))), ["parkd:ready", "e"]);

    sim.advance_seconds(3600);
    let heartbeats = records(&sim.read_text(client));
    assert_eq!(names(&heartbeats), ["parkd:heartbeat"; 240]);
    sim.publish("a", 2);
    let page = sim.short_poll(&format!("channel=a&cursor={}", text(&heartbeats[239]["cursor"])));
    assert_eq!((&page["events"][0]["data"], &page["gaps"]), (&json!(2), &json!([])));
}

#[test]
fn a_stream_ends_with_its_token() {
    let mut sim = Simulation::new(1, "");
    let token = jwt("HS256", "app-secret", json!({"exp": START_SECONDS + 10, "channels": ["*"]}));
    let client =
        sim.open(0, get(&format!("/app/app-key/stream?channel=private-a&auth_token={token}")));
    sim.advance_seconds(9);
    assert!(!sim.is_closed(client));
    sim.advance_seconds(2);
    assert_eq!(records(&sim.read_text(client))[1]["reason"], "the token has expired");
    assert!(sim.is_closed(client));
}

#[test]
fn slow_requests_and_idle_connections_are_closed() {
    let mut sim = Simulation::new(1, "");
    let slow = sim.open(0, "GET /health HT");
    let idle = sim.open(0, get("/health"));
    for _ in 0..31 {
        assert!(!sim.is_closed(slow));
        sim.write(slow, "T");
        sim.advance(Duration::from_millis(990));
    }
    sim.response(slow).assert_error(408, "in time");
    sim.advance_seconds(89);
    assert!(!sim.is_closed(idle));
    sim.advance_seconds(1);
    assert_eq!(sim.connection_count(), 0);
}

#[test]
fn a_pusher_client_is_pinged_and_closed_if_it_stays_silent() {
    let mut sim = Simulation::new(1, "");
    let alive = sim.pusher(0, "a");
    let dead = sim.pusher(0, "a");
    sim.advance_seconds(121);
    assert_eq!(sim.read(alive), [0x89, 0]);
    sim.write(alive, frame(0x8a, b""));
    sim.advance_seconds(30);
    assert!(sim.read_text(dead).contains("4201"));
    assert!(sim.is_closed(dead) && !sim.is_closed(alive));
}

#[test]
fn a_slow_body_is_cut_too() {
    let mut sim = Simulation::new(1, "");
    let client = sim.open(0, "POST /apps/app-id/events HTTP/1.1\r\nContent-Length: 99\r\n\r\n");
    for _ in 0..4 {
        assert!(!sim.is_closed(client));
        sim.write(client, " ");
        sim.advance_seconds(8);
    }
    sim.response(client).assert_error(408, "in time");
}

#[test]
fn a_drain_is_spread_over_its_period() {
    let mut sim = Simulation::new(1, "");
    (0..100).for_each(|_| _ = sim.pusher(0, "a"));
    sim.engines[0].drain(Duration::from_secs(5));
    for gone in [21, 41, 61, 81, 100] {
        sim.advance_seconds(1);
        assert_eq!((0..100).filter(|&client| sim.is_closed(client)).count(), gone);
    }
}

#[test]
fn events_that_a_filter_hides_do_not_put_off_the_heartbeat() {
    let mut sim = Simulation::new(1, "");
    let stream = sim.open(0, get(r#"/app/app-key/stream?channel=a&filter={"key":"k","cmp":"ex"}"#));
    for _ in 0..4 {
        sim.publish("a", 1);
        sim.advance_seconds(4);
    }
    assert!(sim.read_text(stream).contains("parkd:heartbeat"));
}
