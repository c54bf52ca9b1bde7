use serde_json::json;

use crate::support::client::Socket;
use crate::support::credentials::{signed, socket_auth};
use crate::support::process::{Parkd, on_1_and_4_shards};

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
    let (mut client, other) = (parkd.pusher(), parkd.pusher());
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
