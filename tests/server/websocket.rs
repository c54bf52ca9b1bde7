use std::io::Write;

use tungstenite::Message;

use crate::support::http::upgrade;
use crate::support::process::Parkd;
use crate::support::simulation::frame;

#[test]
fn the_handshake_is_checked() {
    let parkd = Parkd::start(1, "");
    let good = upgrade("/app/app-key/ws?channel=a");
    let accepted = parkd.call(&good);
    assert_eq!(accepted.header("sec-websocket-accept"), Some("s3pPLMBiTxaQ9kYGzzhZRbK+xOo="));
    assert_eq!(parkd.call(good.replace(": Upgrade", ": keep-alive, UPGRADE")).status, 101);
    parkd.call(good.replace("Version: 13", "Version: 12")).assert_error(426, "13");
    parkd.call(good.replace("dGhl", "")).assert_error(400, "Sec-WebSocket-Key");
}

#[test]
fn fragments_pings_and_close_work() {
    let parkd = Parkd::start(1, "");
    let mut socket = parkd.pusher().socket;
    let input =
        [frame(0x01, br#"{"event":"pus"#), frame(0x89, b"hi"), frame(0x80, br#"her:ping"}"#)];
    for byte in input.concat() {
        socket.0.get_mut().write_all(&[byte]).unwrap();
    }
    assert_eq!(socket.0.read().unwrap(), Message::Pong("hi".into()));
    assert_eq!(socket.next()["event"], "pusher:pong");
    socket.0.get_mut().write_all(&frame(0x88, &1000u16.to_be_bytes())).unwrap();
    assert_eq!(socket.close_reason().0, 1000);
}

#[test]
fn a_violation_gets_a_close_code_and_its_cause() {
    let parkd = Parkd::start(1, "");
    for (input, code, cause) in [
        (b"\x81\x01x".to_vec(), 1002, "mask"),
        (frame(0x82, b"x"), 1003, "text"),
        (frame(0x81, b"\xff"), 1007, "UTF-8"),
        (frame(0x81, &[b'x'; 1 << 20]), 1009, "larger"),
    ] {
        let mut socket = parkd.pusher().socket;
        socket.0.get_mut().write_all(&input).unwrap();
        let (found, reason) = socket.close_reason();
        assert!(found == code && reason.contains(cause), "{found} {reason}");
    }
}

#[test]
fn a_reader_that_stalls_loses_nothing_below_its_budget() {
    let parkd = Parkd::start(4, "limits.backlog = '64MiB'\nhistory.events = 0");
    let mut stalled = parkd.subscribe("ws", "channel=a");
    let filler = "x".repeat(60_000);
    (0..300).for_each(|n| _ = parkd.publish("a", format!("{n}{filler}")));
    assert!((0..300).all(|n| stalled.next()["data"] == format!("{n}{filler}")));
}
