use super::*;

const MAX_MESSAGE: usize = 70_000;

fn frame(first: u8, payload: &[u8]) -> Vec<u8> {
    let mut bytes = Header::new(Opcode::Text, payload.len()).as_ref().to_vec();
    bytes[0] = first;
    bytes[1] |= 0x80;
    bytes.extend([1, 2, 3, 4]);
    bytes.extend(payload.iter().zip([1, 2, 3, 4].iter().cycle()).map(|(byte, key)| byte ^ key));
    bytes
}

fn decode_all(input: &[u8], step: usize) -> Result<Vec<String>, Error> {
    let mut decoder = Decoder::default();
    let mut held = Vec::new();
    let mut found = Vec::new();
    for piece in input.chunks(step) {
        held.extend_from_slice(piece);
        while let Some(length) = decoder
            .decode(&mut held, MAX_MESSAGE, None, |message| found.push(format!("{message:?}")))?
        {
            held.drain(..length);
        }
    }
    Ok(found)
}

#[test]
fn fragments_join_around_control_frames_at_any_split() {
    let input = [
        frame(0x01, b"caf\xc3"),
        frame(0x89, b"?"),
        frame(0x80, b"\xa9"),
        frame(0x82, &[0xff]),
        frame(0x88, b"\x03\xe8bye"),
    ]
    .concat();
    let expected = ["Ping([63])", "Text(\"café\")", "Binary([255])", "Close(Some(1000))"];
    for step in 1..=input.len() {
        assert_eq!(decode_all(&input, step).unwrap(), expected);
    }
}

#[test]
fn every_length_form_is_read() {
    for length in [0, 125, 126, 65_535, 65_536, MAX_MESSAGE] {
        let text = "x".repeat(length);
        let found = decode_all(&frame(0x81, text.as_bytes()), 3).unwrap();
        assert_eq!(found, [format!("Text({text:?})")]);
    }
}

#[test]
fn violations_name_their_fault() {
    let half = vec![b'x'; MAX_MESSAGE / 2 + 1];
    for (input, error) in [
        (frame(0xc1, b""), Error::ReservedBits),
        (frame(0x83, b""), Error::Opcode),
        (b"\x81\x00".to_vec(), Error::Unmasked),
        (frame(0x09, b""), Error::ControlFrame),
        (frame(0x89, &[0; 126]), Error::ControlFrame),
        (frame(0x80, b"x"), Error::Fragment),
        ([frame(0x01, b"x"), frame(0x81, b"y")].concat(), Error::Fragment),
        (frame(0x88, b"\x03"), Error::CloseCode),
        (frame(0x88, b"\x03\xed"), Error::CloseCode),
        (frame(0x88, b"\x03\xe8\xff"), Error::Utf8),
        (frame(0x81, b"\xc3"), Error::Utf8),
        ([frame(0x01, b"h\xf4"), frame(0x00, b"\x90")].concat(), Error::Utf8),
        (b"\x81\xff\xff\xff\xff\xff\xff\xff\xff\xff".to_vec(), Error::TooLarge(MAX_MESSAGE)),
        ([frame(0x01, &half), frame(0x80, &half)].concat(), Error::TooLarge(MAX_MESSAGE)),
        ([frame(1, b""), frame(0, b"").repeat(MAX_FRAGMENTS)].concat(), Error::TooManyFragments),
    ] {
        assert_eq!(decode_all(&input, 64), Err(error));
    }
}

#[test]
fn a_long_close_reason_is_cut_between_characters() {
    let mut buffer = Vec::new();
    put_close(&mut buffer, Some(1008), &"é".repeat(100));
    assert_eq!(buffer[1], 124);
    assert_eq!(str::from_utf8(&buffer[4..]), Ok(&*"é".repeat(61)));
}
