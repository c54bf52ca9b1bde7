use serde_json::json;

use crate::support::client::inner;
use crate::support::credentials::{member_token, socket_auth};
use crate::support::http::{get, text};
use crate::support::process::{Parkd, on_1_and_4_shards};

#[test]
fn a_user_is_one_member_whatever_its_connections_and_id_type() {
    on_1_and_4_shards("", |parkd| {
        let mut watcher = parkd.pusher();
        watcher.join("presence-a", "w");
        let mut tabs: Vec<_> = (0..6).map(|_| parkd.pusher()).collect();
        for (index, tab) in tabs.iter_mut().enumerate() {
            let reply =
                tab.join("presence-a", if index % 2 == 0 { json!(10) } else { json!("10") });
            let expected =
                json!({"ids": ["10", "w"], "hash": {"10": {"a": 1}, "w": {"a": 1}}, "count": 2});
            assert_eq!(inner(&reply)["presence"], expected);
        }
        let added = watcher.next();
        assert_eq!(
            (&added["event"], &added["channel"]),
            (&json!("pusher_internal:member_added"), &json!("presence-a"))
        );
        assert_eq!(inner(&added), json!({"user_id": "10", "user_info": {"a": 1}}));

        for tab in &mut tabs[1..] {
            tab.socket
                .send(json!({"event": "pusher:unsubscribe", "data": {"channel": "presence-a"}}));
            tab.assert_quiet();
        }
        parkd.publish("presence-a", "still there");
        assert_eq!(watcher.next()["data"], "still there");
        tabs.clear();
        let removed = watcher.next();
        assert_eq!(removed["event"], "pusher_internal:member_removed");
        assert_eq!(inner(&removed), json!({"user_id": "10"}));
    });
}

#[test]
fn the_member_must_be_signed() {
    let parkd = Parkd::start(1, "");
    let mut client = parkd.pusher();
    for signed in [":presence-a", r#":presence-a:{"user_id":1}"#] {
        let auth = socket_auth(&format!("{}{signed}", client.id));
        let request =
            json!({"channel": "presence-a", "auth": auth, "channel_data": r#"{"user_id":2}"#});
        assert_eq!(client.call("pusher:subscribe", request)["data"]["status"], 401);
    }
    assert_eq!(client.join("presence-a", json!(null))["data"]["status"], 400);
}

#[test]
fn native_subscribers_share_the_member_list() {
    on_1_and_4_shards("", |parkd| {
        let mut pusher = parkd.pusher();
        pusher.join("presence-a", "p");
        let query = |user| format!("channel=presence-a&auth_token={}", member_token(user));
        let mut stream = parkd.subscribe("sse", &query("s"));
        let list = stream.next();
        assert_eq!(list["event"], "parkd:members");
        assert_eq!(
            list["data"],
            json!([{"id": "p", "info": {"a": 1}}, {"id": "s", "info": {"name": "s"}}])
        );
        assert_eq!(inner(&pusher.next()), json!({"user_id": "s", "user_info": {"name": "s"}}));

        let page = parkd.get(&format!("/app/app-key/poll?{}", query("l"))).ok();
        assert_eq!(
            (page["members"]["presence-a"].as_array().unwrap().len(), &page["events"]),
            (3, &json!([]))
        );
        let added = stream.next();
        assert_eq!(
            (&added["event"], &added["data"]["id"]),
            (&json!("parkd:member_added"), &json!("l"))
        );

        let mut poll = parkd.connect();
        poll.send(get(&format!(
            "/app/app-key/poll?{}&cursor={}",
            query("l"),
            text(&page["cursor"])
        )));
        drop(pusher);
        let page = poll.response().ok();
        assert_eq!(
            (&page["events"][0]["event"], &page["members"]),
            (&json!("parkd:member_removed"), &json!(null))
        );
        assert_eq!(stream.next()["data"]["id"], "p");
    });
}
