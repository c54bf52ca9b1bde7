//! parkd and tungstenite read the same messages, however the frames are split.
#![no_main]

use std::io::{self, Read, Write};

use parkd::internals::ws;
use tungstenite::protocol::{Role, WebSocketConfig};
use tungstenite::{Message, WebSocket};

const MAX_MESSAGE: usize = 1024;

/// Up to the first close or fault, and whether that was a control frame with an extended length.
fn ours(input: &[u8], step: usize, mut deflate: Option<ws::Deflate>) -> (Vec<Message>, bool) {
    let mut decoder = ws::Decoder::default();
    let mut buffer = Vec::new();
    let mut messages = Vec::new();
    let mut is_closed = false;
    for piece in input.chunks(step) {
        buffer.extend_from_slice(piece);
        loop {
            let decoded =
                decoder.decode(
                    &mut buffer,
                    MAX_MESSAGE,
                    deflate.as_mut(),
                    |message| match message {
                        ws::Message::Text(text) => messages.push(Message::text(text)),
                        ws::Message::Binary(bytes) => {
                            messages.push(Message::binary(bytes.to_vec()))
                        }
                        ws::Message::Ping(bytes) => {
                            messages.push(Message::Ping(bytes.to_vec().into()))
                        }
                        ws::Message::Pong => {}
                        ws::Message::Close(_) => is_closed = true,
                    },
                );
            match decoded {
                Ok(Some(length)) if !is_closed => _ = buffer.drain(..length),
                Ok(None) => break,
                Err(ws::Error::ControlFrame) => return (messages, buffer[1] & 0x7f > 125),
                _ => return (messages, false),
            }
        }
    }
    assert!(messages.iter().all(|message| message.len() <= MAX_MESSAGE));
    (messages, false)
}

struct Socket<'a>(&'a [u8]);

impl Read for Socket<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl Write for Socket<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [step, input @ ..] = data else { return };
    let step = usize::from(*step) + 1;
    let whole = ours(input, usize::MAX, None);
    assert_eq!(whole, ours(input, step, None));
    assert_eq!(
        ours(input, usize::MAX, Some(ws::Deflate::default())),
        ours(input, step, Some(ws::Deflate::default()))
    );

    let config = WebSocketConfig::default()
        .read_buffer_size(256)
        .max_message_size(Some(MAX_MESSAGE))
        .max_frame_size(Some(MAX_MESSAGE));
    let mut socket = WebSocket::from_raw_socket(Socket(input), Role::Server, Some(config));
    let theirs =
        std::iter::from_fn(|| socket.read().ok()).take_while(|message| !message.is_close());
    // tungstenite goes on after a short length in a long field, which RFC 6455 forbids.
    let (messages, has_extended_control) = whole;
    let count = if has_extended_control { messages.len() } else { usize::MAX };
    assert_eq!(
        messages,
        theirs.filter(|message| !message.is_pong()).take(count).collect::<Vec<_>>()
    );
});
