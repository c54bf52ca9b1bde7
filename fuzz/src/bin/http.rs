//! Whatever parkd takes for a request, httparse reads the same way.
#![no_main]

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let [step, input @ ..] = data else { return };
    let Some(ours) = parkd_fuzz::parse_however_split(input, *step) else { return };
    let mut headers = [httparse::EMPTY_HEADER; 128];
    let mut theirs = httparse::Request::new(&mut headers);
    let head_length = theirs.parse(input).unwrap().unwrap();
    let header = |name: &str| {
        theirs
            .headers
            .iter()
            .find(|header| header.name.eq_ignore_ascii_case(name))
            .map(|header| header.value)
    };
    assert_eq!((theirs.method, header("host")), (Some(&*ours.method), ours.host.as_deref()));
    if header("transfer-encoding").is_none() {
        let length = header("content-length")
            .map_or(0, |text| str::from_utf8(text).unwrap().parse().unwrap());
        assert_eq!(
            (head_length + length, &input[head_length..][..length]),
            (ours.length, &*ours.body)
        );
    }
});
