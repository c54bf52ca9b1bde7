use serde_json::json;

use crate::support::gzip::gzipped;
use crate::support::http::{data_of, event, get, publish, text};
use crate::support::simulation::{Simulation, records};

#[test]
fn a_slow_consumer_is_closed_with_a_reason_and_can_resume() {
    let mut sim = Simulation::new(2, "limits.backlog = '50kB'");
    let [slow, fast] = [0, 1].map(|shard| sim.open(shard, get("/app/app-key/stream?channel=a")));
    sim.socket(slow).capacity = 777;
    (0..100).for_each(|n| sim.publish("a", json!([n, "x".repeat(1000)])));
    assert_eq!(records(&sim.read_text(fast)).len(), 101);

    let received = records(&sim.read_text(slow));
    let [_ready, events @ .., farewell] = &received[..] else { panic!() };
    assert!(text(&farewell["reason"]).contains("slow consumer") && sim.is_closed(slow));
    let rest = data_of(&sim.short_poll(&format!("channel=a&cursor={}", text(&farewell["cursor"]))));
    let all = events.iter().map(|event| &event["data"]).chain(&rest);
    assert!(!rest.is_empty() && all.map(|data| data[0].as_u64().unwrap()).eq(0..100));
}

#[test]
fn events_that_arrive_together_take_one_write_even_without_history() {
    let mut sim = Simulation::new(1, "history.events = 0");
    let subscribers: Vec<_> = (0..1000).map(|_| sim.pusher(0, "a")).collect();
    let writes = sim.socket(subscribers[0]).writes;
    sim.open(0, (0..50).map(|n| publish(&event("a", n))).collect::<String>());
    for subscriber in subscribers {
        assert_eq!(sim.socket(subscriber).writes, writes + 1);
        assert_eq!(sim.read_text(subscriber).matches(r#""event":"e""#).count(), 50);
    }
}

#[test]
fn a_quiet_channel_does_not_wait_for_a_broadcast() {
    let mut sim = Simulation::new(1, "");
    let crowd: Vec<_> = (0..2000).map(|_| sim.pusher(0, "crowd")).collect();
    let loner = sim.pusher(0, "quiet");
    let publisher = sim.connect(0);
    sim.write(publisher, publish(&event("crowd", 1)));
    sim.step(0);
    sim.write(publisher, publish(&event("quiet", 1)));
    sim.step(0);
    assert!(!sim.socket(loner).received.is_empty());
    assert!(crowd.iter().filter(|&&client| !sim.socket(client).received.is_empty()).count() < 300);
}

#[test]
fn a_full_ring_holds_the_publisher_back_and_drops_nothing() {
    let mut sim = Simulation::new(2, "ring_capacity = 2");
    let query: String = (0..20).map(|n| format!("channel=c{n}&")).collect();
    let subscriber = sim.open(1, get(&format!("/app/app-key/stream?{query}")));
    // Finds a channel that shard 0 owns, by its answering alone.
    let publisher = sim.connect(0);
    let channel = (0..20).map(|n| format!("c{n}")).find(|channel| {
        sim.write(publisher, publish(&event(channel, 0)));
        while sim.step(0) {}
        let is_local = !sim.socket(publisher).received.is_empty();
        sim.read(publisher);
        is_local
    });
    sim.read(subscriber);

    sim.write(publisher, publish(&event(&channel.unwrap(), 1)).repeat(10));
    while sim.step(0) {}
    let acknowledged =
        String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(acknowledged, 2);
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 10);
    assert_eq!(records(&sim.read_text(subscriber)).len(), 10);
}

#[test]
fn publishers_wait_while_a_shard_cannot_keep_up() {
    let mut sim = Simulation::new(1, "");
    let subscribers: Vec<_> = (0..300).map(|_| sim.pusher(0, "a")).collect();
    let publisher = sim.connect(0);
    sim.write(publisher, publish(&event("a", "x".repeat(60_000))).repeat(12));
    sim.step(0);
    let acknowledged =
        String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(acknowledged, 8);
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 12);
    assert!(sim.read(subscribers[299]).len() > 12 * 60_000);
}

#[test]
fn past_the_limit_for_all_the_largest_backlogs_are_cut() {
    let mut sim = Simulation::new(1, "limits.buffers = '100KiB'");
    let [loud, quiet] = ["loud", "quiet"].map(|channel| sim.pusher(0, channel));
    [loud, quiet].into_iter().for_each(|client| sim.socket(client).capacity = 0);
    (0..9).for_each(|_| sim.publish("loud", "x".repeat(10_000)));
    sim.publish("quiet", "x".repeat(10_000));
    assert!(!sim.is_closed(loud));
    sim.publish("quiet", "x".repeat(10_000));
    assert!(sim.is_closed(loud) && !sim.is_closed(quiet));
}

/// Sends 10 requests at once for a channel of another shard. Returns how many are answered after one
/// message there and back.
fn answers_of_one_round_trip(request_for: impl Fn(&str) -> Vec<u8>) -> usize {
    let mut sim = Simulation::new(2, "");
    let publisher = sim.connect(0);
    let channel = (0..20).map(|n| format!("c{n}")).find(|channel| {
        sim.write(publisher, publish(&event(channel, 0)));
        while sim.step(0) {}
        let is_remote = sim.socket(publisher).received.is_empty();
        sim.read(publisher);
        is_remote
    });

    sim.write(publisher, request_for(&channel.unwrap()).repeat(10));
    for shard in [0, 1, 0] {
        while sim.step(shard) {}
    }
    let early = String::from_utf8_lossy(&sim.socket(publisher).received).matches("200 OK").count();
    assert_eq!(sim.read_text(publisher).matches("200 OK").count(), 10);
    early
}

#[test]
fn pipelined_publishes_do_not_wait_for_each_answer() {
    assert_eq!(answers_of_one_round_trip(|channel| publish(&event(channel, 1)).into_bytes()), 10);
}

#[test]
fn a_pipeline_ends_after_a_body_that_inflates_to_much() {
    let padded = |channel: &str| event(channel, 1) + &" ".repeat(200_000);
    let early = answers_of_one_round_trip(|it| gzipped("/apps/app-id/events", &padded(it)));
    assert!(early <= 2, "{early} bodies were inflated together");
}
