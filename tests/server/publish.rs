use serde_json::json;

use crate::support::credentials::{signed, signed_at, unix_seconds};
use crate::support::http::{BEARER, data_of, event, publish, request, text};
use crate::support::process::{Parkd, on_1_and_4_shards};

#[test]
fn ids_rise_and_match_what_subscribers_get() {
    on_1_and_4_shards("", |parkd| {
        let ids: Vec<String> = (0..20).map(|n| parkd.publish("chat", n)).collect();
        assert!(ids.is_sorted_by(|a, b| a.parse::<u64>().unwrap() < b.parse().unwrap()));
        assert!((ids[0].parse::<u64>().unwrap() / 1_000_000).abs_diff(unix_seconds()) < 600);
        assert_eq!(
            parkd.short_poll("channel=chat&last=1")["events"],
            json!([{"id": ids[19], "channel": "chat", "event": "e", "data": 19}])
        );
    });
}

#[test]
fn several_channels_get_an_id_each() {
    on_1_and_4_shards("", |parkd| {
        let body = r#"{"channels":["a","b","a","c"],"name":"n","data":null,"tags":{"k":"v"}}"#;
        let ids = parkd.call(publish(body)).ok()["ids"].clone();
        assert_eq!(ids.as_object().unwrap().len(), 3);
        for channel in ["a", "b", "c"] {
            assert_eq!(
                parkd.short_poll(&format!("channel={channel}&last=9"))["events"],
                json!([{"id": ids[channel], "channel": channel, "event": "n", "data": null, "tags": {"k": "v"}}])
            );
        }
    });
}

#[test]
fn data_keeps_its_bytes() {
    let parkd = Parkd::start(1, "");
    let data = "{\"z\": 1.10,\r\n \"a\": 12345678901234567890123, \"s\": \"\\u00e9é\"}";
    parkd.call(publish(&format!(r#"{{"channel":"c","event":"e","data":{data}}}"#))).ok();
    assert!(parkd.get("/app/app-key/poll?channel=c&last=1").body.contains(data));
    for transport in ["sse", "stream"] {
        assert_eq!(parkd.subscribe(transport, "channel=c&last=1").next()["data"]["s"], "éé");
    }
}

#[test]
fn a_repeated_idempotency_key_adds_no_event() {
    on_1_and_4_shards("", |parkd| {
        let send = |channel: &str, key: &str| {
            let body =
                json!({"channel": channel, "event": "e", "data": key, "idempotency_key": key});
            parkd.call(publish(&body.to_string())).ok()["id"].clone()
        };
        let first = send("a", "x");
        assert_eq!(send("a", "x"), first);
        assert_ne!(send("a", "y"), first);
        assert_ne!(send("b", "x"), first);
        assert_eq!(data_of(&parkd.short_poll("channel=a&last=9")), ["x", "y"]);
    });
}

#[test]
fn a_bad_body_names_its_fault_and_publishes_nothing() {
    let parkd = Parkd::start(4, "");
    let mut connection = parkd.connect();
    let with = |fields: &str| format!(r#"{{"event":"e","data":1,{fields}}}"#);
    let too_many: Vec<String> = (0..101).map(|n| n.to_string()).collect();
    for (body, status, cause) in [
        (String::new(), 400, "JSON object"),
        ("{\n\"channel\": c}".to_owned(), 400, "line 2"),
        (r#"{"event":"e","data":1}"#.to_owned(), 400, "`channel` is missing"),
        (r#"{"channel":"c","data":1}"#.to_owned(), 400, "`event` is missing"),
        (r#"{"channel":"c","event":"e"}"#.to_owned(), 400, "`data` is missing"),
        (r#"{"channel":"c","event":"parkd:gap","data":1}"#.to_owned(), 400, "reserved"),
        (with(r#""channel":true"#), 400, "expected a string"),
        (with(r#""channels":[]"#), 400, "1 to 100"),
        (with(&format!(r#""channels":{}"#, json!(too_many))), 400, "1 to 100"),
        (with(r#""channels":["c","no way"]"#), 400, "spaces"),
        (with(r#""channel":"c","channels":["c"]"#), 400, "not both"),
        (with(r#""channel":"c","socket_id":"x""#), 400, "socket_id"),
        (with(r#""channel":"c","idempotency_key":"""#), 400, "idempotency_key"),
        (event(&"c".repeat(201), 1), 400, "200 bytes"),
        (event("c", "x".repeat(65_537)), 413, "65536 bytes"),
    ] {
        connection.call(publish(&body)).assert_error(status, cause);
    }
    assert_eq!(parkd.short_poll("channel=c&last=9")["events"], json!([]));
    parkd.publish("c", "x".repeat(65_536));
    parkd.publish("c", "\"".repeat(65_536));
}

#[test]
fn ordinary_encodings_work_and_others_are_named() {
    let parkd = Parkd::start(1, "");
    let send = |body: &[u8]| {
        let length = format!("Content-Length: {}", body.len());
        parkd
            .connect()
            .send(request("POST", "/apps/app-id/events", &[BEARER, &length], ""))
            .call(body)
    };
    let marked = format!("\u{feff}{}\r\n", event("c", "é"));
    send(marked.as_bytes()).ok();
    send(&marked.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()).ok();
    assert_eq!(data_of(&parkd.short_poll("channel=c&last=9")), ["é", "é"]);
    send(b"{\"channel\":\"c\",\"event\":\"e\",\"data\":\"\xe9\"}").assert_error(400, "Latin-1");
}

#[test]
fn publishing_needs_the_secret_or_a_signature() {
    let parkd = Parkd::start(1, "");
    let path = "/apps/app-id/events";
    let body = &event("c", "x");
    parkd.call(request("POST", path, &[], body)).assert_error(401, "Bearer");
    parkd
        .call(request("POST", path, &["Authorization: Bearer app-key"], body))
        .assert_error(401, "secret");
    parkd.call(request("POST", "/apps/nope/events", &[BEARER], body)).assert_error(404, "no app");
    parkd
        .call(signed_at(unix_seconds() - 700, "POST", path, body))
        .assert_error(401, "auth_timestamp");
    parkd.call(signed("POST", path, body).replace("\"x\"", "\"y\"")).assert_error(401, "body_md5");

    assert_eq!(parkd.call(signed("POST", path, body)).ok(), json!({}));
    let lower_case = parkd.call(request("POST", path, &["authorization: bearer app-secret"], body));
    assert!(!text(&lower_case.ok()["id"]).is_empty());
    assert_eq!(data_of(&parkd.short_poll("channel=c&last=9")), ["x", "x"]);
}
