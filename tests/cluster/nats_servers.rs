//! NATS servers of all kinds: old, locked, limited and set up by hand.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::Path;

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use nkeys::KeyPair;
use serde_json::{Value, json};

use crate::support::credentials::certificate;
use crate::support::http::{event, publish};
use crate::support::nats::{JETSTREAM, Nats, NatsCluster};
use crate::support::process::{Parkd, command, eventually};
use crate::support::redis::node;

/// Starts a node that cannot become ready, and waits for its log to name the cause.
#[track_caller]
fn assert_named(url: &str, cause: &str) {
    let (parkd, mut log) = Parkd::start_logged("", |command| _ = command.args(["--nats", url]));
    let line = log.find("NATS is not available");
    assert!(line.contains(cause) && !line.contains("hunter2"), "{line}");
    parkd.get("/ready").assert_error(503, "NATS");
}

fn with_login(server: &Nats, login: &str) -> String {
    format!("nats://{login}@127.0.0.1:{}", server.port)
}

/// Greets as an old server does, and answers nothing but pings.
fn old_server() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("nats://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut socket, _) = listener.accept().unwrap();
        let info =
            json!({"version": "2.9.10", "jetstream": true, "headers": true, "max_payload": 1024});
        write!(socket, "INFO {info}\r\n").unwrap();
        for line in BufReader::new(socket.try_clone().unwrap()).lines().map_while(Result::ok) {
            if line == "PING" {
                _ = socket.write_all(b"PONG\r\n");
            }
        }
    });
    url
}

#[test]
fn a_server_that_cannot_keep_the_promise_is_refused_by_name() {
    assert_named(&old_server(), "it is NATS 2.9.10, and parkd needs 2.12");
    assert_named(&Nats::start("").url(), "it has no JetStream");
    let server = Nats::start(JETSTREAM);
    assert_named(&format!("{}?replicas=3", server.url()), "replicas");
    let by_hand = json!({"name": "parkd-1", "subjects": ["parkd.1.store.>"]});
    server.api("STREAM.CREATE.parkd-1", by_hand);
    assert_named(&server.url(), "the stream parkd-1 must have allow_atomic = true");
}

#[test]
fn the_stream_has_three_replicas_and_grows_with_the_history() {
    let cluster = NatsCluster::start();
    let parkd = node(&cluster.url(), "history.events = 5000");
    parkd.publish("a", 1);
    let config = &cluster.0[0].stream_info()["config"];
    assert_eq!([&config["num_replicas"], &config["max_msgs_per_subject"]], [3, 6000]);

    let other = node(&format!("{}?prefix=other", cluster.url()), "");
    assert_eq!(other.short_poll("channel=a&last=1")["events"], json!([]));
}

/// The permissions are read from the manual, so that it stays true.
#[test]
fn each_missing_permission_is_named_and_the_documented_ones_are_enough() {
    let manual = include_str!("../../docs/nats.md");
    let block = manual.split("```text\npermissions").nth(1).unwrap().split("```").next().unwrap();
    let start = |block: &str| {
        let user = format!("user: parkd, password: hunter2, permissions{block}");
        Nats::start(&format!("{JETSTREAM}\nauthorization {{ users: [{{ {user} }}] }}"))
    };
    let server = start(block);
    let parkd = node(&with_login(&server, "parkd:hunter2"), "history.events = 2000");
    parkd.pusher().join("presence-a", 1);
    parkd.publish("a", 1);
    assert_named(&with_login(&server, "parkd:wrong-hunter2"), "authorization violation");

    std::thread::scope(|scope| {
        for subject in block.split('"').skip(1).step_by(2).filter(|it| !it.contains("UPDATE")) {
            scope.spawn(move || {
                let server = start(&block.replace(subject, "nothing"));
                assert_named(&with_login(&server, "parkd:hunter2"), subject.trim_end_matches('>'));
            });
        }
    });
}

#[test]
fn a_token_and_tls_work_and_the_secret_is_never_shown() {
    let folder = tempfile::tempdir().unwrap();
    let (certificate, key) = certificate(folder.path());
    let tls = format!("tls {{ cert_file: {certificate:?}, key_file: {key:?} }}");
    let server = Nats::start(&format!("{JETSTREAM}\n{tls}\nauthorization {{ token: hunter2 }}"));
    let url = format!("tls://hunter2@127.0.0.1:{}", server.port);
    let parkd = Parkd::start_with("", |command| {
        _ = command.env("PARKD_NATS", &url).env("SSL_CERT_FILE", &certificate)
    });
    parkd.publish("a", 1);
    assert_named(&url, "certificate");

    for (flags, cause) in [
        (["--data-dir", "x", "--nats", &url], "--nats and --data-dir"),
        (["--redis", "redis://x", "--nats", &url], "--redis and --nats"),
        (["--shards", "1", "--nats", "nats://hunter2@host?what=1"], "expected nats://"),
    ] {
        let refusal = command().arg("serve").args(flags).output().unwrap().stderr;
        let refusal = String::from_utf8(refusal).unwrap();
        assert!(refusal.contains(cause) && !refusal.contains("hunter2"), "{refusal}");
    }
}

fn claims_of(subject: &KeyPair, issuer: &KeyPair, nats: Value) -> String {
    let header = json!({"typ": "JWT", "alg": "ed25519-nkey"});
    let claims =
        json!({"iss": issuer.public_key(), "sub": subject.public_key(), "iat": 1, "nats": nats});
    let signed = [header, claims].map(|part| URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    format!("{signed}.{}", URL_SAFE_NO_PAD.encode(issuer.sign(signed.as_bytes()).unwrap()))
}

#[test]
fn a_credentials_file_works() {
    let operator = KeyPair::new_operator();
    let [system, account] = [(); 2].map(|()| KeyPair::new_account());
    let user = KeyPair::new_user();
    let limits = json!({"subs": -1, "data": -1, "payload": -1, "conn": -1, "wildcards": true,
        "disk_storage": -1, "streams": -1, "consumer": -1});
    let server = Nats::start(&format!(
        "{JETSTREAM}\noperator: {}\nsystem_account: {}\nresolver: MEMORY\nresolver_preload {{ {}: {}, {}: {} }}",
        claims_of(&operator, &operator, json!({"type": "operator", "version": 2})),
        system.public_key(),
        system.public_key(),
        claims_of(&system, &operator, json!({"type": "account", "version": 2})),
        account.public_key(),
        claims_of(&account, &operator, json!({"type": "account", "version": 2, "limits": limits})),
    ));
    let rights = json!({"type": "user", "version": 2, "subs": -1, "data": -1, "payload": -1});
    let section = |name: &str, text: &str| {
        format!("-----BEGIN {name}-----\n{text}\n------END {name}------\n")
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = section("NATS USER JWT", &claims_of(&user, &account, rights))
        + &section("USER NKEY SEED", &user.seed().unwrap());
    std::fs::write(&file, text).unwrap();

    let url = |path: &Path| format!("{}?creds={}", server.url(), path.display());
    node(&url(file.path()), "").publish("a", 1);
    assert_named(&url(&file.path().with_extension("missing")), "cannot use the credentials in");
}

#[test]
fn limits_are_refusals_that_name_their_cause() {
    let server =
        Nats::start("jetstream { store_dir: store, max_file_store: 2MB }\nmax_payload: 64KB");
    let parkd = node(&server.url(), "limits.data = '100KiB'\nhistory.retained = 600");
    let send = |bytes: usize| parkd.call(publish(&event("a", "x".repeat(bytes))));
    send(70_000).assert_error(503, "max_payload is 65536 bytes");

    let operations = json!({"text": "x".repeat(250), "more": "x".repeat(250)}).to_string();
    parkd.api("POST", "/users/1/props", &operations).ok();
    parkd.api("POST", "/users/2/props", &operations).assert_error(507, "history.retained");

    let refusal = (0..100).map(|_| send(40_000)).find(|response| response.status != 200).unwrap();
    refusal.assert_error(503, "insufficient");
}

#[test]
fn what_has_expired_leaves_the_stream() {
    let server = Nats::start(JETSTREAM);
    let parkd = node(&server.url(), "history.ttl = '1s'");
    let records = || {
        let subjects = &server.stream_info()["state"]["subjects"];
        subjects.as_object().unwrap().keys().filter(|name| name.contains(".channel.")).count()
    };
    parkd.publish("a", 1);
    assert_eq!(records(), 1);
    eventually(|| records() == 0);
    parkd.publish("a", 2);
    assert_eq!(parkd.short_poll("channel=a&last=9")["events"][0]["data"], 2);
}

#[test]
fn a_setting_that_goes_wrong_later_is_named_too() {
    let server = Nats::start(JETSTREAM);
    let (parkd, mut log) =
        Parkd::start_logged("", |command| _ = command.args(["--nats", &server.url()]));
    parkd.await_ready();
    let mut config = server.stream_info()["config"].clone();
    config["max_age"] = json!(600_000_000_000u64);
    server.api("STREAM.UPDATE.parkd-1", config.clone());
    log.find("must have max_age = 0");
    eventually(|| parkd.get("/ready").status == 503);
    config["max_age"] = json!(0);
    server.api("STREAM.UPDATE.parkd-1", config);
    parkd.await_ready();
}
