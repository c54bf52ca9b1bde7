use super::*;

const MAX_BODY: usize = 64;

/// Feeds `input` in pieces of `step` bytes and describes each request found.
fn decode_all(input: &[u8], step: usize) -> Result<Vec<String>, Error> {
    let mut decoder = Decoder::default();
    let mut held = Vec::new();
    let mut found = Vec::new();
    for piece in input.chunks(step) {
        held.extend_from_slice(piece);
        while !held.is_empty() {
            let describe = |request: &Request| {
                let body = String::from_utf8_lossy(request.body);
                format!("{} {}?{} {body}", request.method_name, request.path, request.query.0)
            };
            match decoder.decode(&mut held, MAX_BODY, describe)? {
                Decoded::Complete(text, length) => {
                    found.push(text);
                    held.drain(..length);
                }
                _ => break,
            }
        }
    }
    Ok(found)
}

fn with_head<T>(text: &str, inspect: impl FnOnce(&Head) -> T) -> T {
    inspect(&Head::parse(text.as_bytes()).unwrap().unwrap().0)
}

#[test]
fn pipelined_requests_may_be_split_anywhere() {
    let input = b"GET /a?x=1 HTTP/1.1\r\nHost: h\r\n\r\n\
        POST /b HTTP/1.1\r\ncontent-LENGTH: 5\r\n\r\nhello\r\n\
        POST http://host/c HTTP/1.1\r\nTransfer-Encoding: Chunked\r\n\r\n\
        3;ext=1\r\nabc\r\nA\r\n0123456789\r\n0\r\nTrailer: x\r\n\r\n\
        GET /d HTTP/1.0\n\n";
    let expected = ["GET /a?x=1 ", "POST /b? hello", "POST /c? abc0123456789", "GET /d? "];
    for step in 1..=input.len() {
        assert_eq!(decode_all(input, step).unwrap(), expected, "step {step}");
    }
}

#[test]
fn bad_requests_name_their_fault() {
    let post = |rest: &str| format!("POST / HTTP/1.1\r\n{rest}");
    let chunked = |rest: &str| post(&format!("Transfer-Encoding: chunked\r\n\r\n{rest}"));
    for (input, error) in [
        ("\x16\x03\x01".to_owned(), Error::RequestLine),
        ("GET /a b HTTP/1.1\r\n\r\n".to_owned(), Error::RequestLine),
        ("GET a HTTP/1.1\r\n\r\n".to_owned(), Error::RequestLine),
        ("PRI * HTTP/2.0\r\n\r\n".to_owned(), Error::Version),
        (post("Name : x\r\n\r\n"), Error::Field),
        (post("A: x\r\n folded\r\n\r\n"), Error::Field),
        (post("A: x\ry\r\n\r\n"), Error::Field),
        (post("Content-Length: +1\r\n\r\n"), Error::ContentLength),
        (post("Content-Length: 1\r\nContent-Length: 2\r\n\r\n"), Error::AmbiguousLength),
        (post("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n"), Error::AmbiguousLength),
        (post("Transfer-Encoding: gzip, chunked\r\n\r\n"), Error::TransferEncoding),
        (post("Expect: magic\r\n\r\n"), Error::Expectation),
        (post("Content-Length: 65\r\n\r\n"), Error::BodyTooLarge(MAX_BODY)),
        (post("Content-Length: 99999999999999999999999\r\n\r\n"), Error::BodyTooLarge(MAX_BODY)),
        (post(&format!("{}\r\n", "A: b\r\n".repeat(MAX_HEADER_FIELDS + 1))), Error::TooManyFields),
        (post(&format!("A: {}", "b".repeat(MAX_HEAD_BYTES))), Error::HeadTooLarge),
        (format!("GET /{}", "a".repeat(MAX_HEAD_BYTES)), Error::RequestLineTooLong),
        (chunked("x\r\n"), Error::Chunk),
        (chunked("1\nx\r\n"), Error::Chunk),
        (chunked("1\r\nxy\r\n"), Error::Chunk),
        (chunked("41\r\n"), Error::BodyTooLarge(MAX_BODY)),
        (chunked("fffffffffffffffff\r\n"), Error::BodyTooLarge(MAX_BODY)),
        (chunked(&format!("0\r\n{}", "A: b\r\n".repeat(999))), Error::BodyTooLarge(MAX_BODY)),
    ] {
        for step in [1, input.len()] {
            assert_eq!(decode_all(input.as_bytes(), step), Err(error), "{input:.80?}");
        }
    }
}

#[test]
fn requests_at_the_limits_pass() {
    let fields = "A: b\r\n".repeat(MAX_HEADER_FIELDS - 1);
    let input = format!("PUT / HTTP/1.1\r\n{fields}Content-Length: 64\r\n\r\n{}", "x".repeat(64));
    assert_eq!(decode_all(input.as_bytes(), 7).unwrap().len(), 1);
}

#[test]
fn continue_is_asked_for_once() {
    let mut input =
        b"POST / HTTP/1.1\r\nExpect: 100-Continue\r\nContent-Length: 2\r\n\r\n".to_vec();
    let mut decoder = Decoder::default();
    assert!(matches!(decoder.decode(&mut input, 9, |_| ()), Ok(Decoded::AwaitsContinue)));
    input.push(b'a');
    assert!(matches!(decoder.decode(&mut input, 9, |_| ()), Ok(Decoded::Partial)));
}

#[test]
fn keep_alive_follows_version_and_connection() {
    for (rest, keep_alive) in [
        ("HTTP/1.1\r\n", true),
        ("HTTP/1.1\r\nConnection: TE, Close\r\n", false),
        ("HTTP/1.0\r\n", false),
        ("HTTP/1.0\r\nConnection: Keep-Alive\r\n", true),
    ] {
        assert_eq!(with_head(&format!("GET / {rest}\r\n"), |h| h.style.keep_alive), keep_alive);
    }
}

#[test]
fn fields_are_found_in_any_case_and_over_several_lines() {
    with_head("GET / HTTP/1.1\r\nPREFER: a, b\r\nPrefer-Not: x\r\nprefer:c \r\n\r\n", |head| {
        assert_eq!(head.header("Prefer"), Some(&b"a, b"[..]));
        assert_eq!(head.header_list("prefer").collect::<Vec<_>>(), [b"a", b"b", b"c"]);
        assert_eq!(head.header("origin"), None);
    });
}

#[test]
fn queries_are_decoded() {
    let query = Query("a=1&&b=x%2Cy+z&c&a=2");
    assert_eq!(query.get("a").unwrap(), "1");
    assert_eq!(query.get("b").unwrap(), "x,y z");
    assert_eq!(query.get("c"), None);
}

#[test]
fn a_header_value_cannot_forge_a_field() {
    let mut buffer = Vec::new();
    let style = Style { head_only: true, ..Style::default() };
    Response::start(&mut buffer, 200, style, &Date::from_unix(0))
        .header("A", "x\r\nB: y")
        .body("hi");
    assert_eq!(
        String::from_utf8(buffer).unwrap(),
        "HTTP/1.1 200 OK\r\nDate: Thu, 01 Jan 1970 00:00:00 GMT\r\nA: x  B: y\r\n\
         Content-Length: 2\r\nConnection: close\r\n\r\n"
    );
}

#[test]
fn damaged_input_reads_the_same_however_it_is_split() {
    let sample = b"POST /a HTTP/1.1\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n\
        PUT /b HTTP/1.1\r\nContent-Length: 1\r\n\r\nx";
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..5000 {
        let mut input = sample.to_vec();
        for _ in 0..random.usize(1..4) {
            input[random.usize(..sample.len())] = *random.choice(b"\r\n :0f\0\xff;").unwrap();
        }
        // An error in the head may wait for the head's end, so make sure that comes.
        input.extend_from_slice(b"\r\n\r\n\r\n");
        let whole = decode_all(&input, input.len());
        let split = decode_all(&input, random.usize(1..9));
        assert_eq!(whole, split, "{:?}", String::from_utf8_lossy(&input));
    }
}

#[test]
fn blank_lines_before_a_request_are_read_only_once() {
    let mut input = b"\r\n".repeat(1000);
    let mut decoder = Decoder::default();
    assert!(matches!(decoder.decode(&mut input, 9, |_| ()), Ok(Decoded::Partial)));
    // A decoder that looked at them again would now refuse them.
    input.fill(0);
    input.extend(b"\n\nGET / HTTP/1.1\r\n\r\n");
    let length = input.len();
    assert!(
        matches!(decoder.decode(&mut input, 9, |_| ()), Ok(Decoded::Complete((), used)) if used == length)
    );
    assert_eq!(decode_all(&b"\n".repeat(MAX_HEAD_BYTES), 999), Err(Error::HeadTooLarge));
}
