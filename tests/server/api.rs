use serde_json::{Value, json};

use crate::support::client::{Pusher, Socket};
use crate::support::credentials::signed;
use crate::support::http::{BEARER, data_of, request};
use crate::support::process::Parkd;

/// Three subscribers of `chat`, who are two users in `presence-a`.
fn populated() -> (Parkd, Vec<Pusher>) {
    let parkd = Parkd::start(4, "");
    let join = |user| {
        let mut client = parkd.pusher();
        client.subscribe("chat").join("presence-a", user);
        client
    };
    let clients = [1, 1, 2].map(join).into();
    parkd.publish("unoccupied", 1);
    (parkd, clients)
}

#[test]
fn signed_queries_have_pushers_shapes() {
    let (parkd, _clients) = populated();
    for (target, expected) in [
        ("/channels", json!({"channels": {"chat": {}, "presence-a": {}}})),
        (
            "/channels?filter_by_prefix=presence-&info=user_count",
            json!({"channels": {"presence-a": {"user_count": 2}}}),
        ),
        ("/channels/chat", json!({"occupied": true})),
        ("/channels/unoccupied/stats", json!({"occupied": false})),
        (
            "/channel/presence-a?info=user_count,subscription_count",
            json!({"occupied": true, "user_count": 2, "subscription_count": 3}),
        ),
        ("/channels/cache-x?info=cache", json!({"occupied": false, "cache": null})),
        ("/channels/presence-a/users", json!({"users": [{"id": "1"}, {"id": "2"}]})),
        ("/channels/presence-empty/users", json!({"users": []})),
        ("/connections", json!({"connections": 3})),
    ] {
        assert_eq!(parkd.signed("GET", target, "").ok(), expected, "{target}");
    }
    for target in [
        "/channels?info=user_count",
        "/channels/chat?info=user_count",
        "/channels/chat?info=x",
        "/channels/chat/users",
    ] {
        assert_eq!(parkd.signed("GET", target, "").status, 400, "{target}");
    }
    assert_eq!(parkd.get("/apps/app-id/channels").status, 401);
}

#[test]
fn bearer_queries_have_relays_shapes() {
    let (parkd, _clients) = populated();
    let chat = json!({"name": "chat", "type": "public", "subscriber_count": 3, "occupied": true, "app_id": "app-id"});
    assert_eq!(parkd.api("GET", "/channels/chat", "").ok(), chat);
    let list = parkd.api("GET", "/channels", "").ok();
    assert_eq!((&list["channels"][0], &list["channels"][1]["type"]), (&chat, &json!("presence")));
    assert_eq!(
        parkd.api("GET", "/channels/presence-a/users", "").ok()["users"][1],
        json!({"id": "2", "user_info": {"a": 1}})
    );

    (0..25).for_each(|n| _ = parkd.publish(&format!("c{}", n % 7), n));
    assert_eq!(
        data_of(&parkd.api("GET", "/events/log", "").ok()),
        (5..25).rev().collect::<Vec<_>>()
    );
    assert_eq!(parkd.get("/stats").ok(), json!({"connections": 3, "channels": 2, "apps": {}}));
    assert_eq!(
        parkd.call(request("GET", "/stats", &[BEARER], "")).ok()["apps"]["app-id"]["channels"],
        2
    );
}

#[test]
fn every_spelling_of_a_publish_arrives() {
    let (parkd, mut clients) = populated();
    let one = r#"{"name":"e","channel":"chat","data":"x"}"#;
    let counted =
        r#"{"name":"e","channel":"chat","data":"x","info":"subscription_count,user_count"}"#;
    let basic = "Authorization: Basic YXBwLWtleTphcHAtc2VjcmV0";
    let at = |path: &str, body: &str| signed("POST", &format!("/apps/app-id{path}"), body);
    let cases = [
        (at("/event", one), json!({})),
        (at("/events", &format!("[{one}]")), json!({})),
        (at("/events", counted), json!({"channels": {"chat": {"subscription_count": 3}}})),
        (at("/events?channels[]=chat&data=x&name=e", ""), json!({})),
        (at("/channels/chat/events?name=e", "x"), json!({})),
        (
            at(
                "/batch_events",
                &format!(r#"{{"batch":[{},{counted}]}}"#, one.replace("chat", "b")),
            ),
            json!({"batch": [{}, {"subscription_count": 3}]}),
        ),
        (
            request(
                "POST",
                "/apps/app-id/events/batch",
                &[BEARER],
                &format!(r#"{{"batch":[{one}]}}"#),
            ),
            json!({"ok": true, "count": 1}),
        ),
        (
            request("POST", "/v1/apps/app-key/events", &[basic], one),
            json!({"ok": true, "delivered_to": 3}),
        ),
    ];
    for (request, reply) in cases {
        assert_eq!(parkd.call(&request).json(), reply, "{request}");
        assert_eq!(clients[2].next(), json!({"event": "e", "channel": "chat", "data": "x"}));
    }
    parkd
        .call(request(
            "POST",
            "/v1/apps/app-key/events",
            &["Authorization: Basic YXBwLWtleTp4"],
            one,
        ))
        .assert_error(401, "secret");
}

#[test]
fn a_bad_publish_is_refused_whole() {
    let parkd = Parkd::start(4, "");
    let good = json!({"name": "e", "channel": "a", "data": "1"});
    for (path, body, cause) in [
        ("/batch_events", json!({"batch": vec![&good; 11]}), "1 to 10"),
        (
            "/batch_events",
            json!({"batch": [good, {"name": "e", "channel": "a"}]}),
            "event 1 of the batch: `data`",
        ),
        (
            "/events",
            json!({"name": "e", "channels": ["a", "private-encrypted-b"], "data": "1"}),
            "encrypted",
        ),
        ("/events", json!({"name": "e", "channels": ["a", "b:c"], "data": "1"}), "letters"),
    ] {
        parkd.signed("POST", path, &body.to_string()).assert_error(400, cause);
    }
    assert_eq!(parkd.short_poll("channel=a&last=9")["events"], json!([]));
}

#[test]
fn a_path_prefix_may_or_may_not_be_signed() {
    let parkd = Parkd::start(1, "path_prefix = '/push/'");
    parkd.call(signed("GET", "/push/apps/app-id/channels", "")).ok();
    parkd.call(signed("GET", "/apps/app-id/channels", "").replace("GET /", "GET /push/")).ok();
    assert_eq!(
        Socket::connect(parkd.address, "/push/app/app-key").next()["event"],
        "pusher:connection_established"
    );
    assert_eq!(parkd.get("/pushy/health").status, 404);
}

#[test]
fn history_comes_in_pages() {
    let parkd = Parkd::start(4, "");
    let ids: Vec<_> = (0..45).map(|n| parkd.publish("a", n)).collect();
    let page = |query: &str| {
        let body = parkd.api("GET", &format!("/channels/a/events?{query}"), "").ok();
        let numbers: Vec<_> = body["data"]
            .as_array()
            .unwrap()
            .iter()
            .map(|event| event["data"].as_u64().unwrap())
            .collect();
        (numbers, body["meta"].clone())
    };
    let mut query = String::new();
    let mut all = Vec::new();
    for length in [20, 20, 5] {
        let (numbers, meta) = page(&query);
        assert_eq!((numbers.len(), meta["next_before_position"].is_null()), (length, length == 5));
        query = format!("paginate_position={}", meta["next_before_position"]).replace('"', "%22");
        all.extend(numbers);
    }
    assert_eq!(all, (0..45).rev().collect::<Vec<_>>());

    let at = |rest: &str| page(&format!("paginate_position=[1.5,{}]&{rest}", ids[10]));
    let (numbers, meta) = at("paginate_direction=after&paginate_count=2&paginate_page_order=asc");
    assert_eq!(
        (numbers, meta),
        (vec![11, 12], json!({"status": 200, "next_after_position": [ids[12]]}))
    );
    assert_eq!(at("paginate_count=2&paginate_including=true").0, [10, 9]);
    assert_eq!(at("paginate_direction=around&paginate_count=4").0, [12, 11, 9, 8]);
    let (numbers, meta) = page(&format!("after={}&count=3", ids[10]));
    assert_eq!((numbers, &meta["next_after"]), (vec![9, 8, 7], &json!(ids[7])));
    assert_eq!(page("limit=100").0.len(), 45);
    for query in ["paginate_count=51", "paginate_direction=up", "paginate_position=x", "count=0"] {
        assert_eq!(parkd.api("GET", &format!("/channels/a/events?{query}"), "").status, 400);
    }
}

#[test]
fn the_channel_list_comes_in_pages_when_asked() {
    let (parkd, _clients) = populated();
    let first = parkd.api("GET", "/channels?paginate_count=1", "").ok();
    assert_eq!(
        (&first["data"][0]["name"], &first["meta"]["next_before_position"]),
        (&json!("presence-a"), &json!(["presence-a"]))
    );
    let second = parkd.api("GET", "/channels?paginate_position=[%22presence-a%22]", "").ok();
    assert_eq!(
        (&second["data"][0]["name"], &second["meta"]["next_before_position"]),
        (&json!("chat"), &Value::Null)
    );
}
