use serde_json::json;

use crate::support::client::inner;
use crate::support::credentials::{signed, socket_auth};
use crate::support::process::Parkd;

#[test]
fn only_the_signed_in_user_gets_what_is_sent_to_it() {
    let parkd = Parkd::start(4, "");
    let mut user = parkd.pusher();
    let mut other = parkd.pusher();
    assert_eq!(
        user.sign_in(json!({"id": "7"})),
        json!({"event": "pusher:signin_success", "data": {"user_data": r#"{"id":"7"}"#}})
    );
    assert_eq!(user.sign_in(json!({"id": "8"}))["data"]["code"], 4009);
    let replayed = json!({"auth": socket_auth(&format!(r#"{}::user::{{"id":"7"}}"#, user.id)), "user_data": r#"{"id":"7"}"#});
    assert_eq!(other.call("pusher:signin", replayed)["data"]["code"], 4009);
    other.sign_in(json!({"id": "8"}));
    for channel in ["#server-to-user-7", "#user-7"] {
        assert_eq!(
            other.call("pusher:subscribe", json!({"channel": channel}))["event"],
            "pusher:subscription_error"
        );
    }
    assert_eq!(parkd.get("/app/app-key/poll?channel=%23server-to-user-7").status, 401);

    user.subscribe("#server-to-user-7");
    parkd
        .signed("POST", "/events", r##"{"name":"e","channel":"#server-to-user-7","data":"hi"}"##)
        .ok();
    assert_eq!(user.next()["data"], "hi");
    other.assert_quiet();
}

#[test]
fn a_signed_in_user_joins_presence_channels_as_itself() {
    let parkd = Parkd::start(1, "");
    let mut user = parkd.pusher();
    user.sign_in(json!({"id": "7", "user_info": {"n": 1}}));
    let request =
        json!({"channel": "presence-a", "auth": socket_auth(&format!("{}:presence-a", user.id))});
    assert_eq!(
        inner(&user.call("pusher:subscribe", request))["presence"]["hash"],
        json!({"7": {"n": 1}})
    );
}

#[test]
fn terminating_closes_that_users_connections_and_watchers_notice() {
    let parkd = Parkd::start(4, "");
    let mut tabs: Vec<_> = (0..5).map(|_| parkd.pusher()).collect();
    for tab in &mut tabs {
        tab.sign_in(json!({"id": "7"}));
        tab.socket.send(json!({"event": "pusher:unsubscribe", "data": {"channel": "#user-7"}}));
    }
    let mut watcher = parkd.pusher();
    watcher.sign_in(json!({"id": "w", "watchlist": ["7", "8"]}));
    let states =
        json!([{"name": "online", "user_ids": ["7"]}, {"name": "offline", "user_ids": ["8"]}]);
    assert_eq!(inner(&watcher.next())["events"], states);

    assert_eq!(parkd.call(signed("POST", "/users/7/terminate_connections", "{}")).ok(), json!({}));
    tabs.iter_mut().for_each(|tab| assert_eq!(tab.socket.close_reason().0, 4009));
    assert_eq!(inner(&watcher.next())["events"], json!([{"name": "offline", "user_ids": ["7"]}]));
    let mut again = parkd.pusher();
    again.sign_in(json!({"id": "7"}));
    assert_eq!(inner(&watcher.next())["events"], json!([{"name": "online", "user_ids": ["7"]}]));
    again.assert_quiet();
}

#[test]
fn a_long_watchlist_is_cut_and_reported() {
    let parkd = Parkd::start(4, "");
    let mut user = parkd.pusher();
    let watchlist: Vec<_> = (0..101).map(|n| n.to_string()).collect();
    assert_eq!(
        user.sign_in(json!({"id": "u", "watchlist": watchlist}))["event"],
        "pusher:signin_success"
    );
    assert_eq!(user.next()["data"]["code"], 4302);
    assert_eq!(inner(&user.next())["events"][0]["user_ids"], json!(watchlist[..100]));
}
