use serde_json::json;

use crate::support::http::{data_of, get, publish, text};
use crate::support::simulation::Simulation;

#[test]
fn expiry_is_a_gap_also_after_the_channel_is_forgotten() {
    let mut sim = Simulation::new(4, "");
    let before = sim.cursor("channel=a&channel=quiet");
    sim.publish("a", 1);
    let after = sim.cursor("channel=a&channel=quiet");
    sim.advance_seconds(299);
    let poll = |sim: &mut Simulation, cursor: &str| {
        let page = sim.short_poll(&format!("channel=a&channel=quiet&cursor={cursor}"));
        (data_of(&page).len(), page["gaps"].clone())
    };
    assert_eq!(poll(&mut sim, &before), (1, json!([])));
    sim.advance_seconds(2);
    assert_eq!(poll(&mut sim, &before), (0, json!(["a"])));

    sim.advance_seconds(10);
    assert_eq!(sim.channel_count(), 0);
    assert_eq!(poll(&mut sim, &before), (0, json!(["a"])));
    assert_eq!(poll(&mut sim, &after), (0, json!([])));
}

#[test]
fn unused_channels_cost_nothing() {
    let mut sim = Simulation::new(4, "history.events = 0");
    for n in 0..100 {
        sim.publish(&format!("published-{n}"), 1);
        let client = sim.open(n % 4, get(&format!("/app/app-key/sse?channel=followed-{n}")));
        sim.hang_up(client);
    }
    sim.advance_seconds(4);
    assert_eq!((sim.channel_count(), sim.connection_count()), (0, 0));
    sim.advance_seconds(200);
    assert!(sim.engines.iter().all(|engine| engine.next_deadline().0 == u64::MAX));
}

#[test]
fn the_memory_limit_drops_the_oldest_events_of_the_whole_process() {
    let mut sim = Simulation::new(4, "history.memory = '1MB'");
    let cursor = sim.cursor("channel=c0");
    for n in 0..200 {
        sim.publish(&format!("c{n}"), "x".repeat(10_000));
    }
    let is_held: Vec<bool> = (0..200)
        .map(|n| data_of(&sim.short_poll(&format!("channel=c{n}&last=1"))).len() == 1)
        .collect();
    assert!(is_held.is_sorted());
    assert!((90..100).contains(&is_held.iter().filter(|held| **held).count()));
    assert_eq!(sim.short_poll(&format!("channel=c0&cursor={cursor}"))["gaps"], json!(["c0"]));
}

#[test]
fn one_channel_may_use_all_the_memory() {
    let mut sim = Simulation::new(4, "history.memory = '200kB'");
    (0..50).for_each(|_| sim.publish("a", "x".repeat(10_000)));
    assert_eq!(data_of(&sim.short_poll("channel=a&last=99")).len(), 19);
}

#[test]
fn idempotency_keys_last_five_minutes_and_are_limited() {
    let mut sim = Simulation::new(1, "limits.idempotency_keys = 2");
    let send = |sim: &mut Simulation, key: &str| {
        let body = json!({"channel": "a", "event": "e", "data": 1, "idempotency_key": key});
        sim.call(0, publish(&body.to_string()))
    };
    let first = send(&mut sim, "x").ok();
    send(&mut sim, "y").ok();
    send(&mut sim, "z").assert_error(503, "idempotency keys");
    sim.advance_seconds(299);
    assert_eq!(send(&mut sim, "x").ok(), first);
    sim.advance_seconds(2);
    assert_ne!(send(&mut sim, "x").ok(), first);
}

#[test]
fn a_clock_that_steps_back_loses_nothing() {
    let mut sim = Simulation::new(4, "");
    sim.advance_seconds(100);
    let page = sim.short_poll("channel=a");
    sim.now.unix_micros -= 50_000_000;
    sim.publish("a", 1);
    let page = sim.short_poll(&format!("channel=a&cursor={}", text(&page["cursor"])));
    assert_eq!((data_of(&page), &page["gaps"]), (vec![json!(1)], &json!([])));
}
