use std::io::Read;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress};

use crate::support::client::Http;
use crate::support::http::{data_of, upgrade};
use crate::support::process::Parkd;
use crate::support::simulation::frame;

fn connect(parkd: &Parkd, offer: &str) -> (Http, Option<String>) {
    let mut socket = parkd.connect();
    let response = socket.call(
        upgrade("/app/app-key")
            .replace("Host: test", &format!("Host: test\r\nSec-WebSocket-Extensions: {offer}")),
    );
    next(&mut socket);
    (socket, response.header("sec-websocket-extensions").map(String::from))
}

/// A frame's first byte and its payload, inflated.
fn next(socket: &mut Http) -> (u8, Vec<u8>) {
    let mut take = |count: usize| {
        (&mut socket.0).take(count as u64).bytes().map(Result::unwrap).collect::<Vec<_>>()
    };
    let head = take(2);
    let length = if head[1] == 126 {
        u16::from_be_bytes(take(2).try_into().unwrap())
    } else {
        head[1].into()
    };
    let payload = take(length.into());
    let mut inflated = Vec::with_capacity(1 << 16);
    if head[0] & 0x40 == 0 {
        return (head[0], payload);
    }
    Decompress::new(false)
        .decompress_vec(
            &[&payload[..], b"\0\0\xff\xff"].concat(),
            &mut inflated,
            FlushDecompress::Sync,
        )
        .unwrap();
    (head[0], inflated)
}

fn compressed(text: &str) -> Vec<u8> {
    let mut out = Vec::with_capacity(1 << 16);
    Compress::new(Compression::best(), false)
        .compress_vec(text.as_bytes(), &mut out, FlushCompress::Sync)
        .unwrap();
    frame(0xc1, &out[..out.len() - 4])
}

#[test]
fn only_those_who_agreed_get_compressed_events() {
    let parkd = Parkd::start(1, "compression = true");
    let (mut packed, agreed) =
        connect(&parkd, "x-other, Permessage-Deflate; client_max_window_bits");
    let (mut plain, declined) = connect(&parkd, "permessage-deflate; server_max_window_bits=10");
    assert_eq!(
        (agreed.as_deref(), declined),
        (Some("permessage-deflate; server_no_context_takeover; client_no_context_takeover"), None)
    );
    let subscribe = r#"{"event":"pusher:subscribe","data":{"channel":"a"}}"#;
    next(packed.send(compressed(subscribe)));
    next(plain.send(frame(0x81, subscribe.as_bytes())));
    for _ in 0..2 {
        parkd.publish("a", "x".repeat(5000));
        let (flags, inflated) = next(&mut packed);
        let (plain_flags, text) = next(&mut plain);
        assert_eq!((flags, plain_flags, inflated), (0xc1, 0x81, text));
    }
    assert_eq!(next(plain.send(compressed(subscribe))).1[..2], 1002u16.to_be_bytes());
    assert_eq!(connect(&Parkd::start(1, ""), "permessage-deflate").1, None);
}

#[test]
fn subscribers_of_several_channels_get_compressed_records_with_their_own_cursors() {
    let parkd = Parkd::start(1, "compression = true");
    let query = |inbox: &str| format!("channel=a&channel={inbox}");
    let mut sockets = ["x", "y"].map(|inbox| {
        let offer = "Host: test\r\nSec-WebSocket-Extensions: permessage-deflate";
        let mut socket = parkd.connect();
        socket.call(
            upgrade(&format!("/app/app-key/ws?{}", query(inbox))).replace("Host: test", offer),
        );
        next(&mut socket);
        (inbox, socket)
    });
    let texts = ["x".repeat(5000), "short".to_owned(), "z".repeat(200)];
    texts.iter().for_each(|text| _ = parkd.publish("a", &**text));
    for (inbox, socket) in &mut sockets {
        parkd.publish(inbox, "own");
        for (index, flags) in [0xc1, 0x81, 0xc1].into_iter().enumerate() {
            let (first, text) = next(socket);
            let record: serde_json::Value = serde_json::from_slice(&text).unwrap();
            assert_eq!((first, record["data"].as_str()), (flags, Some(&*texts[index])));
            let cursor = record["cursor"].as_str().unwrap();
            let rest = parkd.short_poll(&format!("{}&cursor={cursor}", query(inbox)));
            assert_eq!(data_of(&rest).len(), texts.len() - index, "{rest}");
        }
    }
}

#[test]
fn inflation_is_bounded() {
    let parkd = Parkd::start(1, "compression = true");
    let mut socket = connect(&parkd, "permessage-deflate").0;
    let limit = 2 * 65_536 + 16_384;
    let ping = |length: usize| {
        compressed(&(r#"{"event":"pusher:ping"}"#.to_owned() + &" ".repeat(length - 23)))
    };
    assert!(next(socket.send(ping(limit))).1.starts_with(br#"{"event":"pusher:pong""#));
    assert_eq!(next(socket.send(ping(limit + 1))).1[..2], 1009u16.to_be_bytes());
}
