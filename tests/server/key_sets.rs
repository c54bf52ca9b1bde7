//! Many apps with a key set each. `tests/sdk/tokens.test.js` tests the keys themselves.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;

use serde_json::json;

use crate::support::credentials::jwt;
use crate::support::process::{Parkd, eventually};

const APPS: usize = 300;
const HANGING: usize = 3;

#[test]
fn key_sets_hold_few_descriptors_and_those_that_hang_keep_no_other_app_waiting() {
    let [silent, provider] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let app = |index: usize| {
        let address = if index < HANGING { &silent } else { &provider }.local_addr().unwrap();
        let credentials = format!("id = 'a{index}'\nkey = 'k{index}'\nsecret = 's'");
        format!("[[apps]]\n{credentials}\ntoken_jwks = 'http://{address}/{index}'\n")
    };
    let config: String = (0..APPS).map(app).collect();
    std::thread::spawn(move || {
        for mut stream in provider.incoming().map(Result::unwrap) {
            // The connection is kept alive for as long as parkd wishes.
            std::thread::spawn(move || {
                let lines = BufReader::new(stream.try_clone().unwrap()).lines();
                for _ in lines.map_while(Result::ok).filter(String::is_empty) {
                    _ = write!(
                        stream,
                        "HTTP/1.1 200 OK\r\nContent-Length: 11\r\n\r\n{{\"keys\":[]}}"
                    );
                }
            });
        }
    });
    let log = tempfile::NamedTempFile::new().unwrap();
    let parkd = Parkd::start_with(&config, |command| _ = command.stderr(log.reopen().unwrap()));

    let token = jwt("ES256", "none", json!({}));
    let status = |index| {
        parkd.get(&format!("/app/k{index}/poll?channel=private-a&auth_token={token}")).status
    };
    eventually(|| (HANGING..APPS).all(|index| status(index) == 401));
    assert_eq!(status(0), 503);
    assert!(parkd.open_files() < APPS / 2, "{} descriptors", parkd.open_files());
    let log = std::fs::read_to_string(log.path()).unwrap();
    assert!(log.contains("app `a7` has a public key for tokens but no `token_audience`"));
    let first_failure = log.find("cannot fetch").unwrap_or(usize::MAX);
    assert!(log.rfind("has no key that parkd can use").unwrap() < first_failure);
}
