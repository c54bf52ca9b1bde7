use std::time::Duration;

use serde_json::{Value, json};

use crate::support::credentials::jwt;
use crate::support::http::{BEARER, get, request, resume_headers, upgrade};
use crate::support::process::{app, mount};
use crate::support::simulation::{Simulation, frame};

#[test]
fn a_push_stream_is_pinged_and_ends_at_its_ttl() {
    let settings = "ping_message_interval = 10\nsubscriber_connection_ttl = 25\nfooter_template = 'F'\nmessage_template = '[~id~]'";
    let mut sim = Simulation::new(4, &mount("push-stream", settings));
    let clients =
        [get("/sub/a/b"), get("/ev/a"), upgrade("/ws/a")].map(|request| sim.open(1, request));
    clients.iter().for_each(|&client| _ = sim.read(client));
    sim.advance_seconds(26);
    assert_eq!(sim.read_text(clients[0]), "4\r\n[-1]\r\n4\r\n[-1]\r\n1\r\nF\r\n0\r\n\r\n");
    assert_eq!(sim.read_text(clients[1]), "5\r\n: -1\n\r\n5\r\n: -1\n\r\n4\r\n: F\n\r\n0\r\n\r\n");
    assert_eq!(sim.read(clients[2]), b"\x89\0\x89\0\x81\x01F\x88\0");
}

#[test]
fn a_long_polls_timeout_neither_loses_nor_repeats() {
    for (with_body, status, body) in [(false, 304, ""), (true, 200, "-3 Timed out")] {
        let settings = format!(
            "longpolling_connection_ttl = 5\ntimeout_with_body = {with_body}\nmessage_template = '~id~ ~text~'"
        );
        let mut sim = Simulation::new(4, &mount("push-stream", &settings));
        sim.publish("a", "before");
        let poll = sim.open(2, get("/lp/a/b/c"));
        sim.advance(Duration::from_millis(5010));
        let timeout = sim.response(poll);
        assert_eq!((timeout.status, &*timeout.body), (status, body));
        sim.publish("a", "after");
        assert_eq!(
            sim.call(3, request("GET", "/lp/a/b/c", &[&resume_headers(&timeout)], "")).body,
            "2 after"
        );
    }
}

#[test]
fn rts_times_out_pings_and_limits() {
    let mut sim = Simulation::new(4, &(app("rates.subscribes = '2/h'") + &mount("rts", "")));
    let token = jwt("HS256", "app-secret", json!({"exp": 4e9, "channels": ["a"]}));
    let upgrade = upgrade(&format!("/websocket/a?auth_token={token}"));
    let poll = sim.open(0, get(&format!("/longpoll/a?auth_token={token}")));
    let socket = sim.open(1, &upgrade);
    sim.read(socket);
    sim.advance_seconds(24);
    let frame = sim.read_text(socket);
    let ping: Value = serde_json::from_str(&frame[frame.find("{\"").unwrap()..]).unwrap();
    assert_eq!((&ping["channel"], sim.read_text(poll)), (&json!("ping"), String::new()));
    sim.advance_seconds(2);
    assert_eq!(sim.response(poll).status, 304);
    let refused = sim.open(2, &upgrade);
    assert!(sim.read_text(refused).contains("3429"));
}

#[test]
fn golongpoll_keeps_events_by_its_own_limits() {
    let mut sim = Simulation::new(
        4,
        &mount("golongpoll", "publish = 'open'\nbuffer_size = 2\nevent_ttl = '1h'"),
    );
    for n in 0..3 {
        sim.call(
            0,
            request("POST", "/publish", &[], &json!({"category": "c", "data": n}).to_string()),
        )
        .ok();
    }
    sim.advance_seconds(3599);
    let page = sim.call(1, get("/events?timeout=9&category=c&since_time=0"));
    assert_eq!(
        (&page.ok()["events"][0]["data"], page.header("x-parkd-gap")),
        (&json!(1), Some("c"))
    );
    sim.advance_seconds(2);
    let poll = sim.open(1, get("/events?timeout=9&category=c&since_time=0"));
    sim.advance_seconds(10);
    assert!(sim.response(poll).ok()["timeout"].is_string());
}

#[test]
fn the_probe_holds_as_told() {
    let timed = "prefix = '/timed'\nhold = 25\nstatus = 202\npayload = 'done'\nearly_headers = true\nkeepalive_interval = 10";
    let mut sim = Simulation::new(1, &(mount("probe", "") + &mount("probe", timed)));
    let endless = sim.open(0, request("PUT", "/any/path", &[], "x"));
    let timed = sim.open(0, get("/timed/x?hold=1h"));
    assert!(sim.read_text(timed).starts_with("HTTP/1.1 202"));
    sim.advance_seconds(86_400);
    assert_eq!(sim.read_text(timed), "1\r\n \r\n1\r\n \r\n4\r\ndone\r\n0\r\n\r\n");
    assert_eq!((sim.read_text(endless), sim.is_closed(endless)), (String::new(), false));
    sim.call(0, get("/health")).ok();
}

#[test]
fn an_event_that_some_are_not_shown_leaves_them_in_order() {
    let mut sim = Simulation::new(1, &mount("push-stream", "admin = true"));
    let stream = get("/app/app-key/stream?channel=a");
    let clients = [&stream, &get("/sub/a"), &stream].map(|request| sim.open(0, request));
    sim.call(0, request("DELETE", "/pub?id=a", &[BEARER], ""));
    sim.advance_seconds(16);
    assert!([0, 2].iter().all(|&index| sim.read_text(clients[index]).contains("heartbeat")));
}

#[test]
fn a_gap_waits_for_a_message_if_only_a_message_moves_the_client() {
    let mut sim = Simulation::new(1, &mount("push-stream", ""));
    let time = "Thu, 01 Jan 2026 00:00:00 GMT";
    let by_header =
        sim.call(0, request("GET", "/lp/a", &[&format!("If-Modified-Since: {time}")], ""));
    assert_eq!((by_header.status, by_header.header("x-parkd-gap")), (304, Some("a")));
    let by_argument = sim.open(0, get(&format!("/lp/a?tag=1&time={}", time.replace(' ', "+"))));
    sim.publish("a", "next");
    let response = sim.response(by_argument);
    assert_eq!((&*response.body, response.header("x-parkd-gap")), ("next", Some("a")));
}

#[test]
fn a_subscribers_token_does_not_let_it_publish() {
    let mut sim = Simulation::new(1, &mount("push-stream", "websocket_allow_publish = true"));
    let token = jwt("HS256", "app-secret", json!({"exp": 4e9, "channels": ["private-a"]}));
    let [mixed, guarded] = ["b/private-a", "private-a"]
        .map(|path| sim.open(0, upgrade(&format!("/ws/{path}?auth_token={token}"))));
    [mixed, guarded].iter().for_each(|&client| sim.write(client, frame(0x81, b"forged")));
    assert_eq!(sim.read_text(mixed).matches("forged").count(), 1);
    let refusal = sim.read_text(guarded);
    assert!(refusal.contains("needs the secret") && !refusal.contains("forged"));
}
