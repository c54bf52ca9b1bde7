use std::io::{BufRead, Write};
use std::net::Shutdown;

use crate::support::http::{BEARER, Response, data_of, event, get, publish, request, text};
use crate::support::process::{Parkd, on_1_and_4_shards};

#[test]
fn pipelined_requests_are_answered_in_order() {
    on_1_and_4_shards("history.events = 5000", |parkd| {
        // Far more than a connection may hold unread, so that reading pauses and resumes.
        let mut input: String =
            (0..5000).map(|n| publish(&event(&format!("c{}", n % 5), n))).collect();
        input += &get("/app/app-key/poll?channel=c4&last=1");
        let mut connection = parkd.connect();
        let mut writer = connection.0.get_ref().try_clone().unwrap();
        let writing = std::thread::spawn(move || writer.write_all(input.as_bytes()).unwrap());
        let ids: Vec<String> =
            (0..5000).map(|_| text(&connection.response().ok()["id"]).into()).collect();
        assert!(ids.is_sorted());
        assert_eq!(data_of(&connection.response().ok()), [4999]);
        writing.join().unwrap();
    });
}

#[test]
fn a_request_may_wait_behind_a_parked_poll() {
    let parkd = Parkd::start(4, "");
    let poll = get(&format!("/app/app-key/poll?channel=a&cursor={}", parkd.cursor("channel=a")));
    let mut connection = parkd.connect();
    connection.send(poll + &get("/health"));
    parkd.publish("a", 1);
    assert_eq!(data_of(&connection.response().ok()), [1]);
    assert_eq!(connection.response().ok()["ok"], true);
}

#[test]
fn a_chunked_body_is_sent_after_100_continue_a_byte_at_a_time() {
    let parkd = Parkd::start(1, "");
    let mut connection = parkd.connect();
    let headers = [BEARER, "Transfer-Encoding: chunked", "Expect: 100-continue"];
    assert_eq!(connection.call(request("POST", "/apps/app-id/events", &headers, "")).status, 100);
    let body = event("a", "hi");
    let (left, right) = body.split_at(10);
    for byte in format!("a\r\n{left}\r\n{:x}\r\n{right}\r\n0\r\n\r\n", right.len()).bytes() {
        connection.send([byte]);
    }
    connection.response().ok();
    assert_eq!(data_of(&parkd.short_poll("channel=a&last=1")), ["hi"]);
}

#[test]
fn http_1_0_gets_no_chunks_and_closes_unless_asked() {
    let parkd = Parkd::start(4, "");
    let mut connection = parkd.connect();
    let kept = connection.call("GET /health HTTP/1.0\r\nConnection: keep-alive\r\n\r\n");
    assert_eq!(kept.header("connection"), Some("keep-alive"));
    connection.call("GET /app/app-key/poll?channel=a&wait=0 HTTP/1.0\r\n\r\n").ok();
    assert_eq!(connection.rest(), "");

    let mut stream = parkd.connect();
    let head = stream.call("GET /app/app-key/stream?channel=a HTTP/1.0\r\n\r\n");
    assert_eq!(head.header("transfer-encoding"), None);
    assert!(stream.0.lines().next().unwrap().unwrap().starts_with(r#"{"event":"parkd:ready""#));
}

#[test]
fn head_gets_headers_only_and_never_parks() {
    let parkd = Parkd::start(4, "");
    let mut connection = parkd.connect();
    for target in ["/health", "/app/app-key/poll?channel=a&wait=110", "/app/app-key/sse?channel=a"]
    {
        connection.send(request("HEAD", target, &[], ""));
        assert_eq!(Response::read_head(&mut connection.0).status, 200);
    }
    assert_eq!(connection.rest(), "");
}

#[test]
fn a_client_that_half_closes_still_gets_its_answers() {
    on_1_and_4_shards("", |parkd| {
        let mut connection = parkd.connect();
        connection.send(publish(&event("a", 1)) + &get("/app/app-key/poll?channel=a&last=1"));
        connection.0.get_ref().shutdown(Shutdown::Write).unwrap();
        connection.response().ok();
        assert_eq!(data_of(&connection.response().ok()), [1]);
        assert_eq!(connection.rest(), "");
    });
}

#[test]
fn browsers_may_call_from_any_origin() {
    let parkd = Parkd::start(1, "");
    let target = "/app/app-key/poll?channel=a&wait=0";
    let asked =
        ["Origin: https://example.com", "Access-Control-Request-Headers: prefer,if-none-match"];
    let preflight = parkd.call(request("OPTIONS", target, &asked, ""));
    assert_eq!(preflight.status, 204);
    assert_eq!(preflight.header("access-control-allow-headers"), Some("prefer,if-none-match"));
    assert!(parkd.get(target).header("access-control-expose-headers").unwrap().contains("ETag"));
    for response in [preflight, parkd.get(target), parkd.get("/nope")] {
        assert_eq!(response.header("access-control-allow-origin"), Some("*"));
    }
}

#[test]
fn bad_requests_are_refused_and_harm_no_other_connection() {
    let parkd = Parkd::start(1, "");
    let mut bystander = parkd.subscribe("ws", "channel=a");
    for (input, status, cause) in [
        ("\x16\x03\x01\x02\x00".to_owned(), 400, "request line"),
        (request("POST", "/", &["Transfer-Encoding: chunked"], "abc"), 400, "ambiguous"),
        (get(&format!("/{}", "a".repeat(40_000))), 414, "request line"),
        (request("GET", "/", &[&format!("Cookie: {}", "a".repeat(70_000))], ""), 431, "head"),
        // The refusal must outlive the rest of the body, which is still being sent.
        (publish(&"x".repeat(8 << 20)), 413, "1048576 bytes"),
    ] {
        let mut connection = parkd.connect();
        connection.call(input).assert_error(status, cause);
        assert_eq!(connection.rest(), "");
    }
    parkd.get("/nope").assert_error(404, "/nope");
    let wrong_method = parkd.get("/apps/app-id/events");
    assert_eq!((wrong_method.status, wrong_method.header("allow")), (405, Some("POST")));
    parkd.publish("a", 1);
    assert_eq!(bystander.next()["data"], 1);
}

#[test]
fn pipelined_publishes_keep_their_order_among_refusals_and_other_requests() {
    on_1_and_4_shards("", |parkd| {
        let cursor = parkd.cursor("channel=c0&channel=c1&channel=c2");
        let mut input = String::new();
        let mut statuses = Vec::new();
        for n in 0..200 {
            let (request, status) = match n % 40 {
                7 => (publish("{"), 400),
                8 => (request("POST", "/apps/app-id/events", &[], "{}"), 401),
                30 => (get("/health"), 200),
                _ => (publish(&event(&format!("c{}", n % 3), n)), 200),
            };
            input += &request;
            statuses.push(status);
        }
        let mut connection = parkd.connect();
        connection.send(input);
        let responses: Vec<_> = statuses.iter().map(|_| connection.response()).collect();
        assert_eq!(responses.iter().map(|it| it.status).collect::<Vec<_>>(), statuses);

        let page = parkd.short_poll(&format!("channel=c0&channel=c1&channel=c2&cursor={cursor}"));
        let events = page["events"].as_array().unwrap();
        assert_eq!(events.len(), 185);
        for event in events {
            let n = event["data"].as_u64().unwrap() as usize;
            assert_eq!(responses[n].json()["id"], event["id"]);
        }
        assert!(events.is_sorted_by_key(|event| event["data"].as_u64()));
    });
}
