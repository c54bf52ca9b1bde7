use serde_json::{Value, json};

use crate::support::http::{BEARER, Response, data_of, get, request, text};
use crate::support::process::{Parkd, eventually, mount};

fn send(parkd: &Parkd, body: &str) -> Response {
    parkd.call(request("POST", "/publish", &[BEARER], body))
}

fn after(event: &Value) -> String {
    format!(
        "/events?timeout=1&category=c&since_time={}&last_id={}",
        event["timestamp"],
        text(&event["id"])
    )
}

#[test]
fn errors_have_upstreams_exact_bodies() {
    let parkd = Parkd::start(4, &mount("golongpoll", "max_timeout = 60"));
    for (query, error) in [
        ("timeout=61&category=c", "Invalid or missing 'timeout' arg.  Must be 1-60."),
        (
            &format!("timeout=1&category={}", "x".repeat(1025)),
            "Invalid subscription category, must be 1-1024 characters long.",
        ),
        ("timeout=1&category=c&since_time=x", "Invalid 'since_time' arg."),
        (
            "timeout=1&category=c&last_id=x",
            "Must provide 'since_time' arg when providing 'last_id'.",
        ),
        ("timeout=1&category=c&since_time=1&last_id=x", "Param 'last_id' was not a valid UUID."),
    ] {
        let response = parkd.get(&format!("/events?{query}"));
        assert_eq!((response.status, response.body), (200, format!(r#"{{"error": "{error}"}}"#)));
    }
    for (body, error) in [
        ("", "Invalid POST body json."),
        (r#"{"category":1,"data":1}"#, "Invalid POST body json."),
        (r#"{"data":1}"#, "Invalid or missing 'category' arg, must be 1-1024 characters long."),
        (r#"{"category":"c","data":null}"#, "Invalid or missing 'data' arg, must be non-nil."),
    ] {
        let response = send(&parkd, body);
        assert_eq!((response.status, response.body), (400, format!(r#"{{"error": "{error}"}}"#)));
    }
    assert_eq!(
        parkd.get("/publish").body,
        r#"{"error": "Invalid HTTP Method. Only POST allowed."}"#
    );

    let long = format!("# /,{}", "x".repeat(1020));
    assert_eq!(
        send(&parkd, &json!({"Category": long, "DATA": false}).to_string()).body,
        r#"{"success": true}"#
    );
    let page = parkd
        .get(&format!(
            "/events?timeout=1&since_time=0&last_id=&category={}",
            long.replace("# ", "%23+")
        ))
        .ok();
    assert_eq!(
        (&page["events"][0]["category"], data_of(&page)),
        (&json!(long), vec![json!(false)])
    );
}

#[test]
fn last_id_resumes_within_a_millisecond() {
    let parkd = Parkd::start(4, &mount("golongpoll", ""));
    let batch: Vec<_> = (0..50).map(|n| json!({"channel": "c", "event": "e", "data": n})).collect();
    parkd.api("POST", "/events/batch", &json!(batch).to_string()).ok();
    let all = parkd.get("/events?timeout=1&category=c&since_time=0").ok();
    for n in 0..49 {
        let id = text(&all["events"][n]["id"]);
        assert_eq!((id.len(), &id[14..15], "89ab".contains(&id[19..20])), (36, "4", true));
        assert_eq!(
            data_of(&parkd.get(&after(&all["events"][n])).ok()),
            (n + 1..50).collect::<Vec<_>>()
        );
    }
    // Go's client takes the timeout's timestamp, and keeps its old id.
    let mut cursor = all["events"][49].clone();
    let timeout = parkd.get(&after(&cursor)).ok();
    assert_eq!(timeout["timeout"], "no events before timeout");
    parkd.publish("c", 50);
    cursor["timestamp"] = timeout["timestamp"].clone();
    assert_eq!(data_of(&parkd.get(&after(&cursor)).ok()), [50]);
}

#[test]
fn an_event_is_gone_after_its_first_retrieval() {
    let parkd = Parkd::start(4, &mount("golongpoll", "delete_after_first_retrieval = true"));
    let everything = "/events?timeout=1&category=c&since_time=0";
    let subscribers = || parkd.api("GET", "/channels/c", "").ok()["subscriber_count"].clone();
    let mut parked = [(); 3].map(|()| parkd.connect());
    parked
        .iter_mut()
        .for_each(|poll| _ = poll.send(get("/events?timeout=30&category=c&since_time=0")));
    eventually(|| subscribers() == 3);
    parkd.publish("c", 1);
    parked.iter_mut().for_each(|poll| assert_eq!(data_of(&poll.response().ok()), [1]));

    let older: u64 = parkd.publish("c", 2).parse().unwrap();
    std::thread::sleep(std::time::Duration::from_millis(2));
    parkd.publish("c", 3);
    assert_eq!(
        data_of(
            &parkd.get(&format!("/events?timeout=1&category=c&since_time={}", older / 1000)).ok()
        ),
        [3]
    );
    assert_eq!(data_of(&parkd.get(everything).ok()), [2]);
    assert!(parkd.get(everything).ok()["timeout"].is_string());
    assert_eq!(parkd.api("GET", "/channels/c/events", "").ok()["data"], json!([]));
}
