use std::collections::HashSet;
use std::thread;

use serde_json::{Value, json};

use crate::support::client::{Http, Socket};
use crate::support::credentials::token;
use crate::support::http::{BEARER, Response, get, read_chunk, request, resume_headers, text};
use crate::support::process::{Parkd, eventually, mount};

fn start(settings: &str) -> Parkd {
    Parkd::start(4, &mount("push-stream", settings))
}

fn send(parkd: &Parkd, channels: &str, body: &str) -> Response {
    parkd.call(request("POST", &format!("/pub?id={channels}"), &[BEARER], body))
}

fn open(parkd: &Parkd, target: &str, headers: &[&str]) -> Http {
    let mut connection = parkd.connect();
    assert_eq!(connection.call(request("GET", target, headers, "")).status, 200);
    connection
}

fn chunk(connection: &mut Http) -> String {
    read_chunk(&mut connection.0).unwrap()
}

#[track_caller]
fn assert_refused(response: Response, status: u16, explanation: &str) {
    assert_eq!((response.status, &*response.body), (status, ""));
    assert!(
        response.header("x-nginx-pushstream-explain").unwrap_or_default().contains(explanation),
        "{response:?}"
    );
}

#[test]
fn the_publisher_reports_and_refuses_as_upstream_does() {
    let parkd = start("max_channel_id_length = 5\nbuffer_size = 2");
    (0..2).for_each(|_| _ = send(&parkd, "a", "x"));
    let _stream = open(&parkd, "/sub/a", &[]);
    let expected = "{\"channel\": \"a\", \"published_messages\": 3, \"stored_messages\": 2, \"subscribers\": 1}\r\n";
    assert_eq!(send(&parkd, "a", "x").body, expected);
    assert_eq!(send(&parkd, "/b/c&_=1", "x").json()["infos"][1]["channel"], "c");
    assert_refused(send(&parkd, "", "x"), 400, "No channel id provided.");
    assert_refused(send(&parkd, "ALL", "x"), 403, "not authorized");
    assert_refused(send(&parkd, "toolong", "x"), 400, "too large");
    assert_refused(send(&parkd, "a", ""), 400, "Empty post");
    assert_refused(parkd.call(request("POST", "/pub?id=a", &[], "x")), 401, "secret");
    assert_eq!(parkd.call(request("POST", "/sub/a", &[], "x")).header("allow"), Some("GET"));

    let stats = |query: &str, accept: &str| {
        parkd.call(request("GET", &format!("/channels-stats{query}"), &[BEARER, accept], ""))
    };
    let summary = stats("", "Accept: */*").json();
    assert_eq!(
        [
            &summary["channels"],
            &summary["published_messages"],
            &summary["by_worker"][0]["subscribers"]
        ],
        [3, 5, 1]
    );
    assert_eq!(stats("?id=b*", "Accept: */*").json()["infos"].as_array().unwrap().len(), 1);
    assert!(stats("?id=z*", "Accept: */*").body.ends_with("[\r\n]}\r\n"));
    assert_eq!(
        stats("?id=a", "Accept: text/plain").body,
        "channel: a\r\npublished_messages: 3\r\nstored_messages: 2\r\nactive_subscribers: 1\r\n"
    );
    send(&parkd, "%3C", "x");
    assert!(
        stats("?id=ALL", "Accept: text/html, application/xml").body.contains("<name>&lt;</name>")
    );
    assert_eq!([stats("?id=none", "X: y").status, parkd.get("/channels-stats").status], [404, 401]);
}

#[test]
fn a_stream_has_header_backtrack_messages_and_footer() {
    let parkd = start(
        "header_template = 'H'\nfooter_template = 'F'\nmessage_template = '~ID~|~channel~|~size~|~text~|~x~'",
    );
    ["1", "2", "3"].iter().for_each(|body| _ = send(&parkd, "a.1", body));
    let mut stream = open(&parkd, "/sub/a.1.b2/b/b/", &[]);
    let mut socket = Socket::connect(parkd.address, "/ws/b");
    send(&parkd, "b", "~id~");
    let delete =
        |id: &str, body| parkd.call(request("DELETE", &format!("/pub?id={id}"), &[BEARER], body));
    assert_refused(delete("a.1", ""), 200, "Channel deleted.");
    delete("b", "bye");
    let expected = [
        "H",
        "2|a.1|1|2|~x~",
        "3|a.1|1|3|~x~",
        "1|b|4|~id~|~x~",
        "-2|a.1|15|Channel deleted|~x~",
        "-2|b|3|bye|~x~",
        "F",
    ];
    assert_eq!(std::iter::from_fn(|| read_chunk(&mut stream.0)).collect::<Vec<_>>(), expected);
    assert_eq!([(); 4].map(|()| socket.text()), [0, 3, 5, 6].map(|at| expected[at]));
    assert_eq!(socket.close_reason().0, 1005);
    assert_eq!([delete("none", "").status, parkd.get("/poll/a.1.b9").status], [404, 304]);
}

#[test]
fn a_payload_cannot_forge_a_field_or_leave_its_string() {
    let parkd = start("");
    let mut stream = open(&parkd, "/ev/a", &[]);
    assert_eq!(chunk(&mut stream), ": \n");
    parkd.call(request(
        "POST",
        "/pub?id=a",
        &[BEARER, "event-ID: 7", "Event-Type: t"],
        "a\rid: 9\r\n\nevent: x\n",
    ));
    assert_eq!(
        chunk(&mut stream),
        "id: 7\nevent: t\ndata: a\ndata: id: 9\ndata: \ndata: event: x\ndata: \n\n"
    );

    let parkd = start("escape = 'json'\nmessage_template = '{\"text\":\"~text~\"}'");
    let hostile = "\",\"id\":\"}{</script>\r\n\\";
    send(&parkd, "a", hostile);
    let response = parkd.get("/poll/a.b1");
    assert_eq!(response.json(), json!({"text": hostile}));
    assert!(!response.body.contains("}{") && !response.body.contains('<'));
}

#[test]
fn polls_resume_by_headers_arguments_or_event_id() {
    let parkd = start("message_template = '~text~;'\nbuffer_size = 4");
    let first = parkd.call(request(
        "GET",
        "/sub/a/b",
        &["X-Nginx-PushStream-Mode: polling", "If-Modified-Since: null"],
        "",
    ));
    assert_eq!(first.status, 304);
    for (channel, body) in [("b", "1"), ("a", "2"), ("b", "3")] {
        parkd.call(request(
            "POST",
            &format!("/pub?id={channel}"),
            &[BEARER, &format!("Event-Id: e{body}")],
            body,
        ));
    }
    let resume = |after: &Response, target| {
        parkd.call(request("GET", target, &[&resume_headers(after)], ""))
    };
    let second = resume(&first, "/lp/a.b1/b");
    assert_eq!((&*second.body, second.header("x-parkd-gap")), ("1;2;3;", None));
    let third = resume(&second, "/poll/a/b");
    assert_eq!((third.status, resume_headers(&third)), (304, resume_headers(&second)));

    let time = first.header("last-modified").unwrap().replace(' ', "%20");
    let tag = first.header("etag").unwrap();
    assert_eq!(
        parkd.get(&format!("/lp/a?time={time}&tag={}&callback=a.b_1", &tag[2..])).body,
        "a.b_1([2;]);"
    );
    assert_refused(parkd.get("/lp/a?callback=alert(1)"), 400, "callback");
    assert_eq!(parkd.get("/lp/a/b?tag=&time=&eventid=e1").body, "2;3;");
    assert_eq!(
        parkd.call(request("GET", "/poll/a", &["Last-Event-Id: gone"], "")).header("x-parkd-gap"),
        Some("a")
    );

    (4..8).for_each(|n| _ = send(&parkd, "b", &n.to_string()));
    let late = resume(&first, "/lp/a/b");
    assert_eq!((&*late.body, late.header("x-parkd-gap")), ("2;4;5;6;7;", Some("b")));
}

#[test]
fn one_time_and_tag_resumes_racing_channels_exactly() {
    let config = format!(
        "ring_capacity = 2\nhistory.events = 999\n{}",
        mount("push-stream", "message_template = '~text~ '")
    );
    let parkd = &Parkd::start(4, &config);
    let list = "c0/c1/c2/c3/c4/c5/c6/c7";
    let mut latest = parkd.get(&format!("/poll/{list}"));
    thread::scope(|scope| {
        for channel in list.split('/') {
            scope.spawn(move || {
                let mut connection = parkd.connect();
                for n in 0..300 {
                    connection
                        .call(request(
                            "POST",
                            &format!("/pub?id={channel}"),
                            &[BEARER],
                            &format!("{channel}:{n}"),
                        ))
                        .ok();
                }
            });
        }
        let mut next = [0; 8];
        while next != [300; 8] {
            latest =
                parkd.call(request("GET", &format!("/lp/{list}"), &[&resume_headers(&latest)], ""));
            for (channel, n) in
                latest.body.split_whitespace().map(|word| word[1..].split_once(':').unwrap())
            {
                let expected = &mut next[channel.parse::<usize>().unwrap()];
                assert_eq!(n, expected.to_string());
                *expected += 1;
            }
        }
    });
}

#[test]
fn unstored_messages_reach_only_those_who_wait() {
    let parkd = start("store_messages = false");
    let mut stream = open(&parkd, "/sub/a/b", &[]);
    for body in ["1", "2", "3"] {
        send(&parkd, "a", body);
        assert_eq!(chunk(&mut stream), body);
    }
    assert_eq!(parkd.get("/poll/a.b5").status, 304);
}

#[test]
fn subscribers_are_limited_as_configured() {
    let parkd = start(
        "authorized_channels_only = true\nwildcard_channel_prefix = 'w_'\nwildcard_channel_max_qtd = 1\n\
        max_subscribers_per_channel = 1\nevents_channel_id = 'events'\nallowed_origins = '*'",
    );
    assert_refused(parkd.get("/lp/a"), 403, "could not create");
    assert_eq!(
        Socket::connect(parkd.address, "/ws/a").close_reason(),
        (1008, r#"{"http_status": 403, "explain":"Subscriber could not create channels."}"#.into())
    );
    send(&parkd, "b", "x");
    assert_refused(parkd.get("/sub/w_1"), 403, "wildcard");
    assert_refused(parkd.get("/sub/b/w_1/w_2"), 403, "wildcard");
    assert_refused(parkd.get("/sub/events"), 403, "events channel");
    assert_refused(send(&parkd, "events", "x"), 403, "internal routines");
    assert_eq!(parkd.get("/app/app-key/poll?channel=events").status, 401);
    let _stream = open(&parkd, "/sub/b/w_1", &[]);
    let refusal = parkd.get("/poll/b");
    assert_eq!(refusal.header("access-control-allow-origin"), Some("*"));
    assert_refused(refusal, 403, "limit per channel");
}

#[test]
fn the_events_channel_tells_of_channels_and_subscribers() {
    let parkd = start("events_channel_id = 'events'\nallow_connections_to_events_channel = true");
    let mut events = Socket::connect(parkd.address, "/ws/events");
    drop(open(&parkd, &format!("/sub/a/private-b?auth_token={}", token(&["private-b"])), &[]));
    let notes = [(); 4].map(|()| events.next());
    assert!(notes.iter().all(|note| note["channel"] == "a"), "{notes:?}");
    let kinds: HashSet<_> = notes.iter().map(|note| text(&note["type"])).collect();
    assert_eq!(
        kinds,
        ["channel_created", "client_subscribed", "client_unsubscribed", "channel_destroyed"].into()
    );
}

#[test]
fn a_websocket_may_publish_and_old_browsers_get_padding() {
    let parkd = start(
        "websocket_allow_publish = true\nheader_template = 'H'\nuser_agent = '$arg_ua'\npadding_by_user_agent = 'x{1,2},9,9:[Oo]ld,250,50'",
    );
    let mut padded = open(&parkd, "/sub/a?ua=Old", &[]);
    let mut plain = open(&parkd, "/sub/a", &["User-Agent: Old"]);
    let mut socket = Socket::connect(parkd.address, "/ws/a/b");
    socket.send(json!(1));
    assert_eq!([(); 3].map(|()| socket.text()), ["H", "1", "1"]);
    assert_eq!([(); 2].map(|()| chunk(&mut padded).len()), [251, 101]);
    assert_eq!([(); 2].map(|()| chunk(&mut plain)), ["H", "1"]);
}

#[test]
fn rts_wraps_messages_and_resumes_from_any_of_them() {
    let parkd = Parkd::start(4, &mount("rts", "prefix = '/rt'"));
    let auth = format!("auth_token={}", token(&["a", "b"]));
    let mut socket = Socket::connect(parkd.address, &format!("/rt/websocket/a/forbidden?{auth}"));
    parkd.publish("forbidden", 0);
    let ids = parkd
        .api("POST", "/events", r#"{"channels":["a","private-c","z"],"event":"e","data":{"n":1}}"#)
        .ok();
    let first = socket.next();
    assert_eq!(
        [&first["id"], &first["channel"], &first["channels"], &first["message"]],
        [&ids["ids"]["a"], &json!("a"), &json!(["a", "z"]), &json!({"n": 1})]
    );

    parkd.publish("b", "{\"n\":\n2}");
    parkd.publish("a", "1,\"forged\":\n1");
    let query = format!(
        "{auth}&tag={}&time={}",
        text(&first["tag"]),
        text(&first["time"]).replace(' ', "+")
    );
    let body = parkd.get(&format!("/rt/longpoll/a/b?{query}")).body;
    let messages: Vec<_> = body
        .split('\n')
        .map(|line| serde_json::from_str::<Value>(line).unwrap()["message"].clone())
        .collect();
    assert_eq!(messages, [json!({"n": 2}), json!("1,\"forged\":\n1")]);
    assert_eq!(parkd.get(&format!("/rt/shortpoll/a?{auth}")).status, 304);

    let many: String = (0..51).map(|n| format!("/c{n}")).collect();
    assert_eq!(
        [
            parkd.get("/rt/shortpoll/a").status,
            parkd.get(&format!("/rt/shortpoll{many}?{auth}")).status
        ],
        [401, 400]
    );
    assert_eq!(
        Socket::connect(parkd.address, "/rt/websocket/a?auth_token=x").close_reason().0,
        3401
    );
    assert_eq!(
        Socket::connect(parkd.address, &format!("/rt/websocket/c?{auth}")).close_reason().0,
        3403
    );
    parkd.signal(rustix::process::Signal::TERM);
    assert_eq!(socket.close_reason().0, 3503);
}

#[test]
fn every_interface_hears_every_other_and_keeps_private_channels_closed() {
    let open_mount = |preset| mount(preset, "publish = 'open'");
    let parkd = Parkd::start(4, &["push-stream", "golongpoll", "rts"].map(open_mount).concat());
    let mut pusher = parkd.pusher();
    pusher.subscribe("a");
    let mut native = parkd.subscribe("sse", "channel=a");
    let mut raw = Socket::connect(parkd.address, "/ws/a");
    let mut rts =
        Socket::connect(parkd.address, &format!("/websocket/a?auth_token={}", token(&["a"])));
    parkd.publish("a", "native");
    parkd.signed("POST", "/events", r#"{"name":"e","channel":"a","data":"pusher"}"#).ok();
    parkd.call(request("POST", "/pub?id=a", &[], "push-stream")).ok();
    parkd.call(request("POST", "/publish", &[], r#"{"category":"a","data":"golongpoll"}"#)).ok();
    let polled = parkd.get("/events?timeout=1&category=a&since_time=0").ok();
    for (index, source) in ["native", "pusher", "push-stream", "golongpoll"].into_iter().enumerate()
    {
        let seen = [
            &pusher.next()["data"],
            &native.next()["data"],
            &json!(raw.text()),
            &rts.next()["message"],
            &polled["events"][index]["data"],
        ]
        .map(Value::clone);
        assert_eq!(seen, [source; 5]);
    }

    for name in [
        "private-a",
        "presence-a",
        "user_props_changed.app-id.1",
        "%23server-to-user-1",
        "%70rivate-a",
    ] {
        parkd.call(request("POST", &format!("/pub?id={name}"), &[BEARER], "secret")).ok();
        for target in [
            "/sub/a/N",
            "/lp/N.b1",
            "/poll/N",
            "/ev/N",
            "/sub?channels=N",
            "/pub?id=N",
            "/shortpoll/N",
            "/events?timeout=1&category=N",
        ] {
            assert_eq!(parkd.call(get(&target.replace('N', name))).status, 401, "{target} {name}");
        }
        assert_eq!(Socket::connect(parkd.address, &format!("/ws/{name}")).close_reason().0, 1008);
        assert_eq!(parkd.call(request("POST", &format!("/pub?id={name}"), &[], "x")).status, 401);
    }
    assert_eq!(
        parkd.call(request("POST", "/publish", &[], r#"{"category":"private-a","data":1}"#)).status,
        401
    );
    assert_eq!(parkd.get(&format!("/poll/%23user-1?auth_token={}", token(&["*"]))).status, 403);
    assert_eq!(
        parkd.get(&format!("/poll/private-a.b1?auth_token={}", token(&["private-a"]))).body,
        "secret"
    );
    eventually(|| {
        parkd.get("/channels-stats?id=ALL").json()["infos"].as_array().unwrap().len() == 1
    });
    assert_eq!(parkd.call(request("DELETE", "/pub?id=a", &[], "")).status, 405);
}
