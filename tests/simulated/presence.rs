use serde_json::json;

use crate::support::credentials::{member_token, signed_at, socket_auth};
use crate::support::http::{get, text, upgrade};
use crate::support::process::app;
use crate::support::simulation::{Simulation, frame, records};

fn as_member(transport: &str, user: &str, rest: &str) -> String {
    get(&format!(
        "/app/app-key/{transport}?channel=presence-a&auth_token={}&{rest}",
        member_token(user)
    ))
}

#[test]
fn a_poller_stays_a_member_between_polls_on_any_shard() {
    let mut sim = Simulation::new(4, "");
    let watcher = sim.open(0, as_member("stream", "w", ""));
    sim.read(watcher);
    let mut cursor = String::new();
    for round in 0..12 {
        let page = sim
            .call(round / 2 % 4, as_member("poll", "p", &format!("wait=0&cursor={cursor}")))
            .ok();
        cursor = text(&page["cursor"]).to_owned();
        sim.advance_seconds(4);
    }
    let changes = |sim: &mut Simulation| {
        let events =
            records(&sim.read_text(watcher)).into_iter().map(|record| record["event"].clone());
        events.filter(|event| event != "parkd:heartbeat").collect::<Vec<_>>()
    };
    assert_eq!(changes(&mut sim), ["parkd:member_added"]);
    sim.advance_seconds(2);
    assert_eq!(changes(&mut sim), ["parkd:member_removed"]);
    sim.reset(watcher);
    sim.advance_seconds(301);
    assert_eq!(sim.channel_count(), 0);
}

#[test]
fn a_gap_brings_a_fresh_member_list() {
    let mut sim = Simulation::new(4, "history.events = 1");
    let cursor = sim.call(1, as_member("poll", "p", "")).ok()["cursor"].clone();
    sim.open(0, as_member("stream", "s", ""));
    sim.publish("presence-a", 1);
    let page = sim.call(2, as_member("poll", "p", &format!("cursor={}", text(&cursor)))).ok();
    assert_eq!(
        (&page["gaps"], &page["members"]["presence-a"][1]["id"]),
        (&json!(["presence-a"]), &json!("s"))
    );
}

#[test]
fn large_subscription_counts_are_paced() {
    let mut sim = Simulation::new(4, &app("subscription_count = true"));
    let first = sim.pusher(0, "a");
    (1..150).for_each(|n| _ = sim.pusher(n % 4, "a"));
    assert_eq!(sim.read_text(first).matches("pusher_internal:subscription_count").count(), 99);
    sim.advance_seconds(5);
    assert!(sim.read_text(first).ends_with(r#"{\"subscription_count\":150}"}"#));
}

#[test]
fn a_cached_event_outlives_history_until_its_own_time_is_up() {
    let mut sim = Simulation::new(4, &app("cache_ttl = '1h'"));
    sim.publish("cache-a", "kept");
    for (seconds, expected) in [(3590, json!({"data": "kept", "ttl": 10})), (11, json!(null))] {
        sim.advance_seconds(seconds);
        let request = signed_at(
            sim.now.unix_seconds(),
            "GET",
            "/apps/app-id/channels/cache-a?info=cache",
            "",
        );
        assert_eq!(sim.call(0, request).ok()["cache"], expected);
    }
    assert_eq!(sim.channel_count(), 0);
}

#[test]
fn a_connection_that_shows_no_signature_is_closed_if_the_app_says_so() {
    let mut sim = Simulation::new(1, &app("authorize_within = '30s'"));
    let idle = sim.open(0, upgrade("/app/app-key"));
    let public = sim.pusher(0, "a");
    sim.advance_seconds(29);
    assert!(!sim.is_closed(idle));
    sim.advance_seconds(2);
    assert!([idle, public].iter().all(|&client| sim.read_text(client).contains("4009")));
}

#[test]
fn clients_from_before_and_after_a_change_of_protocol_keep_their_own_event_names() {
    let mut sim = Simulation::new(1, &app(""));
    let join = |sim: &mut Simulation, user: &str| {
        let client = sim.open(0, upgrade("/app/app-key"));
        let greeting = sim.read_text(client);
        let socket_id =
            greeting.split(r#"socket_id\":\""#).nth(1).unwrap().split('\\').next().unwrap();
        let member = json!({"user_id": user}).to_string();
        let auth = socket_auth(&format!("{socket_id}:presence-a:{member}"));
        let data = json!({"channel": "presence-a", "auth": auth, "channel_data": member});
        sim.write(
            client,
            frame(0x81, json!({"event": "pusher:subscribe", "data": data}).to_string().as_bytes()),
        );
        sim.run();
        client
    };
    let old = join(&mut sim, "old");
    sim.reload(&app("protocol = 'relay'"));
    let new = join(&mut sim, "new");
    sim.read(old);
    sim.read(new);
    join(&mut sim, "third");
    assert!(sim.read_text(old).contains("pusher_internal:member_added"));
    assert!(sim.read_text(new).contains("relay:member_added"));
}

#[test]
fn a_member_that_comes_and_goes_without_end_costs_the_room_little() {
    let token = member_token("restless");
    for is_pusher in [false, true] {
        let mut sim = Simulation::new(2, "");
        let watcher = sim.open(0, as_member("stream", "w", ""));
        sim.publish("presence-a", "kept");
        let path = if is_pusher { "/app/app-key" } else { "/app/app-key/ws" };
        let restless = sim.open(1, upgrade(path));
        let greeting = sim.read_text(restless);
        let messages = match greeting.split(r#"\""#).nth(3) {
            Some(socket) => {
                let data = r#"{"user_id":"restless"}"#;
                let auth = socket_auth(&format!("{socket}:presence-a:{data}"));
                let data = json!({"channel": "presence-a", "auth": auth, "channel_data": data});
                ["pusher:subscribe", "pusher:unsubscribe"]
                    .map(|event| json!({"event": event, "data": data}))
            }
            None => ["subscribe", "unsubscribe"].map(
                |command| json!({"command": command, "channel": "presence-a", "auth_token": token}),
            ),
        };
        let round = messages.map(|message| frame(0x81, message.to_string().as_bytes())).concat();
        sim.write(restless, round.repeat(3000));
        assert!(sim.read_text(restless).contains("too often"));
        sim.advance_seconds(31);

        let seen = sim.read_text(watcher);
        let changes = ["member_added", "member_removed"].map(|name| seen.matches(name).count());
        assert_eq!(changes, [11, 11]);
        let history = sim.call(0, as_member("poll", "w", "wait=0&last=1")).ok();
        assert_eq!(history["events"][0]["data"], "kept");
    }
}

#[test]
fn a_member_that_reconnects_without_end_costs_the_room_as_little_on_many_shards() {
    let mut sim = Simulation::new(16, "");
    let watcher = sim.open(0, as_member("stream", "w", ""));
    for round in 0..300 {
        let restless = sim.open(round % 16, as_member("stream", "restless", ""));
        sim.reset(restless);
        sim.run();
    }
    sim.advance_seconds(31);
    assert_eq!(sim.read_text(watcher).matches("member_removed").count(), 11);
}
