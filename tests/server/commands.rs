use serde_json::{Value, json};

use crate::support::client::Socket;
use crate::support::credentials::{member_token, token};
use crate::support::http::{data_of, request};
use crate::support::process::{Parkd, app, eventually, on_1_and_4_shards};

fn open(parkd: &Parkd) -> Socket {
    let mut socket = Socket::connect(parkd.address, "/app/app-key/ws");
    assert_eq!(socket.next()["event"], "parkd:ready");
    socket
}

#[test]
fn commands_are_answered_in_order_and_a_refused_channel_fails_alone() {
    on_1_and_4_shards("", |parkd| {
        parkd.publish("b", "old");
        let mut socket = open(parkd);
        socket.send(json!("a keep-alive"));
        socket.send(
            json!({"command": "subscribe", "id": 1, "channels": ["a", "private-x", "no way"]}),
        );
        socket.send(json!({"command": "token", "id": "two", "auth_token": token(&["private-x"])}));
        socket
            .send(json!({"command": "subscribe", "id": 3, "channels": ["private-x", "private-y"]}));
        socket.send(json!({"command": "unsubscribe", "id": 4, "channel": "a"}));
        socket.send(json!({"command": "dance", "id": 5}));
        socket.send(json!({"command": "subscribe", "id": 6, "channels": ["b"], "last": 1}));
        let summary = |reply: Value| {
            let refused = reply["refused"].as_array().into_iter().flatten();
            json!([reply["to"], reply["ok"], refused.map(|it| &it["code"]).collect::<Vec<_>>()])
        };
        let replies: Value = (0..6).map(|_| summary(socket.next())).collect();
        let expected = json!([
            [1, true, [401, 400]],
            ["two", true, []],
            [3, true, [403]],
            [4, true, []],
            [5, false, []],
            [6, true, []]
        ]);
        assert_eq!(replies, expected);
        assert_eq!(socket.next()["data"], "old");
        parkd.publish("a", "left");
        parkd.publish("private-x", "kept");
        assert_eq!(socket.next()["data"], "kept");

        socket.send(json!({"command": "token", "auth_token": member_token("1")}));
        socket.send(json!({"command": "token", "auth_token": member_token("2")}));
        assert_eq!([&socket.next()["ok"], &socket.next()["code"]], [&json!(true), &json!(403)]);
    });
}

#[test]
fn a_bad_body_names_its_cause() {
    let parkd = Parkd::start(1, "");
    let post = |body: &str| parkd.call(request("POST", "/app/app-key/poll?wait=0", &[], body));
    parkd.publish("a", 1);
    assert_eq!(
        data_of(&post("\u{feff}{\"channels\":\"a\",\"last\":\"1\",\"cursor\":null}").ok()),
        [1]
    );
    for (body, cause) in [
        ("channel=a", "JSON object"),
        ("{}", "at least one channel"),
        (r#"{"channels":[{"name":"a","lats":1}]}"#, "lats"),
        (r#"{"channels":["a"],"last":-1}"#, "whole number"),
        (r#"{"channels":["a"],"cursor":5}"#, "cursor"),
    ] {
        post(body).assert_error(400, cause);
    }
}

#[test]
fn a_poller_is_turned_out_although_it_was_between_two_polls() {
    let parkd = Parkd::start(4, "");
    let query = format!("channel=a&auth_token={}", member_token("7"));
    let cursor = parkd.cursor(&query);
    parkd.api("POST", "/users/7/terminate_connections", "").ok();
    parkd.publish("a", 1);
    let mut page = Value::Null;
    eventually(|| {
        page = parkd.short_poll(&format!("{query}&cursor={cursor}"));
        page["closed"]["event"] == "parkd:closed"
    });
    let next = parkd.short_poll(&format!("{query}&cursor={}", page["cursor"].as_str().unwrap()));
    assert_eq!((data_of(&next), &next["closed"]), (vec![json!(1)], &Value::Null));
}

#[test]
fn the_longest_prefix_decides_the_history_and_a_short_one_is_reported() {
    let rules = |events| {
        app(&format!(
            "channels = [{{ prefix = 'a', history.events = 0 }}, \
             {{ prefix = 'ab*', history.events = {events} }}]"
        ))
    };
    let parkd = Parkd::start(4, &rules(2));
    for n in 0..3 {
        ["a", "abc", "other"].iter().for_each(|name| _ = parkd.publish(name, n));
    }
    let page = parkd.short_poll("channel=a&channel=abc&channel=other&channel=new&last=5");
    assert_eq!((&page["truncated"], data_of(&page).len()), (&json!(["a", "abc"]), 5));
    assert_eq!(parkd.short_poll("channel=abc&last=2")["truncated"], Value::Null);
    let mut socket = Socket::connect(parkd.address, "/app/app-key/ws?channel=abc&last=3");
    assert_eq!(socket.next()["truncated"], json!(["abc"]));

    parkd.reload(&rules(9));
    eventually(|| {
        parkd.publish("abc", 0);
        data_of(&parkd.short_poll("channel=abc&last=9")).len() > 2
    });
}
