//! What earlier releases left in Redis and NATS. Each fixture is a snapshot, and a cursor after the first of
//! two events on `a`.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::support::http::data_of;
use crate::support::nats::{JETSTREAM, Nats, copy_folder};
use crate::support::process::Parkd;
use crate::support::redis::{Redis, node};

const CONFIG: &str = "history.ttl = '36500d'";

/// Returns the fixture's folder, and the query that resumes from its cursor.
fn find(fixture: &str) -> (PathBuf, String) {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(fixture);
    let cursor = std::fs::read_to_string(folder.join("cursor")).unwrap();
    (folder, format!("channel=a&cursor={}", cursor.trim()))
}

fn open(fixture: &str) -> (Redis, String) {
    let (folder, query) = find(fixture);
    (Redis::restored(&folder.join("dump.rdb")), query)
}

/// Returns the gaps of the stored cursor.
fn read_everything(parkd: &Parkd, query: &str) -> Value {
    let page = parkd.short_poll(query);
    assert_eq!(data_of(&page), [2]);
    assert_eq!(data_of(&parkd.short_poll("channel=a&last=9")), [1, 2]);
    assert_eq!(parkd.pusher().subscribe("cache-a").next()["data"], "kept");
    let changed = parkd.api("POST", "/users/7/props", r#"[{"op":"add","key":"logins","value":1}]"#);
    assert_eq!(changed.status, 200);
    assert_eq!(
        parkd.api("GET", "/users/7/props", "").ok()["props"],
        json!({"$name": "Zoë", "logins": 4})
    );
    page["gaps"].clone()
}

#[test]
fn a_snapshot_of_any_format_opens_whole_with_a_gap() {
    for fixture in ["redis-1", "redis-2"] {
        let (redis, query) = open(fixture);
        assert_eq!(read_everything(&node(&redis.url(), CONFIG), &query), json!(["a"]));
    }
}

/// Format 1 marks a log with the run of the server, which a rolling upgrade leaves running.
#[test]
fn a_rolling_upgrade_from_format_1_has_no_gap_and_shares_idempotency_keys() {
    let (redis, query) = open("redis-1");
    let run = redis.cli("INFO server").split("run_id:").nth(1).unwrap()[..16].to_owned();
    redis.cli(&format!("HSET parkd:1:{{app-id/a}}:log server {run}"));

    redis.cli("EVAL return(redis.call('HSET',KEYS[1],ARGV[1],'9000000000000000\\32{}')) 1 parkd:1:nodes 0123456789abcdef");
    let parkd = node(&redis.url(), CONFIG);
    assert_eq!(read_everything(&parkd, &query), json!([]));

    let keyed = r#"{"channel":"a","event":"e","data":3,"idempotency_key":"once"}"#;
    let first = parkd.api("POST", "/events", keyed).ok();
    let key_for_old_nodes = redis.cli("KEYS parkd:1:*:key:*");
    assert_eq!(json!(redis.cli(&format!("GET {key_for_old_nodes}"))), first["id"]);
    // This leaves what an old node would have written.
    assert_eq!(redis.cli(&format!("DEL {}", redis.cli("KEYS parkd:2:*:keys"))), "1");
    assert_eq!(parkd.api("POST", "/events", keyed).ok(), first);
}

#[test]
fn a_stream_of_format_1_opens_whole_with_a_gap() {
    let (folder, query) = find("nats-1");
    let mut server = Nats::start(JETSTREAM);
    server.stop();
    copy_folder(&folder.join("store"), &server.store());
    server.restart();
    assert_eq!(read_everything(&node(&server.url(), CONFIG), &query), json!(["a"]));
}
