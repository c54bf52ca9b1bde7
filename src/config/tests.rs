use std::time::Duration;

use super::values::Size;
use super::*;

const APP: &str = "[[apps]]\nid = 7\nkey = \"k\"\nsecret = \"hunter2\"\n";

fn complaint(text: &str) -> String {
    file::parse("parkd.toml", text).unwrap_err().to_string()
}

fn with_variables(text: &str, variables: &[(&str, &str)]) -> Result<Settings, ConfigError> {
    let mut settings = file::parse("parkd.toml", text)?;
    let variables = variables.iter().map(|(name, value)| (name.into(), value.into())).collect();
    environment::apply(&mut settings, &variables).map(|()| settings)
}

#[test]
fn units_are_read_in_any_case() {
    assert_eq!("1.5 kib".parse(), Ok(Size(1536)));
    assert_eq!("2MB".parse(), Ok(Size(2_000_000)));
    assert_eq!("5M".parse(), Ok(Span::seconds(300)));
    assert_eq!("250ms".parse(), Ok(Span(Duration::from_millis(250))));
    for bad in ["", "0", "-1", "1e3", "5 parsecs", "."] {
        assert!(bad.parse::<Size>().is_err() && bad.parse::<Span>().is_err(), "{bad}");
    }
}

#[test]
fn an_error_gives_file_line_and_expectation() {
    for (text, expected) in [
        ("\nlisen = 1", "parkd.toml, line 2: unknown field `lisen`, expected one of `listen`"),
        ("[history]\nttl = \"soon\"", "parkd.toml, line 2: `ttl`: expected a time above zero"),
        ("shards = 0", "parkd.toml, line 1: `shards`: expected a whole number from 1 to 256"),
        ("shards = true", "`shards`: invalid type: boolean, expected a whole number from 1"),
        ("[[apps]]\nid = \"a\"", "parkd.toml, line 1: missing field `key`"),
        ("[[apps]]\nid = 'a'\nkey = 'b'", "line 1: missing field `secret`"),
        ("[apps]", "line 1: invalid type: map, expected a sequence; write [[apps]]"),
        (&format!("{APP}data_dir = 'x'"), "; this key belongs above the first table"),
        (&format!("{APP}[[mounts]]\npreset = 'rts'\napp = 'x'"), "line 5: no app has the id `x`"),
        (&APP.repeat(2), "parkd.toml, line 6: `id`: another app already has the id `7`"),
    ] {
        assert!(complaint(text).contains(expected), "{}", complaint(text));
    }
}

#[test]
fn a_secret_stays_out_of_errors_and_debug_output() {
    assert!(!complaint("[[apps]]\nsecret = \"hunter2").contains("hunter2"));
    assert!(!complaint("[[apps]]\nsecret = hunter2").contains("hunter2"));
    let mistyped = complaint(&format!("{APP}webhooks = ['https://example.com/hunter2']"));
    assert!(mistyped.contains("string, expected") && !mistyped.contains("hunter2"), "{mistyped}");
    assert!(!format!("{:?}", Config::from_toml(APP).unwrap()).contains("hunter2"));
}

#[test]
fn a_variable_beats_the_file_unless_it_is_empty() {
    let variables = [("PARKD_SHARDS", "3"), ("PARKD_HISTORY_EVENTS", "")];
    let settings = with_variables("shards = 2\n[history]\nevents = 9", &variables).unwrap();
    assert_eq!((settings.shards.unwrap().0, settings.history.events.0), (3, 9));

    let error = with_variables("", &[("PARKD_HISTORY_TTL", "x")]).unwrap_err();
    assert!(error.to_string().starts_with("PARKD_HISTORY_TTL: expected a time"));
}

#[test]
fn the_default_app_serves_only_when_no_other_does() {
    let variables = [("PARKD_APP_ID", "mine"), ("PUSHER_APP_ID", "theirs")];
    assert_eq!(with_variables("", &variables[1..]).unwrap().apps()[0].id(), "theirs");
    assert_eq!(with_variables("", &variables).unwrap().apps()[0].id(), "mine");
    assert_eq!(with_variables(APP, &variables).unwrap().apps()[0].id(), "7");
}

#[test]
fn the_built_in_secret_is_for_loopback_only() {
    let check = |text, variables| with_variables(text, variables).unwrap().check();
    assert!(check("listen = \"[::1]:1\"", &[]).is_ok());
    assert!(check("listen = \"0.0.0.0:1\"", &[]).is_err());
    assert!(check("listen = \"0.0.0.0:1\"", &[("PARKD_APP_SECRET", "change-me")]).is_err());
    assert!(check("listen = \"0.0.0.0:1\"", &[("PARKD_APP_SECRET", "mine")]).is_ok());
}

#[test]
fn soketis_variables_describe_the_default_app() {
    let webhooks = r#"[{"url":"http://localhost/h","event_types":["member_added"],"filter":{"channel_name_starts_with":"presence-a"}}]"#;
    let settings = with_variables(
        "",
        &[
            ("SOKETI_DEFAULT_APP_KEY", "theirs"),
            ("SOKETI_DEFAULT_APP_SECRET", "hunter2"),
            ("SOKETI_DEFAULT_APP_ID", "theirs"),
            ("PARKD_APP_ID", "ours"),
            ("SOKETI_DEFAULT_APP_ENABLE_CLIENT_MESSAGES", "1"),
            ("SOKETI_DEFAULT_APP_MAX_CONNS", "-1"),
            ("SOKETI_DEFAULT_APP_MAX_BACKEND_EVENTS_PER_SEC", "50"),
            ("SOKETI_DEFAULT_APP_WEBHOOKS", webhooks),
            ("SOKETI_WEBHOOKS_BATCHING", "true"),
            ("SOKETI_PORT", "6002"),
        ],
    )
    .unwrap();
    let app = &settings.apps()[0];
    assert_eq!((app.id(), app.key(), app.client_events), ("ours", "theirs", true));
    assert_eq!((app.quotas.connections, app.rates.events), (None, Some(Rate::new(50, 1))));
    assert!(app.webhooks[0].wants(HookKind::MemberAdded, "presence-ab"));
    assert!(!app.webhooks[0].wants(HookKind::MemberAdded, "presence-b"));
    assert_eq!(app.webhooks[0].batch, Some(Span(Duration::from_millis(50))));
    assert_eq!(settings.listen.0[0].to_string(), "0.0.0.0:6002");
}

#[test]
fn reverbs_public_address_is_not_the_one_to_listen_on() {
    let mut variables =
        vec![("REVERB_APP_KEY", "k"), ("REVERB_HOST", "example.com"), ("REVERB_PORT", "443")];
    let settings = with_variables("", &variables).unwrap();
    assert_eq!(settings.listen, Settings::default().listen);
    assert!(settings.apps()[0].client_events);

    variables.extend([
        ("REVERB_SERVER_HOST", "127.0.0.2"),
        ("REVERB_APP_ACCEPT_CLIENT_EVENTS_FROM", "none"),
    ]);
    let settings = with_variables("", &variables).unwrap();
    assert_eq!(settings.listen.0[0].to_string(), "127.0.0.2:8080");
    assert!(!settings.apps()[0].client_events);
    assert_eq!(with_variables("listen = '[::1]:7'", &variables).unwrap().listen.0[0].port(), 7);
}

#[test]
fn origins_match_by_host_or_in_whole() {
    let text = format!("{APP}allowed_origins = ['*.example.com', 'http://localhost:3000/']");
    let settings = file::parse("", &text).unwrap();
    for (origin, is_allowed) in [
        ("https://App.Example.com", true),
        ("https://a.example.com:8443", true),
        ("http://localhost:3000", true),
        ("http://localhost:3001", false),
        ("https://a.example.com.evil.test", false),
        ("https://notexample.com", false),
        ("null", false),
    ] {
        assert_eq!(settings.apps()[0].allows_origin(origin), is_allowed, "{origin}");
    }
}

#[test]
fn a_mount_is_checked_as_a_whole() {
    let mount = |preset: &str, rest: &str| format!("[[mounts]]\npreset = '{preset}'\n{rest}\n");
    for (text, expected) in [
        (
            mount("rts", "") + &mount("probe", "prefix = 'longpoll/'"),
            "line 4: the path `/longpoll/` is claimed twice",
        ),
        (mount("golongpoll", "hold = 1"), "line 3: `hold`: this is not a setting of this preset"),
        (mount("golongpoll", "paths.websocket = '/w'"), "no Websocket route"),
        (mount("push-stream", "user_agent = 'ua'"), "line 3: `user_agent`: expected \"$arg_NAME\""),
        (mount("push-stream", "padding_by_user_agent = 'a,1'"), "line 3"),
        (mount("probe", "keepalive_interval = 1"), "need early headers"),
        ("[[mounts]]".to_owned(), "missing field `preset`"),
    ] {
        assert!(complaint(&text).contains(expected), "{}", complaint(&text));
    }
    assert!(file::parse("", &mount("rts", "app = 'nobody'")).unwrap().check().is_err());
}

#[test]
fn values_are_read_as_shells_kubernetes_and_nginx_write_them() {
    for (clean, variants) in [
        (
            "listen = '0.0.0.0:6001'",
            &[
                "listen = ':6001'",
                "listen = 6001",
                "listen = '*:6001'",
                "listen = 'http://0.0.0.0:6001/'",
            ][..],
        ),
        ("listen = ['0.0.0.0:1', '[::]:1']", &["listen = '0.0.0.0:1 :::1,'"]),
        (
            "history.ttl = 5400",
            &[
                "history.ttl = '1h30m'",
                "history.ttl = '1h 30m'",
                "history.ttl = '90 Minutes'",
                "history.ttl = 'PT1H30M'",
                "history.ttl = 5400.0",
            ],
        ),
        ("history.ttl = '14d'", &["history.ttl = '2w'"]),
        (
            "history.memory = '512MiB'",
            &[
                "history.memory = '512Mi'",
                "history.memory = '512m'",
                "history.memory = '536_870_912 bytes'",
            ],
        ),
        ("compression = true\nlog = 'json'", &["compression = 'on'\nlog = 'JSON'"]),
        (
            &format!("{APP}rates.events = 10"),
            &[
                &format!("{APP}rates.events = '10r/s'"),
                &format!("{APP}rates.events = '10 per second'"),
            ],
        ),
        (
            &format!("{APP}allowed_origins = ['a.test', 'b.test']"),
            &[&format!("{APP}allowed_origins = 'a.test, B.test'")],
        ),
    ] {
        let read = |text| format!("{:?}", file::parse("", text).unwrap());
        variants.iter().for_each(|variant| assert_eq!(read(variant), read(clean), "{variant}"));
    }
    assert!(complaint(r#"{"appManager.driver": "array"}"#).contains("docs/pusher.md"));
}

#[test]
fn an_env_file_is_read_as_laravel_reads_it() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = "\u{feff}# comment\r\nexport A=one # note\r\nB=\"${A} \\\"two\\\"\nlines\"\nC='${A}'\nD=pa$$word\nE=\nSET=file\n";
    std::fs::write(&file, text).unwrap();
    let mut variables = Variables::from([("SET".into(), "outside".into())]);
    add_env_file(&mut variables, file.path()).unwrap();
    let values: Vec<_> = variables.values().map(|value| value.to_str().unwrap()).collect();
    assert_eq!(values, ["one", "one \"two\"\nlines", "${A}", "pa$$word", "", "outside"]);

    std::fs::write(&file, "A=1\nB=\"hunter2").unwrap();
    let error = add_env_file(&mut variables, file.path()).unwrap_err().to_string();
    assert!(error.ends_with("line 2: the quote is not closed"), "{error}");
}
