//! Just enough of an HTTP client to see exactly what is on the wire.

use std::io::{BufRead, Read};

use serde_json::Value;

pub fn request(method: &str, target: &str, headers: &[&str], body: &str) -> String {
    let headers: String = headers.iter().map(|header| format!("{header}\r\n")).collect();
    let length =
        if body.is_empty() { String::new() } else { format!("Content-Length: {}\r\n", body.len()) };
    format!("{method} {target} HTTP/1.1\r\nHost: test\r\n{headers}{length}\r\n{body}")
}

pub fn get(target: &str) -> String {
    request("GET", target, &[], "")
}

pub const BEARER: &str = "Authorization: Bearer app-secret";

pub fn publish(body: &str) -> String {
    request("POST", "/apps/app-id/events", &[BEARER], body)
}

pub fn event(channel: &str, data: impl Into<Value>) -> String {
    serde_json::json!({"channel": channel, "event": "e", "data": data.into()}).to_string()
}

pub fn upgrade(target: &str) -> String {
    let headers = [
        "Upgrade: websocket",
        "Connection: Upgrade",
        "Sec-WebSocket-Version: 13",
        "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
    ];
    request("GET", target, &headers, "")
}

#[derive(Debug)]
pub struct Response {
    pub status: u16,
    headers: Vec<(String, String)>,
    pub body: String,
}

impl Response {
    pub fn read_head(from: &mut impl BufRead) -> Self {
        let mut lines = from.lines().map(Result::unwrap);
        let first = lines.next().expect("closed without a response");
        // A webhook's request is read the same way.
        let status = if first.starts_with("POST ") { 0 } else { first[9..12].parse().unwrap() };
        let field = |line: String| {
            let (name, value) = line.split_once(':').unwrap();
            (name.to_ascii_lowercase(), value.trim().to_owned())
        };
        let headers = lines.take_while(|line| !line.is_empty()).map(field).collect();
        Self { status, headers, body: String::new() }
    }

    pub fn read(from: &mut impl BufRead) -> Self {
        let mut response = Self::read_head(from);
        let length = response.header("content-length").map_or(0, |text| text.parse().unwrap());
        from.take(length).read_to_string(&mut response.body).unwrap();
        assert_eq!(response.body.len() as u64, length);
        response
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(found, _)| found == name).map(|(_, value)| &**value)
    }

    pub fn json(&self) -> Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// The body of a 200.
    #[track_caller]
    pub fn ok(&self) -> Value {
        assert_eq!(self.status, 200, "{self:?}");
        self.json()
    }

    #[track_caller]
    pub fn assert_error(&self, status: u16, cause: &str) {
        let body = self.json();
        assert_eq!(
            (self.status, &body["ok"], &body["code"]),
            (status, &false.into(), &status.into()),
            "{body}"
        );
        assert!(text(&body["error"]).contains(cause), "{body} does not mention {cause:?}");
    }
}

/// The next chunk of a body, or `None` at its end.
pub fn read_chunk(from: &mut impl BufRead) -> Option<String> {
    let mut line = String::new();
    from.read_line(&mut line).unwrap();
    let mut chunk = vec![0; usize::from_str_radix(line.trim_end(), 16).unwrap() + 2];
    from.read_exact(&mut chunk).unwrap();
    let chunk = chunk.strip_suffix(b"\r\n").unwrap();
    (!chunk.is_empty()).then(|| String::from_utf8(chunk.to_vec()).unwrap())
}

#[track_caller]
pub fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_else(|| panic!("not a string: {value}"))
}

/// The `data` of each event in a poll's answer.
pub fn data_of(page: &Value) -> Vec<Value> {
    page["events"].as_array().unwrap().iter().map(|event| event["data"].clone()).collect()
}

/// The header lines with which a push-stream client goes on after a response.
pub fn resume_headers(response: &Response) -> String {
    let [time, tag] = ["last-modified", "etag"].map(|name| response.header(name).unwrap());
    format!("If-Modified-Since: {time}\r\nIf-None-Match: {tag}")
}
