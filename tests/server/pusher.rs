use serde_json::json;

use crate::support::client::{Socket, inner};
use crate::support::credentials::{hex, mac, signed, socket_auth};
use crate::support::http::{data_of, get, request, text};
use crate::support::process::{Parkd, app, on_1_and_4_shards};

#[test]
fn data_always_arrives_as_a_string() {
    on_1_and_4_shards("", |parkd| {
        let mut client = parkd.pusher();
        client.subscribe("chat");
        parkd.publish("chat", "not \"JSON\"");
        parkd.publish("chat", json!({"a": [1]}));
        assert_eq!(client.next(), json!({"event": "e", "channel": "chat", "data": "not \"JSON\""}));
        assert_eq!(client.next()["data"], r#"{"a":[1]}"#);
    });
}

#[test]
fn socket_id_leaves_one_client_out() {
    on_1_and_4_shards("", |parkd| {
        let mut clients: Vec<_> = (0..8).map(|_| parkd.pusher()).collect();
        clients.iter_mut().for_each(|client| _ = client.subscribe("chat"));
        let body = json!({"name": "e", "channel": "chat", "data": "1", "socket_id": clients[3].id});
        parkd.call(signed("POST", "/apps/app-id/events", &body.to_string())).ok();
        parkd.publish("chat", "2");
        for (index, client) in clients.iter_mut().enumerate() {
            assert_eq!(client.next()["data"], if index == 3 { "2" } else { "1" });
        }
    });
}

#[test]
fn subscribing_twice_delivers_once_and_unsubscribing_stops() {
    let parkd = Parkd::start(4, "");
    let mut client = parkd.pusher();
    client.subscribe("a").subscribe("a").subscribe("b");
    parkd.publish("a", "1");
    assert_eq!(client.next()["data"], "1");
    client.socket.send(json!({"event": "pusher:unsubscribe", "data": {"channel": "a"}}));
    client.assert_quiet();
    parkd.publish("a", "2");
    parkd.publish("b", "3");
    assert_eq!(client.next()["data"], "3");
}

#[test]
fn a_private_channel_needs_this_sockets_signature() {
    let parkd = Parkd::start(4, "");
    let mut client = parkd.pusher();
    let other = parkd.pusher();
    for auth in [
        String::new(),
        format!("app-key:{}", "0".repeat(64)),
        socket_auth(&format!("{}:private-a", other.id)),
        socket_auth(&format!("{}:private-b", client.id)),
    ] {
        let reply = client.call("pusher:subscribe", json!({"channel": "private-a", "auth": auth}));
        assert_eq!(reply["event"], "pusher:subscription_error");
        assert_eq!(reply["data"]["status"], 401);
    }
    parkd.publish("private-a", "secret");
    client.subscribe("private-a");
    parkd.publish("private-a", "welcome");
    assert_eq!(client.next()["data"], "welcome");
}

#[test]
fn an_unknown_key_is_closed_with_4001() {
    let parkd = Parkd::start(1, "");
    assert_eq!(Socket::connect(parkd.address, "/app/nope?protocol=7").close_reason().0, 4001);
}

#[test]
fn a_malformed_message_is_reported_and_the_socket_stays() {
    let parkd = Parkd::start(1, "");
    let mut client = parkd.pusher();
    for message in [json!("text"), json!({"data": 1}), json!({"event": "pusher:subscribe"})] {
        client.socket.send(message);
        let reply = client.next();
        assert!(
            reply["event"] == "pusher:error" && reply["data"]["message"].is_string(),
            "{reply}"
        );
    }
    client.assert_quiet();
}

#[test]
fn a_connection_is_refused_with_the_code_for_its_cause() {
    let disabled = "[[apps]]\nid = 'off'\nkey = 'off'\nsecret = 's'\nenabled = false";
    let parkd = Parkd::start(1, &(app("") + disabled));
    for (target, code) in [
        ("/app/off", 4003),
        ("/nowhere?protocol=7", 4005),
        ("/app/app-key?protocol=x", 4006),
        ("/app/app-key?protocol=4", 4007),
    ] {
        let mut socket = Socket::connect(parkd.address, target);
        assert_eq!(socket.next()["data"]["code"], code);
        assert_eq!(socket.close_reason().0, code);
    }
    for target in ["/app/app-key", "/app/app-key?protocol=5"] {
        assert_eq!(inner(&Socket::connect(parkd.address, target).next())["activity_timeout"], 120);
    }
    assert_eq!((parkd.get("/up/off").status, parkd.get("/up/app-id").body), (503, "OK".into()));
}

#[test]
fn another_apps_signature_is_refused() {
    let parkd = Parkd::start(4, &(app("") + "[[apps]]\nid = 'b'\nkey = 'b'\nsecret = 'other'"));
    let mut client = parkd.pusher();
    let signature = hex(&mac("other", &format!("{}:private-a", client.id)));
    for key in ["b", "app-key"] {
        let request = json!({"channel": "private-a", "auth": format!("{key}:{signature}")});
        assert_eq!(client.call("pusher:subscribe", request)["data"]["status"], 401);
    }
    let body = r#"{"name":"e","channel":"a","data":"1"}"#;
    parkd.call(signed("POST", "/apps/b/events", body)).assert_error(401, "auth_key");
}

#[test]
fn a_cache_channel_greets_with_its_latest_event_or_a_miss() {
    let parkd = Parkd::start(4, &format!("history.events = 0\n{}", app("client_events = true")));
    for channel in ["cache-a", "private-cache-a", "private-encrypted-cache-a", "private-a#cache-60"]
    {
        let mut first = parkd.pusher();
        let miss = json!({"event": "pusher:cache_miss", "channel": channel, "data": "{}"});
        assert_eq!(first.subscribe(channel).next(), miss);
        parkd.publish(channel, "old");
        parkd.publish(channel, "new");
        first.trigger(channel, json!("not kept"));
        first.socket.send(json!({"event": "pusher:ping"}));
        while first.next()["event"] != "pusher:pong" {}

        let mut second = parkd.pusher();
        assert_eq!(
            second.subscribe(channel).next(),
            json!({"event": "e", "channel": channel, "data": "new"})
        );
        second.assert_quiet();
    }
    let cache = &parkd.signed("GET", "/channels/cache-a?info=cache", "").ok()["cache"];
    assert!(cache["data"] == "new" && cache["ttl"].as_u64() > Some(3500), "{cache}");
}

#[test]
fn client_events_reach_the_others_with_their_type_and_true_sender() {
    let parkd = Parkd::start(4, &app("client_events = true"));
    let mut sender = parkd.pusher();
    let mut other = parkd.pusher();
    sender.join("presence-a", 7);
    other.join("presence-a", 8);
    sender.next();
    sender.socket.send(json!({"event": "client-e", "channel": "presence-a", "data": {"x": 1}, "user_id": "forged"}));
    assert_eq!(
        other.next(),
        json!({"event": "client-e", "channel": "presence-a", "data": {"x": 1}, "user_id": "7"})
    );
    sender.assert_quiet();

    sender.subscribe("public");
    for channel in ["public", "private-unsubscribed"] {
        sender.trigger(channel, json!(1));
        assert_eq!(sender.next()["data"]["code"], 4301);
    }
    let parkd = Parkd::start(1, "");
    let mut sender = parkd.pusher();
    sender.subscribe("private-a").trigger("private-a", json!(1));
    assert!(text(&sender.next()["data"]["message"]).contains("client_events"));
}

#[test]
fn subscription_counts_follow_joins_and_leaves() {
    let parkd = Parkd::start(4, &app("subscription_count = true"));
    let mut clients = Vec::new();
    for count in 1..=6 {
        clients.push(parkd.pusher());
        clients[count - 1].subscribe("a");
        for client in &mut clients {
            let message = client.next();
            assert_eq!(message["event"], "pusher_internal:subscription_count");
            assert_eq!(inner(&message), json!({"subscription_count": count}));
        }
    }
    clients.pop();
    assert_eq!(inner(&clients[0].next())["subscription_count"], 5);
}

#[test]
fn a_filter_holds_events_back_from_its_own_subscriber_only() {
    let parkd = Parkd::start(1, "");
    let mut choosy = parkd.pusher();
    let mut plain = parkd.pusher();
    let filter = json!({"key": "k", "cmp": "eq", "val": "yes"});
    choosy.call("pusher:subscribe", json!({"channel": "a", "filter": filter}));
    plain.subscribe("a");
    let query = format!("channel=a&filter={}", filter.to_string().replace('"', "%22"));
    let mut stream = parkd.subscribe("ws", &query);
    let mut poll = parkd.connect();
    poll.send(get(&format!("/app/app-key/poll?{query}&cursor={}", parkd.cursor(&query))));
    for tag in ["no", "yes"] {
        parkd
            .api(
                "POST",
                "/events",
                &json!({"channel": "a", "event": "e", "data": tag, "tags": {"k": tag}}).to_string(),
            )
            .ok();
        assert_eq!(plain.next()["data"], tag);
    }
    assert_eq!([&choosy.next()["data"], &stream.next()["data"]], ["yes", "yes"]);
    assert_eq!(data_of(&poll.response().ok()), ["yes"]);
    let refusal =
        choosy.call("pusher:subscribe", json!({"channel": "b", "filter": {"cmp": "like"}}));
    assert_eq!(refusal["data"]["status"], 400);
}

#[test]
fn a_relay_app_speaks_its_own_prefix() {
    let parkd = Parkd::start(4, &app("protocol = 'relay'\nopen_auth = true"));
    let mut socket = Socket::connect(parkd.address, "/app/app-key");
    let hello = socket.next();
    assert_eq!(hello["event"], "relay:connection_established");
    let wish = json!({"socket_id": inner(&hello)["socket_id"], "channel_name": "presence-a", "channel_data": r#"{"user_id":1}"#});
    let mut grant = parkd.call(request("POST", "/apps/app-id/auth", &[], &wish.to_string())).ok();
    grant["channel"] = json!("presence-a");
    socket.send(json!({"event": "relay:subscribe", "data": grant}));
    assert_eq!(socket.next()["event"], "relay:subscription_succeeded");
    socket.send(json!({"event": "relay:ping"}));
    assert_eq!(socket.next()["event"], "relay:pong");
    assert_eq!(parkd.get("/stats").ok()["apps"]["app-id"]["connections"], 1);

    let sign_in = json!({"socket_id": "1.2", "channel_name": ":user:", "channel_data": "{}"});
    assert_eq!(
        parkd.call(request("POST", "/apps/app-id/auth", &[], &sign_in.to_string())).status,
        400
    );
    Parkd::start(1, "").api("POST", "/auth", &wish.to_string()).assert_error(403, "open_auth");
}
