//! A webhook endpoint.

use std::io::{BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use super::credentials::{hex, mac};
use super::http::Response;

pub struct Endpoint {
    pub url: String,
    pub requests: Receiver<Response>,
}

impl Endpoint {
    /// Answers the first `failures` requests with a 500.
    pub fn start(failures: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let (sender, requests) = channel();
        thread::spawn(move || {
            for (index, stream) in listener.incoming().enumerate() {
                let mut stream = BufReader::new(stream.unwrap());
                let request = Response::read(&mut stream);
                let status = if index < failures { 500 } else { 204 };
                let response = format!(
                    "HTTP/1.1 {status} X\r\nConnection: close\r\nContent-Length: 0\r\n\r\n"
                );
                _ = stream.get_mut().write_all(response.as_bytes());
                if sender.send(request).is_err() {
                    return;
                }
            }
        });
        Self { url, requests }
    }

    pub fn config(&self, more: &str) -> String {
        format!("[[apps.webhooks]]\nurl = '{}'\n{more}\n", self.url)
    }

    /// The events of the next request, whose signature is checked.
    pub fn batch(&self) -> Vec<Value> {
        let request = self.requests.recv_timeout(Duration::from_secs(30)).unwrap();
        assert_eq!(request.header("x-pusher-key"), Some("app-key"));
        assert_eq!(request.header("content-type"), Some("application/json"));
        assert_eq!(
            request.header("x-pusher-signature"),
            Some(&*hex(&mac("app-secret", &request.body)))
        );
        request.json()["events"].as_array().unwrap().clone()
    }

    #[track_caller]
    pub fn next(&self) -> Value {
        let [event] = self.batch().try_into().unwrap();
        event
    }
}
