//! A webhook endpoint.

use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread;
use std::time::Duration;

use serde_json::Value;

use super::credentials::{hex, mac};
use super::http::Response;

pub struct Endpoint {
    pub url: String,
    pub requests: Receiver<Response>,
    /// How many more requests get a 500.
    pub failures: Arc<AtomicUsize>,
    pub connections: Arc<AtomicUsize>,
}

fn serve(mut stream: BufReader<TcpStream>, requests: &Sender<Response>, failures: &AtomicUsize) {
    while stream.fill_buf().is_ok_and(|bytes| !bytes.is_empty()) {
        let request = Response::read(&mut stream);
        let fails = failures.fetch_update(SeqCst, SeqCst, |left| left.checked_sub(1)).is_ok();
        let status = if fails { 500 } else { 204 };
        _ = requests.send(request);
        _ = stream
            .get_mut()
            .write_all(format!("HTTP/1.1 {status} X\r\nContent-Length: 0\r\n\r\n").as_bytes());
    }
}

impl Endpoint {
    /// Answers the first `failures` requests with a 500.
    pub fn start(failures: usize) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}/hook", listener.local_addr().unwrap());
        let (sender, requests) = channel();
        let failures = Arc::new(AtomicUsize::new(failures));
        let connections = Arc::new(AtomicUsize::new(0));
        let endpoint =
            Self { url, requests, failures: failures.clone(), connections: connections.clone() };
        thread::spawn(move || {
            for stream in listener.incoming() {
                connections.fetch_add(1, SeqCst);
                let sender = sender.clone();
                let failures = failures.clone();
                thread::spawn(move || serve(BufReader::new(stream.unwrap()), &sender, &failures));
            }
        });
        endpoint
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
