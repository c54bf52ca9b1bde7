use std::thread;

use serde_json::{Value, json};

use crate::support::credentials::token;
use crate::support::http::Response;
use crate::support::process::Parkd;

fn apply(parkd: &Parkd, operations: &[(&str, &str, Value)]) -> Response {
    let list: Vec<_> = operations
        .iter()
        .map(|(op, key, value)| json!({"op": op, "key": key, "value": value}))
        .collect();
    parkd.api("POST", "/users/7/props", &json!(list).to_string())
}

#[test]
fn operations_apply_in_order_and_are_published() {
    let parkd = Parkd::start(4, "history.events = 0");
    let channel = "user_props_changed.app-id.7";
    let mut stream =
        parkd.subscribe("ws", &format!("channel={channel}&auth_token={}", token(&[channel])));
    parkd
        .api("POST", "/users/7/props", r#"{"$name": "A", "gone": true, "born": "2016-02-29"}"#)
        .ok();
    let reply = apply(
        &parkd,
        &[
            ("set_once", "$name", json!("B")),
            ("set_once", "first", json!(1)),
            ("add", "n", json!("15")),
            ("add", "n", json!(-53)),
            ("delete", "gone", json!("0")),
            ("append", "list", json!("a")),
            ("append", "list", json!("b")),
            ("append", "list", json!("a")),
            ("union", "list", json!("b")),
            ("exclude", "list", json!("a")),
            ("update_or_create", "first", json!("text")),
        ],
    );
    let props = json!({"$name": "A", "born": "2016-02-29T00:00:00", "first": "text", "list": ["b"], "n": -38});
    assert_eq!(
        [&reply.ok()["props"], &parkd.api("GET", "/users/7/props", "").ok()["props"]],
        [&props; 2]
    );
    stream.next();
    assert_eq!(
        stream.next()["data"],
        json!({"user": "7", "changed": ["first", "list", "n", "gone"], "props": props})
    );
    assert_eq!(parkd.get("/apps/app-id/users/7/props").status, 401);
}

#[test]
fn one_bad_operation_undoes_the_rest() {
    let parkd = Parkd::start(1, "");
    let start = json!({"max": 1u64 << 53, "full": vec!["x"; 30], "text": "é".repeat(255)});
    parkd.api("POST", "/users/7/props", &start.to_string()).ok();
    for (operation, cause) in [
        (("add", "max", json!(1)), "2^53"),
        (("add", "text", json!(1)), "not a number"),
        (("append", "full", json!("y")), "at most 30"),
        (("append", "list", json!(1)), "only strings"),
        (("update_or_create", "x", json!(1.5)), "whole"),
        (("update_or_create", "x", json!("x".repeat(256))), "255"),
        (("update_or_create", "x", json!({})), "must be"),
        (("delete", "$last_seen", json!(0)), "system"),
        (("multiply", "x", json!(2)), "unknown variant"),
    ] {
        apply(&parkd, &[("add", "other", json!(1)), operation]).assert_error(400, cause);
    }
    assert_eq!(parkd.api("GET", "/users/7/props", "").ok()["props"], start);
}

#[test]
fn racing_additions_all_count() {
    let parkd = &Parkd::start(4, "");
    thread::scope(|scope| {
        (0..8).for_each(|_| {
            _ = scope
                .spawn(|| (0..40).for_each(|_| _ = apply(parkd, &[("add", "n", json!(1))]).ok()))
        });
    });
    assert_eq!(parkd.api("GET", "/users/7/props", "").ok()["props"]["n"], 320);
}

#[test]
fn properties_are_refused_and_not_evicted_when_memory_is_full() {
    let parkd = Parkd::start(1, "history.retained = 1");
    apply(&parkd, &[("add", "n", json!(1))]).ok();
    parkd.api("POST", "/users/8/props", r#"{"n":1}"#).assert_error(507, "history.retained");
    assert_eq!(apply(&parkd, &[("add", "n", json!(1))]).ok()["props"]["n"], 2);
}
