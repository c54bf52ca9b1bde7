//! The connection to NATS, and requests with one reply or several.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use ahash::AHashMap;
use async_nats::{
    Client, ConnectOptions, Event, HeaderMap, Message, ServerInfo, StatusCode, Subscriber,
};
use bytes::Bytes;
use futures_util::StreamExt;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::format::NodeId;
use crate::config::{NatsLogin, NatsUrl};
use crate::wire::tls;

/// A server that owes a reply for this long has lost the request. All requests can be repeated.
const REPLY_TIMEOUT: Duration = Duration::from_millis(1500);
/// The client goes to another server after three pings without an answer.
const PING_INTERVAL: Duration = Duration::from_secs(1);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
const RECONNECT_STEP: Duration = Duration::from_millis(50);
const LONGEST_RECONNECT_PAUSE: Duration = Duration::from_millis(500);
/// The client drops what comes beyond this, and that is then read from the stream.
const MAX_WAITING_MESSAGES: usize = 16_384;
/// What the client has last complained of is taken as the cause of a silence for this long.
const COMPLAINT_HOLDS_FOR: Duration = Duration::from_secs(5);

#[derive(Debug, thiserror::Error)]
pub enum Fault {
    #[error("no server answers for the stream; it may have no leader")]
    NoResponders,
    #[error("it does not answer")]
    Silent,
    /// JetStream has not done what was asked.
    #[error("{description}")]
    Refused { code: u32, description: String },
    #[error("{0}")]
    Other(String),
}

impl Fault {
    pub fn of(cause: impl ToString) -> Self {
        Self::Other(cause.to_string())
    }

    pub fn has_code(&self, codes: &[u32]) -> bool {
        matches!(self, Self::Refused { code, .. } if codes.contains(code))
    }
}

pub struct Connection {
    pub node: NodeId,
    client: OnceCell<Client>,
    /// A reply's subject is this and the number of its request.
    inbox: String,
    requests_made: Cell<u64>,
    /// The number of the request that has last had a reply, and when.
    last_reply: Cell<(u64, Instant)>,
    waiting: RefCell<AHashMap<u64, Rc<Queue>>>,
    /// A server tells of a missing permission apart from the request, and then leaves that unanswered.
    complaint: Arc<Mutex<Option<(String, Instant)>>>,
}

#[derive(Default)]
struct Queue {
    messages: RefCell<VecDeque<Message>>,
    has_grown: Notify,
}

/// The replies to one request. Those that come after it is dropped are ignored.
pub struct Replies<'a> {
    connection: &'a Connection,
    number: u64,
    queue: Rc<Queue>,
}

impl Connection {
    pub fn new(node: NodeId) -> Self {
        Self {
            node,
            client: OnceCell::new(),
            inbox: format!("_INBOX.{node}."),
            requests_made: Cell::new(0),
            last_reply: Cell::new((0, Instant::now())),
            waiting: RefCell::default(),
            complaint: Arc::default(),
        }
    }

    /// Returns the subscription for [`Self::route_replies`], and one to `subject`.
    pub async fn open(
        &self,
        url: &NatsUrl,
        subject: String,
    ) -> Result<(Subscriber, Subscriber), Fault> {
        let scheme = if url.requires_tls { "tls" } else { "nats" };
        let servers: Vec<_> = url.servers.iter().map(|host| format!("{scheme}://{host}")).collect();
        let client = self.options(url).await?.connect(servers).await.map_err(Fault::of)?;
        let replies = client.subscribe(format!("{}*", self.inbox)).await.map_err(Fault::of)?;
        let messages = client.subscribe(subject).await.map_err(Fault::of)?;
        self.client.get_or_init(|| client);
        Ok((replies, messages))
    }

    async fn options(&self, url: &NatsUrl) -> Result<ConnectOptions, Fault> {
        let complaint = self.complaint.clone();
        let note = move |event| {
            let cause = match event {
                Event::ServerError(error) => Some(error.to_string()),
                Event::ClientError(error) => Some(error.to_string()),
                _ => None,
            };
            if let Some(cause) = cause {
                let cause = cause.trim_start_matches("nats: ").to_owned();
                *complaint.lock().expect("a panic aborts the process") =
                    Some((cause, Instant::now()));
            }
            std::future::ready(())
        };
        let pause = |attempts: usize| {
            let steps = attempts.saturating_sub(1).min(100) as u32;
            LONGEST_RECONNECT_PAUSE.min(RECONNECT_STEP * steps)
        };
        let options = ConnectOptions::new()
            .name("parkd")
            .tls_client_config(tls::client_config())
            .connection_timeout(CONNECT_TIMEOUT)
            .ping_interval(PING_INTERVAL)
            .reconnect_delay_callback(pause)
            .client_capacity(MAX_WAITING_MESSAGES)
            .subscription_capacity(MAX_WAITING_MESSAGES)
            .event_callback(note);
        let options =
            if url.requires_tls { options.require_tls(true) } else { options.tls_optional() };
        Ok(match url.login.clone() {
            None => options,
            Some(NatsLogin::Password { user, password }) => {
                options.user_and_password(user, password)
            }
            Some(NatsLogin::Token(token)) => options.token(token),
            Some(NatsLogin::File(path)) => {
                options.credentials_file(&path).await.map_err(|error| {
                    Fault::of(format_args!(
                        "cannot use the credentials in {}: {error}",
                        path.display()
                    ))
                })?
            }
        })
    }

    pub async fn route_replies(&self, mut replies: Subscriber) {
        while let Some(message) = replies.next().await {
            let number = message.subject.strip_prefix(&self.inbox).and_then(|it| it.parse().ok());
            let Some(number) = number else { continue };
            self.last_reply.set((number, Instant::now()));
            if let Some(queue) = self.waiting.borrow().get(&number) {
                queue.messages.borrow_mut().push_back(message);
                queue.has_grown.notify_one();
            }
        }
    }

    pub fn server(&self) -> ServerInfo {
        self.client.get().map(Client::server_info).unwrap_or_default()
    }

    /// The most bytes that one message may have.
    pub fn max_payload(&self) -> usize {
        self.client.get().map_or(0, Client::max_payload)
    }

    /// How many connections the client has made so far.
    pub fn connects(&self) -> u64 {
        self.client.get().map_or(0, |client| client.statistics().connects.load(Relaxed))
    }

    pub async fn send(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<(), Fault> {
        self.client()?.publish_with_headers(subject, headers, body).await.map_err(Fault::of)
    }

    pub async fn request(
        &self,
        subject: String,
        headers: HeaderMap,
        body: Bytes,
    ) -> Result<Replies<'_>, Fault> {
        self.requests_made.update(|count| count + 1);
        let replies =
            Replies { connection: self, number: self.requests_made.get(), queue: Rc::default() };
        self.waiting.borrow_mut().insert(replies.number, replies.queue.clone());
        let reply_to = [&self.inbox, itoa::Buffer::new().format(replies.number)].concat();
        let sent = self.client()?.publish_with_reply_and_headers(subject, reply_to, headers, body);
        timeout(REPLY_TIMEOUT, sent).await.map_err(|_| self.silence())?.map_err(Fault::of)?;
        Ok(replies)
    }

    /// The fault for something that has not come.
    pub fn silence(&self) -> Fault {
        match &*self.complaint.lock().expect("a panic aborts the process") {
            Some((cause, at)) if at.elapsed() < COMPLAINT_HOLDS_FOR => Fault::of(cause),
            // A subscription is refused only once, and stays without messages from then on.
            Some((cause, _)) if cause.contains("Violation for Subscription") => Fault::of(cause),
            _ => Fault::Silent,
        }
    }

    fn client(&self) -> Result<&Client, Fault> {
        self.client.get().ok_or(Fault::Silent)
    }
}

impl Replies<'_> {
    pub async fn next(&mut self) -> Result<Message, Fault> {
        loop {
            let message = self.queue.messages.borrow_mut().pop_front();
            match message {
                Some(it) if it.status == Some(StatusCode::NO_RESPONDERS) => {
                    return Err(Fault::NoResponders);
                }
                Some(message) => return Ok(message),
                None => {}
            }
            let arrival = timeout(REPLY_TIMEOUT, self.queue.has_grown.notified());
            let is_late = arrival.await.is_err();
            // On a slow link the request is still on its way while earlier ones are answered.
            let (answered, at) = self.connection.last_reply.get();
            if is_late && (answered >= self.number || at.elapsed() > REPLY_TIMEOUT) {
                return Err(self.connection.silence());
            }
        }
    }
}

impl Drop for Replies<'_> {
    fn drop(&mut self) {
        self.connection.waiting.borrow_mut().remove(&self.number);
    }
}
