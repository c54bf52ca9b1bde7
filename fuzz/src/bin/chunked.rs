//! Any body decodes the same however it is split, and any bytes survive being chunked.
#![no_main]

use parkd_fuzz::{MAX_BODY, parse_however_split};

const HEAD: &[u8] = b"POST / HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n";

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [step, body @ ..] = data else { return };
    parse_however_split(&[HEAD, body].concat(), *step);

    let body = &body[..body.len().min(MAX_BODY / 8)];
    let chunks = body
        .chunks(usize::from(*step) + 1)
        .map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
    let request = [HEAD, &chunks.collect::<Vec<_>>().concat(), b"0\r\n\r\n"].concat();
    assert_eq!(parse_however_split(&request, *step).unwrap().body, body);
});
