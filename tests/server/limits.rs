use std::process::Command;

use crate::support::client::{Http, Socket};
use crate::support::credentials::token;
use crate::support::http::{event, get, publish, request};
use crate::support::process::{Parkd, command, eventually, mount};
use crate::support::simulation::frame;

#[test]
fn each_size_limit_holds_at_its_edge_and_refuses_past_it() {
    let parkd = Parkd::start(1, "");
    let filled = |template: &str, length: usize| {
        template.replace('#', &"x".repeat(length + 1 - template.len()))
    };
    let line = |length| filled("GET /health?# HTTP/1.1", length) + "\r\nHost: a\r\n\r\n";
    let head = |length| filled("GET /health HTTP/1.1\r\nHost: a\r\nCookie: #\r\n\r\n", length);
    let fields = |count: usize| {
        format!("GET /health HTTP/1.1\r\nHost: a\r\n{}\r\n", "A: b\r\n".repeat(count - 1))
    };
    let body = |length| {
        publish(&filled(r##"{"channel":"a","event":"e","data":1,"ignored":"#"}"##, length))
    };
    let depth = |levels: usize| {
        publish(&format!(
            r#"{{"channel":"a","event":"e","data":{}{}}}"#,
            "[".repeat(levels - 1),
            "]".repeat(levels - 1)
        ))
    };
    let data = |length| publish(&event("a", "x".repeat(length)));
    let channels = |count| {
        get(&format!(
            "/app/app-key/poll?wait=0{}",
            (0..count).map(|n| format!("&channel={n}")).collect::<String>()
        ))
    };
    let cases = [
        (&line as &dyn Fn(usize) -> String, 32 << 10, 414),
        (&head, 64 << 10, 431),
        (&fields, 128, 431),
        (&body, 1 << 20, 413),
        (&depth, 128, 400),
        (&data, 64 << 10, 413),
        (&channels, 100, 400),
    ];
    for (make, edge, status) in cases {
        assert_eq!(
            [edge, edge + 1].map(|size| parkd.call(make(size)).status),
            [200, status],
            "{edge}"
        );
    }
}

#[test]
fn websocket_messages_are_limited_in_size_and_fragments() {
    let parkd = Parkd::start(1, "");
    let ping = br#"{"event":"pusher:ping"}"#;
    let sized =
        |length: usize| frame(0x81, &[&ping[..], &vec![b' '; length - ping.len()]].concat());
    let split = |count: usize| {
        [frame(0x01, ping), frame(0x00, b"").repeat(count - 2), frame(0x80, b"")].concat()
    };
    for (make, edge) in
        [(&sized as &dyn Fn(usize) -> Vec<u8>, 2 * 65_536 + 16_384), (&split, 100_000)]
    {
        let mut client = parkd.pusher();
        std::io::Write::write_all(
            client.socket.0.get_mut(),
            &[make(edge), make(edge + 1)].concat(),
        )
        .unwrap();
        assert_eq!(client.next()["event"], "pusher:pong");
        assert_eq!(client.socket.close_reason().0, 1009);
    }
}

#[test]
fn at_capacity_each_protocol_is_told_to_come_back_in_its_own_way() {
    let parkd = Parkd::start(
        4,
        &format!("limits.connections = 3\n{}{}", mount("push-stream", ""), mount("rts", "")),
    );
    let mut clients: Vec<_> = (0..3).map(|_| parkd.pusher()).collect();
    let poll = parkd.get("/app/app-key/poll?channel=a");
    assert_eq!(
        (poll.status, poll.header("retry-after"), poll.header("connection")),
        (503, Some("1"), Some("close"))
    );
    for target in ["/app/app-key/sse?channel=a", "/ev/a"] {
        let response = parkd.get(target);
        assert_eq!(
            (response.status, response.header("content-type")),
            (200, Some("text/event-stream"))
        );
        assert!(response.body.contains("\nretry: "));
    }
    let rts = format!("/websocket/a?auth_token={}", token(&["a"]));
    for (target, code) in
        [("/app/app-key", 4100), ("/app/app-key/ws?channel=a", 1013), (&rts, 3503)]
    {
        assert_eq!(Socket::connect(parkd.address, target).close_reason().0, code);
    }
    assert!(
        parkd.call(request("POST", "/app/app-key/1/a/xhr", &[], "")).body.starts_with("o\nc[4100,")
    );
    assert_eq!(parkd.connect().rest(), "", "a silent one is closed");

    clients[0].subscribe("a");
    parkd.publish("a", "backends still get through");
    assert_eq!(clients[0].next()["event"], "e");
    clients.pop();
    eventually(|| parkd.get("/app/app-key/poll?channel=a&wait=0").status == 200);
}

#[test]
fn out_of_descriptors_it_neither_spins_nor_stays_down() {
    let mut limited = Command::new("prlimit");
    limited.args([
        "--nofile=200:200",
        env!("CARGO_BIN_EXE_parkd"),
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--shards",
        "2",
    ]);
    let parkd = Parkd::spawn(limited, tempfile::tempdir().unwrap());
    let mut early = parkd.pusher();
    let mut crowd: Vec<_> = (0..300).map(|_| parkd.connect()).collect();
    eventually(|| parkd.open_files() >= 150);
    let cpu_ticks = || {
        std::fs::read_dir(format!("/proc/{}/task", parkd.pid()))
            .unwrap()
            .map(|task| {
                let stat = std::fs::read_to_string(task.unwrap().path().join("stat")).unwrap();
                stat.rsplit(')')
                    .next()
                    .unwrap()
                    .split(' ')
                    .skip(12)
                    .take(2)
                    .map(|ticks| ticks.parse::<u64>().unwrap())
                    .sum::<u64>()
            })
            .sum::<u64>()
    };
    let before = cpu_ticks();
    crowd[299].call(get("/app/app-key/poll?channel=a")).assert_error(503, "no more connections");
    assert!(cpu_ticks() - before < 50, "it spun while it waited for descriptors");
    early.assert_quiet();
    crowd.clear();
    eventually(|| parkd.get("/app/app-key/poll?channel=a&wait=0").status == 200);
}

#[test]
fn only_a_trusted_proxy_may_name_the_client() {
    let subscribe = |parkd: &Parkd, preamble: &str, forwarded: &str| -> (bool, Http) {
        let mut connection = parkd.connect();
        let stream = request(
            "GET",
            "/app/app-key/stream?channel=a",
            &[&format!("X-Forwarded-For: {forwarded}")],
            "",
        );
        (connection.call(preamble.to_owned() + &stream).status == 200, connection)
    };
    let admitted =
        |results: &[(bool, Http)]| results.iter().map(|result| result.0).collect::<Vec<_>>();
    let start = |proxy: &str| {
        Parkd::start(4, &format!("limits.connections_per_address = 1\nproxy = {{ {proxy} }}"))
    };

    let parkd = start("");
    assert_eq!(
        admitted(&["192.0.2.1", "192.0.2.2"].map(|client| subscribe(&parkd, "", client))),
        [true, false]
    );
    eventually(|| subscribe(&parkd, "", "").0);

    let parkd = start("trusted = ['127.0.0.1', '10.0.0.0/8']");
    let clients = [
        "192.0.2.1",
        "192.0.2.2, 10.0.0.1",
        "192.0.2.9, 192.0.2.1",
        "2001:db8::1",
        "[2001:db8::2]:80",
    ];
    assert_eq!(
        admitted(&clients.map(|client| subscribe(&parkd, "", client))),
        [true, true, false, true, false]
    );

    let parkd = start("trusted = '127.0.0.1', protocol = true");
    let through = |(last, claimed)| {
        subscribe(&parkd, &format!("PROXY TCP4 192.0.2.{last} 127.0.0.1 1 2\r\n"), claimed)
    };
    assert_eq!(admitted(&[(1, ""), (2, ""), (1, "192.0.2.3")].map(through)), [true, true, false]);
    parkd.get("/health").assert_error(400, "PROXY");
}

#[test]
fn ipv4_and_ipv6_listen_side_by_side_and_probe_their_peers() {
    let mut both = command();
    let port = crate::support::redis::free_port();
    both.args(["serve", "--listen", &format!("127.0.0.1:{port},[::1]:{port}")]);
    let mut parkd = Parkd::spawn(both, tempfile::tempdir().unwrap());
    let mut clients = [parkd.address, parkd.next_address()].map(Http::connect);
    clients.iter_mut().for_each(|client| _ = client.call(get("/health")).ok());
    // Timer 2 on an established socket is the keep-alive.
    let is_probing = |line: &str| matches!(line.split_whitespace().collect::<Vec<_>>()[..], [_, local, _, "01", _, timer, ..] if local.ends_with(&format!(":{port:04X}")) && timer.starts_with("02"));
    eventually(|| {
        ["tcp", "tcp6"].iter().all(|table| {
            std::fs::read_to_string(format!("/proc/net/{table}")).unwrap().lines().any(is_probing)
        })
    });
}
