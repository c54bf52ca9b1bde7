//! Requests as ordinary clients write them give the same results as clean ones.

use serde_json::json;

use crate::support::credentials::jwt;
use crate::support::gzip::gzipped;
use crate::support::http::{BEARER, data_of, event, get, request};
use crate::support::process::{Parkd, mount};

#[test]
fn a_retry_publishes_once_however_its_key_is_sent() {
    let parkd = Parkd::start(2, &(mount("push-stream", "") + &mount("golongpoll", "")));
    let batch = format!("[{},{}]", event("a", 4), event("a", 5));
    for (target, header, body) in [
        ("/apps/app-id/events", "Idempotency-Key: \"one\"", event("a", 1)),
        (
            "/apps/app-id/events",
            "X: x",
            r#"{"channel":"a","event":"e","data":2,"idempotencyKey":"two"}"#.into(),
        ),
        (
            "/apps/app-id/events",
            "X: x",
            r#"{"channel":"a","event":"e","data":3,"idempotency_key":7}"#.into(),
        ),
        ("/apps/app-id/events", "Idempotency-Key: batch", batch),
        ("/publish", "Idempotency-Key: go", r#"{"category":"a","data":6}"#.into()),
        ("/pub?id=a", "idempotency-key: nginx", "7".into()),
    ] {
        (0..2).for_each(|_| _ = parkd.call(request("POST", target, &[BEARER, header], &body)).ok());
    }
    assert_eq!(data_of(&parkd.short_poll("channel=a&last=99")).len(), 7);
}

#[test]
fn fields_take_the_shapes_of_php_and_a_wrong_one_is_named() {
    let parkd = Parkd::start(1, "");
    let post = |fields: &str| {
        parkd.api("POST", "/events", &format!(r#"{{"event":"e","data":1,{fields}}}"#))
    };
    post(r#""channel":7,"tags":{"minute":80,"rate":1.5,"live":true,"none":null}"#).ok();
    post(r#""channels":"7","tags":[]"#).ok();
    post(r#""channels":{"0":"other","2":7}"#).ok();
    assert_eq!(data_of(&parkd.short_poll("channel=7&last=9")).len(), 3);
    for (key, value) in [("minute", "80"), ("rate", "1.5"), ("live", "true")] {
        let filter = json!({"key": key, "cmp": "eq", "val": value});
        assert_eq!(
            data_of(&parkd.short_poll(&format!("channel=7&last=9&filter={filter}"))).len(),
            1
        );
    }
    post(r#""channel":"a","tags":{"minute":[80]}"#).assert_error(400, "tags.minute");
    post(r#""channel":"a","socket_id":1234.5670"#).assert_error(400, "socket_id");
    parkd.api("POST", "/events", "channel=a&event=e&data=1").assert_error(400, "a form");
    parkd.get("/app/app-key/poll?channel=a+b").assert_error(400, "%2B");
}

#[test]
fn a_gzip_body_is_inflated_within_the_limit() {
    let parkd = Parkd::start(1, &mount("push-stream", ""));
    parkd.call(gzipped("/apps/app-id/events", &event("a", "é"))).ok();
    parkd.call(gzipped("/pub?id=a", "é")).ok();
    assert_eq!(data_of(&parkd.short_poll("channel=a&last=9")), ["é", "é"]);
    parkd.call(gzipped("/apps/app-id/events", &" ".repeat(20 << 20))).assert_error(413, "inflated");
}

#[test]
fn a_token_in_milliseconds_expires() {
    let parkd = Parkd::start(1, "");
    let poll = |exp: u64| {
        let token = jwt("HS256", "app-secret", json!({"exp": exp, "channels": ["*"]}));
        parkd.get(&format!("/app/app-key/poll?wait=0&channel=private-a&auth_token={token}"))
    };
    poll(1_700_000_000_000).assert_error(401, "expired");
    poll(4_000_000_000_000).ok();
}

#[test]
fn heads_say_what_plain_clients_need() {
    let parkd = Parkd::start(1, "");
    let sse = parkd.call(get("/app/app-key/sse?channel=a"));
    assert_eq!(sse.header("content-type"), Some("text/event-stream; charset=utf-8"));
    let challenge = |headers| {
        let refusal = parkd.call(request("POST", "/apps/app-id/events", headers, "{}"));
        refusal.header("www-authenticate").unwrap().to_owned()
    };
    assert!(challenge(&[]).starts_with("Basic realm"));
    assert_eq!(
        [challenge(&["Authorization: Bearer no"]), challenge(&["Sec-Fetch-Mode: cors"])],
        ["Bearer"; 2]
    );
    for hosts in ["", "Host: a\r\nhost: b\r\n"] {
        parkd.call(format!("GET /health HTTP/1.1\r\n{hosts}\r\n")).assert_error(400, "Host");
    }
    parkd.call("GET /health HTTP/1.0\r\n\r\n").ok();
}
