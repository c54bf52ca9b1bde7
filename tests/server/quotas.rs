use serde_json::json;

use crate::support::client::Socket;
use crate::support::credentials::{member_token, unix_seconds};
use crate::support::http::{event, publish, request, text, upgrade};
use crate::support::process::{Parkd, app, eventually};

#[test]
fn the_connection_quota_holds_over_all_shards_and_transports() {
    let parkd = Parkd::start(4, &app("quotas.connections = 8"));
    let mut clients: Vec<_> = (0..7).map(|_| parkd.pusher()).collect();
    let _stream = parkd.subscribe("sse", "channel=a");
    assert_eq!(Socket::connect(parkd.address, "/app/app-key").close_reason().0, 4004);
    parkd.get("/app/app-key/poll?channel=a").assert_error(429, "quota");
    assert!(
        parkd
            .call(request("POST", "/pusher/app/app-key/1/a/xhr", &[], ""))
            .body
            .starts_with("o\nc[4004,")
    );
    clients.pop();
    eventually(|| parkd.get("/app/app-key/poll?channel=a&wait=0").status == 200);
    (0..5).for_each(|_| _ = parkd.short_poll("channel=a"));
}

#[test]
fn channels_members_and_payloads_have_quotas() {
    let parkd = Parkd::start(4, &app("quotas = { channels = 2, members = 1, data = 10 }"));
    let mut first = parkd.pusher();
    let mut second = parkd.pusher();
    first.subscribe("a").join("presence-a", 1);
    assert_eq!(
        first.call("pusher:subscribe", json!({"channel": "b"}))["data"]["type"],
        "LimitReached"
    );
    assert_eq!(second.join("presence-a", 2)["data"]["status"], 4100);
    let as_member =
        format!("/app/app-key/poll?channel=presence-a&auth_token={}", member_token("3"));
    parkd.get(&as_member).assert_error(429, "members");
    assert_eq!(second.join("presence-a", 1)["event"], "pusher_internal:subscription_succeeded");
    first.assert_quiet();
    parkd.get("/app/app-key/poll?channel=a&channel=b&channel=c").assert_error(400, "at most 2");

    parkd.publish("x", "0123456789");
    parkd.call(publish(&event("x", "0123456789a"))).assert_error(413, "10 bytes");
}

#[test]
fn a_rate_limit_holds_over_all_shards() {
    let parkd = Parkd::start(4, &app("rates.requests = '12/h'"));
    for remaining in (0..12).rev() {
        let response = parkd.call(publish(&event("a", 1)));
        assert_eq!(response.header("x-ratelimit-limit"), Some("12"));
        assert_eq!(response.header("x-ratelimit-remaining"), Some(&*remaining.to_string()));
    }
    let refusal = parkd.api("GET", "/channels", "");
    refusal.assert_error(429, "rate limit");
    let number = |name| refusal.header(name).unwrap().parse::<u64>().unwrap();
    assert!((270..=300).contains(&number("retry-after")));
    assert!(number("x-ratelimit-reset").abs_diff(unix_seconds() + 3600) < 30);
    assert_eq!([parkd.get("/health").status, parkd.get("/up/app-id").status], [200, 200]);
}

#[test]
fn client_events_over_the_rate_are_refused_and_the_socket_stays() {
    let parkd = Parkd::start(1, &app("client_events = true\nrates.client_events = '2/h'"));
    let mut sender = parkd.pusher();
    let mut other = parkd.pusher();
    other.subscribe("private-a");
    sender.subscribe("private-a");
    (0..3).for_each(|n| sender.trigger("private-a", json!(n)));
    assert!(text(&sender.next()["data"]["message"]).contains("rate limit"));
    assert_eq!([&other.next()["data"], &other.next()["data"]], [0, 1]);
    other.assert_quiet();
    sender.assert_quiet();
}

#[test]
fn origins_are_checked_on_every_transport() {
    let parkd = Parkd::start(1, &app("allowed_origins = ['good.test']"));
    let from = |origin: &str, request: String| {
        request.replace("Host: test", &format!("Host: test\r\nOrigin: https://{origin}"))
    };
    let poll = request("GET", "/app/app-key/poll?channel=a&wait=0", &[], "");
    parkd.call(from("good.test", poll.clone())).ok();
    parkd.call(from("evil.test", poll)).assert_error(403, "origin");
    let fallback =
        parkd.call(from("evil.test", request("POST", "/pusher/app/app-key/1/a/xhr", &[], "")));
    assert!(fallback.body.starts_with("o\nc[4009,"));
    let mut socket = parkd.connect();
    assert_eq!(socket.call(from("evil.test", upgrade("/app/app-key"))).status, 101);
    assert!(socket.rest().contains(r#""code":4009"#));
}
