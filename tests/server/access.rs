use serde_json::json;

use crate::support::credentials::{jwt, token, unix_seconds};
use crate::support::http::{data_of, event, request, upgrade};
use crate::support::process::Parkd;

#[test]
fn guarded_channels_need_a_good_token_on_every_transport() {
    let parkd = Parkd::start(4, "");
    let claims = |exp: u64| json!({"exp": exp, "channels": ["*"]});
    let later = unix_seconds() + 600;
    for (token, status, cause) in [
        (String::new(), 401, "needs a token"),
        ("junk".to_owned(), 401, "not a JWT"),
        (jwt("HS256", "guess", claims(later)), 401, "not signed"),
        (jwt("none", "app-secret", claims(later)), 401, "HS256"),
        (jwt("HS256", "app-secret", claims(1)), 401, "expired"),
        (jwt("HS256", "app-secret", json!({"channels": ["*"]})), 401, "`exp`"),
        (jwt("HS256", "app-secret", json!({"exp": later, "nbf": later})), 401, "not valid yet"),
        (token(&["private-", "private-ab", "presence-b*"]), 403, "does not allow"),
    ] {
        for transport in ["poll", "sse", "stream", "ws"] {
            for channel in ["private-a", "presence-a", "%70rivate-a"] {
                let query = format!("channel=open&channel={channel}&auth_token={token}");
                let target = format!("/app/app-key/{transport}?{query}");
                parkd.call(upgrade(&target)).assert_error(status, cause);
            }
        }
    }
}

#[test]
fn a_token_opens_names_and_prefixes() {
    let parkd = Parkd::start(4, "");
    parkd.publish("private-a", 1);
    parkd.publish("private-user.7", 2);
    let token = token(&["private-a", "private-user.*"]);
    let query = "channel=private-a&channel=private-user.7&last=1";
    assert_eq!(data_of(&parkd.short_poll(&format!("{query}&auth_token={token}"))), [1, 2]);
    let header = format!("Authorization: Bearer {token}");
    let response =
        parkd.call(request("GET", &format!("/app/app-key/poll?{query}"), &[&header], ""));
    assert_eq!(data_of(&response.ok()), [1, 2]);
}

#[test]
fn apps_share_nothing() {
    let parkd = Parkd::start(
        4,
        r#"apps = [
            {id = "app-id", key = "app-key", secret = "app-secret"},
            {id = "two", key = "two-key", secret = "two-secret", history = {events = 1}},
        ]"#,
    );
    let to_two = |secret: &str, data: u32| {
        let header = format!("Authorization: Bearer {secret}");
        parkd.call(request("POST", "/apps/two/events", &[&header], &event("chat", data)))
    };
    to_two("app-secret", 0).assert_error(401, "secret");
    to_two("two-secret", 1).ok();
    to_two("two-secret", 2).ok();
    parkd.publish("chat", 3);
    parkd.publish("chat", 4);
    assert_eq!(data_of(&parkd.short_poll("channel=chat&last=9")), [3, 4]);

    let from_two = |query: &str| parkd.get(&format!("/app/two-key/poll?wait=0&{query}"));
    assert_eq!(data_of(&from_two("channel=chat&last=9").ok()), [2]);
    let foreign_cursor = format!("channel=chat&cursor={}", parkd.cursor("channel=chat"));
    assert_eq!(from_two(&foreign_cursor).ok()["gaps"], json!(["chat"]));
    from_two(&format!("channel=private-a&auth_token={}", token(&["*"])))
        .assert_error(401, "not signed");
}
