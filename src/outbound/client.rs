//! One request and its whole response: a key set, a list of apps, or what a command asks for.

use std::error::Error;
use std::io;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri};
use tokio::runtime::Runtime;
use tokio::time::timeout;

use super::pool::ConnectionPool;

/// The least with which a slow request still finds room.
const CONNECTIONS_OF_A_COMMAND: usize = 4;

pub struct Call {
    url: Uri,
    method: Method,
    headers: HeaderMap,
    body: Vec<u8>,
    timeout: Duration,
    max_bytes: usize,
}

pub struct Fetched {
    pub status: StatusCode,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

/// Makes calls on the caller's own thread. It is for the commands, which make one at a time.
pub struct Blocking {
    pool: ConnectionPool,
    runtime: Runtime,
}

impl Call {
    /// The time and the size hold for the whole response. No redirect is followed.
    pub fn get(url: Uri, timeout: Duration, max_bytes: usize) -> Self {
        Self {
            url,
            method: Method::GET,
            headers: HeaderMap::new(),
            body: Vec::new(),
            timeout,
            max_bytes,
        }
    }

    pub fn post(self, body: Vec<u8>) -> Self {
        Self { method: Method::POST, body, ..self }
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    /// The connection is closed afterwards, since the next call is usually far off.
    pub(super) async fn run(
        self,
        pool: &ConnectionPool,
        is_slow: &AtomicBool,
    ) -> Result<Fetched, String> {
        let mut lease = pool.lease(&self.url, is_slow).await.map_err(describe)?;
        let mut request = lease.client.request(self.method.clone(), self.url.to_string());
        if self.method == Method::POST {
            request = request.body(self.body);
        }
        let exchange = async {
            let mut response = request.headers(self.headers).send().await.map_err(describe)?;
            let mut body = Vec::new();
            while let Some(chunk) = response.chunk().await.map_err(describe)? {
                if body.len() + chunk.len() > self.max_bytes {
                    return Err(format!("the answer is larger than {} bytes", self.max_bytes));
                }
                body.extend_from_slice(&chunk);
            }
            let headers = std::mem::take(response.headers_mut());
            Ok(Fetched { status: response.status(), headers, body })
        };
        let outcome = pool.supervise(&mut lease, is_slow, timeout(self.timeout, exchange)).await?;
        outcome.map_err(|_| format!("no answer within {:?}", self.timeout))?
    }
}

impl Fetched {
    pub fn body_if_ok(&self) -> Result<&[u8], String> {
        match self.status {
            StatusCode::OK => Ok(&self.body),
            status => Err(format!("status {status}")),
        }
    }
}

impl Blocking {
    pub fn new() -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        Ok(Self { pool: ConnectionPool::new(CONNECTIONS_OF_A_COMMAND), runtime })
    }

    pub fn call(&self, call: Call) -> Result<Fetched, String> {
        self.runtime.block_on(call.run(&self.pool, &AtomicBool::new(false)))
    }
}

/// The innermost cause says the most. The URL is left out, since its path may hold a secret.
pub(super) fn describe(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn Error = &error;
    while let Some(source) = cause.source() {
        cause = source;
    }
    cause.to_string()
}
