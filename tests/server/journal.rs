use std::collections::HashMap;
use std::fs;
use std::io::{BufRead, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::thread;
use std::time::Duration;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::client::Http;
use crate::support::http::{BEARER, Response, data_of, event, publish, request, text};
use crate::support::process::{Parkd, app, command, eventually, mount};

const FOR_EVER: &str = "history = { events = 1000000, ttl = '36500d' }\n";

fn start(data: &Path, shards: usize, config: &str) -> Parkd {
    Parkd::start_with(config, |command| {
        _ = command.args(["--shards", &shards.to_string(), "--data-dir", "."]).current_dir(data)
    })
}

fn stop(mut parkd: Parkd) {
    parkd.signal(Signal::TERM);
    assert!(parkd.wait().success());
}

fn files(data: &Path, ending: &str) -> Vec<PathBuf> {
    let paths = fs::read_dir(data).unwrap().map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths.filter(|path| path.to_string_lossy().ends_with(ending)).collect();
    paths.sort();
    paths
}

fn copy(from: &Path) -> tempfile::TempDir {
    let to = tempfile::tempdir().unwrap();
    files(from, "")
        .iter()
        .for_each(|file| _ = fs::copy(file, to.path().join(file.file_name().unwrap())).unwrap());
    to
}

/// The events after a cursor, and whether there was a gap.
fn read_all(parkd: &Parkd, query: &str, cursor: &str) -> (Vec<Value>, bool) {
    let mut cursor = cursor.to_owned();
    let mut events = Vec::new();
    let mut has_gap = false;
    loop {
        let page = parkd.short_poll(&format!("{query}&cursor={cursor}"));
        has_gap |= page["gaps"] != json!([]);
        match page["events"].as_array().unwrap() {
            more if more.is_empty() => return (events, has_gap),
            more => events.extend(more.iter().cloned()),
        }
        cursor = text(&page["cursor"]).to_owned();
    }
}

fn read_data(parkd: &Parkd, cursor: &str) -> (Vec<Value>, bool) {
    let (events, has_gap) = read_all(parkd, "channel=a", cursor);
    (data_of(&json!({"events": events})), has_gap)
}

/// Returns the ids that were acknowledged before the server died.
fn publish_until_cut(mut connection: Http, channel: &str) -> Vec<String> {
    let mut ids = Vec::new();
    while connection
        .0
        .get_mut()
        .write_all(publish(&event(channel, "x".repeat(300))).as_bytes())
        .is_ok()
        && connection.0.fill_buf().is_ok_and(|bytes| !bytes.is_empty())
    {
        ids.push(text(&connection.response().ok()["id"]).to_owned());
    }
    ids
}

#[test]
fn every_acknowledged_event_survives_kills_and_changes_of_shard_count() {
    let data = tempfile::tempdir().unwrap();
    let mut random = fastrand::Rng::with_seed(5);
    let channels: Vec<_> = (0..6).map(|n| format!("c{n}")).collect();
    let query: String = channels.iter().map(|name| format!("channel={name}&")).collect();
    let cursor = start(data.path(), 2, FOR_EVER).cursor(&query);
    let mut acknowledged = HashMap::<&str, Vec<String>>::new();
    for _ in 0..20 {
        let parkd = start(data.path(), random.usize(1..=6), FOR_EVER);
        thread::scope(|scope| {
            let spawn = |name| {
                let connection = parkd.connect();
                scope.spawn(move || publish_until_cut(connection, name))
            };
            let publishers: Vec<_> = channels.iter().map(|name| spawn(name)).collect();
            thread::sleep(Duration::from_millis(random.u64(..120)));
            parkd.signal(Signal::KILL);
            for (name, publisher) in channels.iter().zip(publishers) {
                acknowledged.entry(name).or_default().extend(publisher.join().unwrap());
            }
        });
        drop(parkd);

        let mut starting = command();
        starting.args([
            "serve",
            "--listen",
            "127.0.0.1:0",
            "--shards",
            &random.usize(1..=6).to_string(),
        ]);
        let mut starting = starting
            .env("PARKD_HISTORY_EVENTS", "1000000")
            .env("PARKD_DATA_DIR", data.path())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        thread::sleep(Duration::from_millis(random.u64(..60)));
        starting.kill().unwrap();
        starting.wait().unwrap();
    }
    let (events, has_gap) = read_all(&start(data.path(), 3, FOR_EVER), &query, &cursor);
    assert!(!has_gap && acknowledged.values().map(Vec::len).sum::<usize>() > 100);
    for (channel, ids) in acknowledged {
        let stored: Vec<_> = events
            .iter()
            .filter(|event| event["channel"] == channel)
            .map(|event| text(&event["id"]))
            .collect();
        assert!(stored.is_sorted_by(|left, right| left < right));
        assert!(
            ids.iter().all(|id| stored.binary_search(&&**id).is_ok()),
            "{channel} lost an event"
        );
    }
}

fn everything() -> String {
    format!(
        "history = {{ events = 3, ttl = '36500d' }}\n{}{}",
        mount("push-stream", "message_template = '~id~:~event-id~ '"),
        mount("golongpoll", "delete_after_first_retrieval = true")
    )
}

fn store_everything(parkd: &Parkd) {
    let call = |method, target, body| {
        parkd.call(request(method, target, &[BEARER, "Event-Id: last"], body))
    };
    (1..=4).for_each(|n| _ = parkd.publish("a", n));
    call("POST", "/pub?id=a", "raw");
    parkd
        .api(
            "POST",
            "/events",
            r#"{"channel":"cache-b#cache-3000000000","event":"e","data":1.10,"tags":{"k":"v"}}"#,
        )
        .ok();
    parkd.api("POST", "/users/7/props", r#"{"n":1}"#).ok();
    ["deleted", "consumed"].iter().for_each(|channel| _ = parkd.publish(channel, 1));
    call("DELETE", "/pub?id=deleted", "");
    call("GET", "/events?category=consumed&since_time=0&timeout=1", "");
}

#[track_caller]
fn assert_everything(parkd: &Parkd, cursor_before_all: &str) {
    assert_eq!(read_data(parkd, cursor_before_all), (vec![json!(3), json!(4), json!("raw")], true));
    assert_eq!(parkd.get("/poll/a.b9").body, "3: 4: 5:last ");
    assert_eq!(parkd.pusher().subscribe("cache-b#cache-3000000000").next()["data"], "1.10");
    assert_eq!(
        parkd.short_poll("channel=cache-b%23cache-3000000000&last=1")["events"][0]["tags"],
        json!({"k": "v"})
    );
    assert_eq!(parkd.api("GET", "/users/7/props", "").ok()["props"], json!({"n": 1}));
    assert_eq!(parkd.short_poll("channel=deleted&channel=consumed&last=9")["events"], json!([]));
}

#[test]
fn every_kind_of_state_is_restored_from_segments_and_from_checkpoints() {
    let data = tempfile::tempdir().unwrap();
    let parkd = start(data.path(), 4, &everything());
    let before = parkd.cursor("channel=a");
    let before_deleted = parkd.cursor("channel=deleted");
    store_everything(&parkd);
    let keyed = r#"{"channel":"k","event":"e","data":1,"idempotency_key":"once"}"#;
    let first = parkd.api("POST", "/events", keyed).ok();
    let after = parkd.cursor("channel=a");
    drop(parkd);
    for shards in [1, 3, 2] {
        let old = files(data.path(), ".journal");
        let parkd = start(data.path(), shards, &everything());
        assert_everything(&parkd, &before);
        assert_eq!(read_data(&parkd, &after), (vec![], false));
        assert!(read_all(&parkd, "channel=deleted", &before_deleted).1);
        assert_eq!(parkd.api("POST", "/events", keyed).ok(), first);
        eventually(|| old.iter().all(|file| !file.exists()));
    }
}

/// Each holds what `store_everything` stores, as a checkpoint and as a segment.
fn fixture(format: u32) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/journal-{format}"))
}

#[test]
fn every_format_opens_whole() {
    [1, 2].map(fixture).iter().for_each(|fixture| assert_opens_whole(fixture));
}

fn assert_opens_whole(fixture: &Path) {
    let data = copy(fixture);
    let parkd = start(data.path(), 3, &everything());
    let cursors = fs::read_to_string(fixture.join("cursors.txt")).unwrap();
    let (before, after) = cursors.trim().split_once('\n').unwrap();
    assert_everything(&parkd, before);
    assert_eq!(read_data(&parkd, after), (vec![], false));
}

/// A journal of the events 1 to 3, with the cursor before them and its last segment.
fn three_events(is_killed: bool) -> (tempfile::TempDir, String, PathBuf) {
    let data = tempfile::tempdir().unwrap();
    let parkd = start(data.path(), 1, "");
    let cursor = parkd.cursor("channel=a");
    (1..=3).for_each(|n| _ = parkd.publish("a", n));
    if is_killed {
        drop(parkd)
    } else {
        stop(parkd)
    }
    let name = segment_with(data.path(), "app-id");
    (data, cursor, name)
}

/// The name of the last segment that holds `text`.
fn segment_with(data: &Path, text: &str) -> PathBuf {
    let holds = |file: &PathBuf| crate::support::peer::count(&fs::read(file).unwrap(), text) > 0;
    files(data, ".journal").into_iter().rfind(holds).unwrap().file_name().unwrap().into()
}

/// In a segment, the header and each commit take a block.
const BLOCK: usize = 4096;

#[test]
fn a_final_commit_may_be_torn_at_any_sector() {
    let data = tempfile::tempdir().unwrap();
    let parkd = start(data.path(), 1, "");
    let cursor = parkd.cursor("channel=a");
    parkd.publish("a", 1);
    parkd.publish("a", "x".repeat(5000));
    drop(parkd);
    let name = segment_with(data.path(), "xxxx");
    for written in (0..5000).step_by(512) {
        let torn = copy(data.path());
        let mut bytes = fs::read(data.path().join(&name)).unwrap();
        bytes[2 * BLOCK + written..].fill(0);
        fs::write(torn.path().join(&name), bytes).unwrap();
        let parkd = start(torn.path(), 1, "");
        parkd.publish("a", 3);
        assert_eq!(read_data(&parkd, &cursor), (vec![json!(1), json!(3)], false), "{written}");
    }
}

#[test]
fn whatever_is_missing_from_a_directory_is_a_gap_and_is_logged() {
    let harms: [fn(&Path); 4] = [
        |file| fs::remove_file(file).unwrap(),
        |file| fs::write(file, "").unwrap(),
        |file| fs::write(file, &fs::read(file).unwrap()[..2 * BLOCK]).unwrap(),
        |file| fs::write(file, vec![0; fs::read(file).unwrap().len()]).unwrap(),
    ];
    for is_killed in [false, true] {
        let (data, cursor, name) = three_events(is_killed);
        for harm in harms {
            let harmed = copy(data.path());
            harm(&harmed.path().join(&name));
            let log = tempfile::NamedTempFile::new().unwrap();
            let parkd = Parkd::start_with("", |command| {
                _ = command.arg("--data-dir").arg(harmed.path()).stderr(log.reopen().unwrap())
            });
            assert!(read_data(&parkd, &cursor).1);
            assert!(fs::read_to_string(log.path()).unwrap().contains(name.to_str().unwrap()));
        }
    }
}

#[test]
fn a_directory_of_format_1_that_has_lost_its_segments_is_a_gap() {
    let data = copy(&fixture(1));
    files(data.path(), ".journal").iter().for_each(|file| fs::remove_file(file).unwrap());
    let cursors = fs::read_to_string(data.path().join("cursors.txt")).unwrap();
    assert!(read_data(&start(data.path(), 1, &everything()), cursors.lines().last().unwrap()).1);
}

#[test]
fn silent_connections_cannot_take_the_descriptors_that_storage_needs() {
    let data = tempfile::tempdir().unwrap();
    let mut limited = Command::new("prlimit");
    limited.args([
        "--nofile=256:256",
        env!("CARGO_BIN_EXE_parkd"),
        "serve",
        "--listen",
        "127.0.0.1:0",
        "--shards",
        "2",
    ]);
    limited.arg("--data-dir").arg(data.path()).env("PARKD_HISTORY_EVENTS", "2");
    let parkd = Parkd::spawn(limited, tempfile::tempdir().unwrap());
    let mut publisher = parkd.connect();
    publisher.call(publish(&event("a", 1))).ok();
    let _crowd: Vec<_> = (0..450).map(|_| parkd.connect()).collect();
    for n in 0..400 {
        publisher.call(publish(&event(&format!("c{}", n % 4), "x".repeat(60_000)))).ok();
    }
}

#[test]
fn damage_costs_its_record_shows_as_a_gap_and_is_kept() {
    let (data, cursor, name) = three_events(false);
    let path = data.path().join(name);
    let log = data.path().join("log");
    let mut bytes = fs::read(&path).unwrap();
    let second = 2 * BLOCK;
    bytes[second + 30] ^= 1;
    fs::write(&path, &bytes).unwrap();
    for _ in 0..2 {
        let log = fs::File::options().create(true).append(true).open(&log).unwrap();
        let parkd = Parkd::start_with("", |command| {
            _ = command.arg("--data-dir").arg(data.path()).stderr(log)
        });
        assert_eq!(read_data(&parkd, &cursor), (vec![json!(1), json!(3)], true));
        assert_eq!(read_data(&parkd, &parkd.cursor("channel=a")), (vec![], false));
        eventually(|| !path.exists());
    }
    assert!(
        fs::read_to_string(log)
            .unwrap()
            .contains(&format!("{} is damaged at offset {second},", path.display()))
    );
    assert_eq!(fs::read(path.with_extension("damaged")).unwrap(), bytes);
}

#[test]
fn an_app_that_missed_a_run_gets_a_gap_and_others_do_not() {
    let data = tempfile::tempdir().unwrap();
    let other = "[[apps]]\nid = 'o'\nkey = 'o'\nsecret = 'o'\n";
    let both = app("") + other;
    let parkd = start(data.path(), 1, &both);
    let poll_other = |parkd: &Parkd, cursor: &str| {
        parkd.get(&format!("/app/o/poll?channel=a&wait=0&cursor={cursor}")).ok()
    };
    let cursor = parkd.cursor("channel=a");
    let others = poll_other(&parkd, "");
    parkd.publish("a", 1);
    stop(parkd);
    let old = files(data.path(), ".journal");
    let parkd = start(data.path(), 1, other);
    eventually(|| old.iter().all(|file| !file.exists()));
    stop(parkd);
    let parkd = start(data.path(), 1, &both);
    assert_eq!(read_data(&parkd, &cursor), (vec![], true));
    assert_eq!(poll_other(&parkd, text(&others["cursor"]))["gaps"], json!([]));
}

#[test]
fn a_file_that_is_brought_back_restores_only_the_app_that_was_skipped() {
    let data = tempfile::tempdir().unwrap();
    let both = app("") + "[[apps]]\nid = 'o'\nkey = 'o'\nsecret = 'app-secret'\n";
    let publish_other = |parkd: &Parkd, n: u32| {
        parkd.call(request("POST", "/apps/o/events", &[BEARER], &event("a", n))).ok()
    };
    let poll_other = |parkd: &Parkd, query: &str| {
        parkd.get(&format!("/app/o/poll?channel=a&wait=0&{query}")).ok()
    };
    let run = |config: &str, work: &mut dyn FnMut(&Parkd)| {
        let old = files(data.path(), ".journal");
        let parkd = start(data.path(), 1, config);
        work(&parkd);
        eventually(|| old.iter().all(|file| !file.exists()));
        stop(parkd);
    };
    let (mut cursor, mut others) = (String::new(), Value::Null);
    run(&both, &mut |parkd| {
        parkd.publish("a", 1);
        publish_other(parkd, 1);
        cursor = parkd.cursor("channel=a");
    });
    run(&app(""), &mut |parkd| {
        parkd.publish("a", 2);
        parkd.api("DELETE", "/channels/a/events", "").ok();
    });
    run(&both, &mut |parkd| {
        others = poll_other(parkd, "")["cursor"].clone();
        publish_other(parkd, 2);
        parkd.call(request("DELETE", "/apps/o/channels/a/events", &[BEARER], "")).ok();
    });
    // This run's checkpoint has no more of either channel than a mark.
    run(&both, &mut |_| {});
    run(&both, &mut |_| {});

    for file in files(data.path(), ".unknown-app") {
        fs::rename(&file, file.with_extension("journal")).unwrap();
    }
    run(&both, &mut |parkd| {
        assert_eq!(read_data(parkd, &cursor), (vec![], true));
        assert_eq!(data_of(&parkd.short_poll("channel=a&last=9")), [0; 0]);
        assert_eq!(data_of(&poll_other(parkd, "last=9")), [1]);
        assert_eq!(poll_other(parkd, &format!("cursor={}", text(&others)))["gaps"], json!(["a"]));
    });
}

#[test]
fn a_take_that_is_replayed_over_a_checkpoint_takes_no_more() {
    let data = tempfile::tempdir().unwrap();
    let config = mount("golongpoll", "delete_after_first_retrieval = true");
    let take = |parkd: &Parkd| {
        parkd.get("/events?category=a&since_time=0&timeout=1").ok()["events"]
            .as_array()
            .unwrap()
            .len()
    };
    let parkd = start(data.path(), 1, &config);
    (0..8).for_each(|_| _ = parkd.publish("a", "x".repeat(60_000)));
    assert_eq!(take(&parkd), 5);
    stop(parkd);
    let old = files(data.path(), ".journal");
    let kept = copy(data.path());
    let parkd = start(data.path(), 1, &config);
    eventually(|| old.iter().all(|file| !file.exists()));
    stop(parkd);
    old.iter()
        .for_each(|file| _ = fs::copy(kept.path().join(file.file_name().unwrap()), file).unwrap());
    assert_eq!(take(&start(data.path(), 1, &config)), 3);
}

#[test]
fn in_interval_mode_only_a_crash_is_a_gap() {
    let data = tempfile::tempdir().unwrap();
    let config = "journal = { sync = 'interval', interval = '1h' }";
    let parkd = start(data.path(), 2, config);
    let cursor = parkd.cursor("channel=a");
    parkd.publish("a", 1);
    stop(parkd);
    assert_eq!(read_data(&start(data.path(), 2, config), &cursor), (vec![json!(1)], false));
    assert_eq!(read_data(&start(data.path(), 2, ""), &cursor), (vec![json!(1)], true));
}

#[test]
fn a_directory_in_use_or_of_a_newer_format_is_refused_untouched() {
    let (data, _, name) = three_events(false);
    let refusal = || {
        let contents = || {
            files(data.path(), "").iter().map(|file| fs::read(file).unwrap()).collect::<Vec<_>>()
        };
        let before = contents();
        let output = command()
            .args(["serve", "--listen", "127.0.0.1:0", "--data-dir"])
            .arg(data.path())
            .output()
            .unwrap();
        assert!(!output.status.success() && contents() == before);
        String::from_utf8(output.stderr).unwrap()
    };
    let parkd = start(data.path(), 1, "");
    // The first checkpoint ends with two saves of the state, and the last names no obsolete segment.
    let state =
        || String::from_utf8_lossy(&fs::read(data.path().join("state")).unwrap()).into_owned();
    eventually(|| !data.path().join(&name).exists() && state().contains(r#""obsolete":[]"#));
    assert!(refusal().contains("in use by another parkd"));
    drop(parkd);
    fs::write(data.path().join(name), b"parkdjnl\x03\0\0\0\xfc\xff\xff\xff").unwrap();
    assert!(refusal().contains("journal format 3"));
}

#[test]
fn disk_use_follows_retention() {
    let data = tempfile::tempdir().unwrap();
    let parkd = start(data.path(), 1, "history.events = 2");
    parkd.publish("cache-old", "pinned");
    let mut connection = parkd.connect();
    let filler = publish(&event("a", "x".repeat(60_000)));
    (0..500).for_each(|_| _ = connection.call(&filler).ok());
    eventually(|| {
        files(data.path(), "")
            .iter()
            .map(|file| fs::metadata(file).map_or(0, |it| it.len()))
            .sum::<u64>()
            < 10 << 20
    });
    drop(parkd);
    assert_eq!(start(data.path(), 1, "").pusher().subscribe("cache-old").next()["data"], "pinned");
}

/// The disk is a small tmpfs in a mount namespace of the server's own.
#[test]
fn a_full_disk_refuses_publishers_and_keeps_its_word() {
    let data = tempfile::tempdir().unwrap();
    let script = r#"mount -t tmpfs -o size=2m none "$1" && exec "$0" serve --listen 127.0.0.1:0 --shards 2 --data-dir "$1""#;
    let mut unshared = Command::new("unshare");
    unshared.args(["-rm", "sh", "-c", script, env!("CARGO_BIN_EXE_parkd")]).arg(data.path());
    let parkd = Parkd::spawn(unshared, tempfile::tempdir().unwrap());
    let inside = PathBuf::from(format!("/proc/{}/root{}", parkd.pid(), data.path().display()));
    let cursor = parkd.cursor("channel=a");
    let mut stream = parkd.subscribe("sse", "channel=a");
    let keyed = |n: u32| -> Response {
        let body = json!({"channel": "a", "event": "e", "data": [n, "x".repeat(9000)], "idempotency_key": n.to_string()});
        parkd.api("POST", "/events", &body.to_string())
    };
    keyed(1).ok();
    assert!(fs::write(inside.join("ballast"), vec![0; 2 << 20]).is_err());
    // The segments that were prepared beforehand take some more.
    let refused = (2..200).find(|&n| keyed(n).status != 200).unwrap();
    let retried = refused + 1;
    [refused, retried].into_iter().for_each(|n| keyed(n).assert_error(503, "no storage space"));
    assert_eq!(read_data(&parkd, &cursor).0.len() as u32, refused - 1);
    fs::remove_file(inside.join("ballast")).unwrap();
    keyed(retried).ok();
    let expected: Vec<_> = (1..refused).chain([retried]).map(Value::from).collect();
    expected.iter().for_each(|number| assert_eq!(stream.next()["data"][0], *number));

    parkd.signal(Signal::STOP);
    let stopped = copy(&inside);
    let (events, has_gap) = read_data(&start(stopped.path(), 1, ""), &cursor);
    assert_eq!(
        (events.iter().map(|data| data[0].clone()).collect::<Vec<_>>(), has_gap),
        (expected, false)
    );
}

#[test]
fn an_import_keeps_ids_and_reports_what_it_skips() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("events");
    let data = folder.path().join("data");
    // In 2096, so that later stamps have to stay above them although the clock is behind.
    let line = |n: u8| {
        format!(
            "\r\n{{\"timestamp\":4000000000000,\"category\":\"a\",\"data\":{n},\"id\":\"{}\"}}",
            format!("{n}").repeat(32)
        )
    };
    fs::write(&file, format!("\u{feff}{}{}\n{{\"timestamp\":40{}", line(1), line(2), line(3)))
        .unwrap();
    let import = || {
        let mut import = command();
        import.args(["import", "--skip-unreadable"]).arg(&file).arg("--data-dir").arg(&data);
        import.output().unwrap()
    };
    let output = import();
    assert!(String::from_utf8_lossy(&output.stdout).starts_with("imported 3 events"), "{output:?}");
    assert!(String::from_utf8_lossy(&output.stderr).starts_with("skipped line 4: "), "{output:?}");
    assert!(!import().status.success());

    let parkd = start(&data, 4, &mount("golongpoll", ""));
    assert!(parkd.publish("a", 4).parse::<u64>().unwrap() > 4_000_000_000_000_002);
    let page = parkd
        .get(&format!(
            "/events?timeout=1&category=a&since_time=4000000000000&last_id={}",
            "1".repeat(32)
        ))
        .ok();
    assert_eq!(
        (data_of(&page), text(&page["events"][0]["id"])),
        (vec![json!(2), json!(3), json!(4)], "22222222-2222-2222-2222-222222222222")
    );
}

#[test]
fn a_directory_from_a_clock_that_was_ahead_takes_new_events() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("events");
    let data = folder.path().join("data");
    fs::write(&file, "").unwrap();
    let mut import = Command::new("faketime");
    import
        .args(["-f", "+1h", env!("CARGO_BIN_EXE_parkd"), "import"])
        .arg(&file)
        .arg("--data-dir")
        .arg(&data);
    assert!(import.output().unwrap().status.success());
    let parkd = start(&data, 1, "");
    let cursor = parkd.cursor("channel=a");
    parkd.publish("a", 1);
    assert_eq!(read_data(&parkd, &cursor), (vec![json!(1)], false));
}

#[test]
fn expired_events_do_not_push_live_ones_out_at_a_restart() {
    let data = tempfile::tempdir().unwrap();
    let config = |memory| {
        format!("history.memory = '{memory}'\n{}", mount("push-stream", "event_ttl = '1ms'"))
    };
    let parkd = start(data.path(), 1, &config("1GiB"));
    parkd.publish("a", 1);
    let mut connection = parkd.connect();
    for round in 0..15 {
        let names: Vec<_> = (0..100).map(|n| format!("c{round}-{n}")).collect();
        connection.call(request("POST", &format!("/pub?id={}", names.join("/")), &[BEARER], "x"));
    }
    drop(parkd);
    let parkd = start(data.path(), 1, &config("16KiB"));
    assert_eq!(data_of(&parkd.short_poll("channel=a&last=1")), [1]);
}

#[test]
fn a_cleared_history_leaves_the_disk_and_stays_gone() {
    let data = tempfile::tempdir().unwrap();
    let is_on_disk = || {
        let files = fs::read_dir(data.path()).unwrap();
        let mut contents = files.filter_map(|file| fs::read(file.ok()?.path()).ok());
        contents.any(|bytes| memchr::memmem::find(&bytes, b"regretted").is_some())
    };
    let parkd = start(data.path(), 2, FOR_EVER);
    // So much is live that the journal has no other reason for a checkpoint.
    (0..40).for_each(|n| _ = parkd.publish(&format!("kept-{n}"), "x".repeat(50_000)));
    let cursor = parkd.cursor("channel=a");
    parkd.publish("a", "regretted");
    assert!(is_on_disk());
    parkd.api("DELETE", "/channels/a/events", "").ok();
    eventually(|| {
        thread::sleep(Duration::from_millis(200));
        !is_on_disk()
    });
    drop(parkd);
    let page = start(data.path(), 2, FOR_EVER).short_poll(&format!("channel=a&cursor={cursor}"));
    assert_eq!((&page["gaps"], data_of(&page).len()), (&json!(["a"]), 0));
}
