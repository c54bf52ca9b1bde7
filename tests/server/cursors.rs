//! The cursors that a backend fetches, and those of single events.

use serde_json::{Value, json};

use crate::support::client::inner;
use crate::support::credentials::{socket_auth, token};
use crate::support::endpoint::Endpoint;
use crate::support::http::{data_of, request, text};
use crate::support::process::{Parkd, app, on_1_and_4_shards};

fn post_poll(parkd: &Parkd, body: Value) -> Value {
    parkd.call(request("POST", "/app/app-key/poll?wait=0", &[], &body.to_string())).ok()
}

#[test]
fn a_backends_cursor_serves_native_and_pusher_clients() {
    on_1_and_4_shards("", |parkd| {
        parkd.publish("a", "before");
        let cursor = parkd.backend_cursor("channel=a&channel=private-empty");
        parkd.publish("a", 1);
        parkd.publish("private-empty", 2);

        let token = token(&["private-*"]);
        let query = format!("channel=a&channel=private-empty&auth_token={token}&cursor={cursor}");
        let page = parkd.short_poll(&query);
        assert_eq!((data_of(&page), &page["gaps"]), (vec![json!(1), json!(2)], &json!([])));

        let mut client = parkd.pusher();
        let resume = json!({"cursors": {"private-empty": cursor}});
        client.socket.send(json!({"event": "parkd:resume", "data": resume}));
        let auth = socket_auth(&format!("{}:private-empty", client.id));
        let subscribe = json!({"channel": "private-empty", "auth": auth});
        assert_eq!(client.call("pusher:subscribe", subscribe)["data"], json!({"resumed": true}));
        let event = std::iter::repeat_with(|| client.next()).find(|it| it["event"] == "e");
        assert_eq!(inner(&event.unwrap()), 2);
    });
}

#[test]
fn fetching_a_cursor_needs_the_secret_and_occupies_no_channel() {
    let endpoint = Endpoint::start(0);
    let parkd = Parkd::start(4, &(app("") + &endpoint.config("")));
    parkd.get("/apps/app-id/cursor?channel=a").assert_error(401, "secret");
    parkd.api("GET", "/cursor", "").assert_error(400, "at least one channel");
    parkd.api("GET", "/cursor?channel=a+b", "").assert_error(400, "%2B");
    let many: String = (0..101).map(|n| format!("channel=c{n}&")).collect();
    parkd.api("GET", &format!("/cursor?{many}"), "").assert_error(400, "at most 100");

    assert!(parkd.signed("GET", "/cursor?channel=cache-a", "").ok()["cursor"].is_string());
    let _subscriber = parkd.subscribe("ws", "channel=b");
    assert_eq!(endpoint.next(), json!({"name": "channel_occupied", "channel": "b"}));
}

#[test]
fn a_channel_that_must_resume_gets_a_gap_from_a_cursor_for_another() {
    let parkd = Parkd::start(4, "");
    let cursor = parkd.backend_cursor("channel=a");
    let entries = ["a", "b"].map(|name| json!({"name": name, "must_resume": true}));
    let page = post_poll(&parkd, json!({"channels": entries, "channel": "c", "cursor": cursor}));
    assert_eq!(page["gaps"], json!(["b"]));
}

#[test]
fn a_poll_can_be_resumed_from_any_of_its_events() {
    on_1_and_4_shards("", |parkd| {
        for (n, channel) in ["a", "b", "a"].into_iter().enumerate() {
            parkd.publish(channel, n);
        }
        let page = parkd.short_poll("channel=a&channel=b&last=9&event_cursors=true");
        let start = text(&page["start"]);
        assert_eq!(
            data_of(&parkd.short_poll(&format!("channel=a&channel=b&cursor={start}"))),
            [0, 1, 2]
        );

        let a = json!({"name": "a", "cursor": page["events"][0]["channel_cursor"]});
        let rest = post_poll(parkd, json!({"channels": [a, "b"], "cursor": start}));
        assert_eq!(data_of(&rest), [1, 2]);
        assert!(rest["start"].is_null() && rest["events"][0]["channel_cursor"].is_null());
    });
}

#[test]
fn no_cursor_of_a_cache_channel_reaches_back_before_the_subscription() {
    const CHANNEL: &str = "private-cache-a";
    let parkd = Parkd::start(1, &app("client_events = true"));
    let mut earlier = parkd.pusher();
    earlier.subscribe(CHANNEL).next();
    parkd.publish(CHANNEL, "cached");
    earlier.next();
    earlier.trigger(CHANNEL, json!("before"));
    earlier.assert_quiet();

    // Returns all that a subscription is sent, up to an event that is published once it has begun.
    let subscribe = |resume: Value| {
        let mut client = parkd.pusher();
        let auth = socket_auth(&format!("{}:{CHANNEL}", client.id));
        let data = json!({"channel": CHANNEL, "auth": auth, "parkd_resume": resume});
        let mut messages = vec![client.call("pusher:subscribe", data)];
        parkd.publish(CHANNEL, "end");
        while messages.last().unwrap()["data"] != "end" {
            messages.push(client.next());
        }
        messages
    };
    let first = subscribe(json!({}));
    assert!(first.iter().any(|message| message["data"] == "cached"));
    let positions = first.iter().filter(|it| it["event"] == "pusher_internal:parkd_position");
    let cursors: Vec<_> = positions
        .flat_map(|it| [it["data"]["now"].clone(), it["data"]["next"][0].clone()])
        .collect();
    assert!(cursors.iter().any(Value::is_string));
    for cursor in cursors.into_iter().filter(Value::is_string) {
        let replay = json!(subscribe(json!({"cursor": cursor}))).to_string();
        assert!(!replay.contains("before"), "{replay}");
    }
}
