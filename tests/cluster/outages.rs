use std::process::Command;

use rustix::process::Signal;
use serde_json::json;

use crate::support::client::inner;
use crate::support::endpoint::Endpoint;
use crate::support::http::{event, publish, text};
use crate::support::process::{Parkd, app, command, eventually};
use crate::support::redis::{Redis, free_port, node};

#[test]
fn a_dead_nodes_members_leave_once_and_a_paused_nodes_come_back() {
    lose_two_nodes(&Redis::start("").url());
}

pub fn lose_two_nodes(url: &str) {
    let endpoint = Endpoint::start(0);
    let config = app("") + &endpoint.config("events = ['member_removed']");
    let [killed, paused, survivor, _another] = [(); 4].map(|()| node(url, &config));
    let mut clients = [&killed, &paused, &survivor].map(Parkd::pusher);
    clients
        .iter_mut()
        .zip(["killed", "paused", "watcher"])
        .for_each(|(client, user)| _ = client.join("presence-a", user));
    killed.signal(Signal::KILL);
    paused.signal(Signal::STOP);

    let mut removed = [(); 2].map(|()| text(&inner(&clients[2].next())["user_id"]).to_owned());
    let mut hooked = [(); 2].map(|()| text(&endpoint.next()["user_id"]).to_owned());
    removed.sort();
    hooked.sort();
    assert_eq!([removed, hooked], [["killed", "paused"]; 2]);
    paused.signal(Signal::CONT);
    let back = clients[2].next();
    assert_eq!(
        (&back["event"], &inner(&back)["user_id"]),
        (&json!("pusher_internal:member_added"), &json!("paused"))
    );
    clients[2].assert_quiet();
    assert!(endpoint.requests.try_recv().is_err());
}

#[test]
fn while_redis_is_away_connections_stay_and_publishes_are_refused() {
    let mut redis = Redis::start("");
    let parkd = node(&redis.url(), "");
    let mut stream = parkd.subscribe("sse", "channel=a");
    let mut member = parkd.pusher();
    member.join("presence-a", 1);
    let assert_away = || {
        let refusal = parkd.call(publish(&event("b", 0)));
        refusal.assert_error(503, "Redis");
        assert_eq!(refusal.header("retry-after"), Some("1"));
        eventually(|| parkd.get("/ready").status == 503);
        parkd.get("/health").ok();
    };

    // The link stays open, and nothing is lost.
    redis.signal(Signal::STOP);
    assert_away();
    redis.signal(Signal::CONT);
    parkd.await_ready();
    parkd.publish("a", 1);
    assert_eq!(stream.next()["data"], 1);
    member.assert_quiet();
    assert_eq!(parkd.api("GET", "/channels/presence-a", "").ok()["user_count"], 1);

    let cursor = parkd.cursor("channel=a");
    redis.kill();
    assert_away();
    parkd.get("/app/app-key/poll?channel=cold&wait=0").assert_error(503, "not available");
    redis.restart();
    parkd.await_ready();
    parkd.publish("a", 2);
    assert_eq!(
        [stream.next()["event"].clone(), stream.next()["data"].clone()],
        [json!("parkd:gap"), json!(2)]
    );
    assert_eq!(parkd.short_poll(&format!("channel=a&cursor={cursor}"))["gaps"], json!(["a"]));
    assert_eq!(member.socket.close_reason().0, 4200);
}

#[test]
fn an_evicted_log_is_a_gap() {
    let redis = Redis::start("");
    let parkd = node(&redis.url(), "");
    let mut stream = parkd.subscribe("sse", "channel=a");
    let cursor = parkd.cursor("channel=a");
    assert_eq!(redis.cli("DEL parkd:1:{app-id/a}:log"), "1");
    parkd.publish("a", 1);
    assert_eq!(
        [stream.next()["event"].clone(), stream.next()["data"].clone()],
        [json!("parkd:gap"), json!(1)]
    );
    assert_eq!(
        node(&redis.url(), "").short_poll(&format!("channel=a&cursor={cursor}"))["gaps"],
        json!(["a"])
    );
}

#[test]
fn a_node_that_is_behind_does_not_replay_an_old_log_to_a_newer_cursor() {
    let mut redis = Redis::start("");
    let [behind, ahead] = [(); 2].map(|()| node(&redis.url(), ""));
    let news = |channel: &str, cursor: &str| {
        let page = behind.short_poll(&format!("channel={channel}&cursor={cursor}"));
        json!([page["events"], page["gaps"]])
    };
    let _streams = ["a", "b"].map(|channel| {
        let mut stream = behind.subscribe("sse", &format!("channel={channel}"));
        behind.publish(channel, "old");
        stream.next();
        stream
    });

    // No event follows the eviction to tell of it.
    assert_eq!(redis.cli("DEL parkd:1:{app-id/a}:log"), "1");
    assert_eq!(news("a", &ahead.cursor("channel=a")), json!([[], []]));

    behind.signal(Signal::STOP);
    redis.restart();
    eventually(|| ahead.call(publish(&event("b", "new"))).status == 200);
    let cursor = ahead.cursor("channel=b");
    behind.signal(Signal::CONT);
    assert_eq!(news("b", &cursor), json!([[], []]));
}

#[test]
fn a_cursor_from_a_server_whose_clock_was_ahead_hides_nothing() {
    let redis = Redis::start("");
    let key = "parkd:1:{app-id/a}:log";
    let parkd = node(&redis.url(), "");
    parkd.publish("a", 0);
    let in_2096 = "struct.pack('<dddddddd',4e15,4e15,4e15,1,1,0,250,3e8)";
    redis.cli(&format!("EVAL return(redis.call('HSET',KEYS[1],'state',{in_2096})) 1 {key}"));
    parkd.publish("a", 1);
    let before = parkd.short_poll("channel=a&last=1");
    assert_eq!(before["events"][0]["id"], "4000000000000001");

    redis.cli(&format!("DEL {key}"));
    parkd.publish("a", 2);
    let after =
        node(&redis.url(), "").short_poll(&format!("channel=a&cursor={}", text(&before["cursor"])));
    assert_eq!(json!([after["gaps"], after["events"][0]["data"]]), json!([["a"], 2]));
}

#[test]
fn a_password_and_tls_work_and_the_password_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    let port = free_port();
    let (certificate, key) = crate::support::credentials::certificate(folder.path());
    let files = format!("tls-cert-file {}\ntls-key-file {}", certificate.display(), key.display());
    let _redis = Redis::start(&format!(
        "tls-port {port}\n{files}\ntls-auth-clients no\nrequirepass hunter2"
    ));
    let url = format!("rediss://:hunter2@127.0.0.1:{port}/3");
    let parkd = Parkd::start_with("", |command| {
        _ = command.args(["--redis", &url]).env("SSL_CERT_FILE", &certificate)
    });
    parkd.publish("a", 1);

    let refusal = |mut command: Command, url: &str| {
        String::from_utf8(
            command.args(["serve", "--data-dir", "x", "--redis", url]).output().unwrap().stderr,
        )
        .unwrap()
    };
    let both = refusal(command(), &url);
    let malformed = refusal(command(), "redis://:hunter2@host?what=1");
    assert!(
        both.contains("--redis and --data-dir") && malformed.contains("expected redis://"),
        "{both}{malformed}"
    );
    assert!(!(both + &malformed).contains("hunter2"));
}

#[test]
fn a_node_that_was_paused_does_not_vouch_for_what_it_has_missed() {
    let mut redis = Redis::start("");
    let paused = node(&redis.url(), "");
    let cursor = paused.cursor("channel=a");
    redis.cli("SAVE");
    paused.signal(Signal::STOP);
    node(&redis.url(), "").publish("a", "lost");
    std::thread::sleep(std::time::Duration::from_millis(2100));
    redis.restart();
    paused.signal(Signal::CONT);
    eventually(|| paused.call(publish(&event("a", "kept"))).status == 200);
    assert_eq!(paused.short_poll(&format!("channel=a&cursor={cursor}"))["gaps"], json!(["a"]));
}

#[test]
fn a_rollback_leaves_each_member_with_the_nodes_that_have_it() {
    let mut redis = Redis::start("");
    let nodes = [(); 2].map(|()| node(&redis.url(), ""));
    let [mut first, mut twin] = nodes.each_ref().map(Parkd::pusher);
    first.join("presence-a", "u");
    twin.subscribe("b");
    let mut watcher = nodes[1].pusher();
    watcher.join("presence-a", "w");
    redis.cli("SAVE");
    twin.join("presence-a", "u");
    redis.restart();
    let holders = || redis.cli("HGET parkd:1:{app-id/presence-a}:room h:u").split(' ').count();
    eventually(|| holders() == 2);
    drop(first);
    eventually(|| holders() == 1);
    watcher.assert_quiet();
}
