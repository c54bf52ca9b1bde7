//! A bounded set of kept-alive HTTP connections, shared so that no server can take all of them.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use http::Uri;
use reqwest::Client;
use rustls::ClientConfig;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use crate::wire::tls;

const USER_AGENT: &str = concat!("parkd/", env!("CARGO_PKG_VERSION"));
/// A request that takes longer gives up its place among those to healthy endpoints.
pub const SLOW_AFTER: Duration = Duration::from_secs(1);
/// A connection that is not used for this long is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ConnectionPool {
    size: usize,
    tls: ClientConfig,
    /// One permit for each connection.
    all: Arc<Semaphore>,
    /// Requests to slow or failing endpoints need one of these as well, and there are half as many.
    for_slow: Arc<Semaphore>,
    /// Each origin has permits for a quarter of the connections, and as many for its slow endpoints.
    by_origin: RefCell<HashMap<String, Arc<Semaphore>>>,
    /// Each client keeps at most one connection, to its origin. The one used longest ago comes first.
    idle: RefCell<VecDeque<(String, Client)>>,
}

/// One connection's worth of the pool. [`ConnectionPool::give_back`] keeps the connection alive.
pub struct Lease {
    pub client: Client,
    origin: String,
    is_slow: bool,
    _connection: OwnedSemaphorePermit,
    shares: Vec<OwnedSemaphorePermit>,
}

impl ConnectionPool {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            tls: tls::client_config(),
            all: Arc::new(Semaphore::new(size)),
            for_slow: Arc::new(Semaphore::new(size / 2)),
            by_origin: RefCell::default(),
            idle: RefCell::default(),
        }
    }

    /// Waits for a connection, which is one that is already open to this origin if possible.
    pub async fn lease(&self, url: &Uri, is_slow: &AtomicBool) -> reqwest::Result<Lease> {
        let port = url.port_u16().unwrap_or_default();
        let origin = format!(
            "{}://{}:{port}",
            url.scheme_str().unwrap_or_default(),
            url.host().unwrap_or_default()
        );
        let acquire = async |semaphore: Arc<Semaphore>| {
            semaphore.acquire_owned().await.expect("the pool never closes its semaphores")
        };
        let (is_slow, shares, connection) = loop {
            let was_slow = is_slow.load(Relaxed);
            let mut shares = Vec::new();
            for semaphore in self.shares_of(&origin, was_slow) {
                shares.push(acquire(semaphore).await);
            }
            let connection = acquire(self.all.clone()).await;
            // Another request may have found the endpoint slow while this one waited.
            if was_slow || !is_slow.load(Relaxed) {
                break (was_slow, shares, connection);
            }
        };
        let mut idle = self.idle.borrow_mut();
        let known = idle
            .iter()
            .rposition(|(known, _)| *known == origin)
            .and_then(|index| idle.remove(index));
        let client = known.map_or_else(|| self.new_client(url), |(_, client)| Ok(client))?;
        // An idle connection to another origin makes room for this one.
        while idle.len() > self.all.available_permits() {
            idle.pop_front();
        }
        Ok(Lease { client, origin, is_slow, _connection: connection, shares })
    }

    pub fn give_back(&self, lease: Lease) {
        self.idle.borrow_mut().push_back((lease.origin, lease.client));
    }

    /// Waits for a request, and notes in `is_slow` whether its endpoint has taken long.
    pub async fn supervise<T>(
        &self,
        lease: &mut Lease,
        is_slow: &AtomicBool,
        request: impl Future<Output = T>,
    ) -> Result<T, String> {
        let mut request = pin!(request);
        let early = timeout(SLOW_AFTER, &mut request).await;
        is_slow.store(early.is_err(), Relaxed);
        match early {
            Ok(outcome) => Ok(outcome),
            Err(_) if lease.is_slow || self.demote(lease) => Ok(request.await),
            Err(_) => {
                Err(format!("no answer within {SLOW_AFTER:?}, while many endpoints are slow"))
            }
        }
    }

    /// Moves a request under way among the slow ones. Returns false if those have no room.
    fn demote(&self, lease: &mut Lease) -> bool {
        let shares = self.shares_of(&lease.origin, true).map(Semaphore::try_acquire_owned);
        shares.collect::<Result<_, _>>().map(|shares| lease.shares = shares).is_ok()
    }

    /// Slow endpoints wait apart, since one server may have both kinds.
    fn shares_of(
        &self,
        origin: &str,
        is_slow: bool,
    ) -> impl Iterator<Item = Arc<Semaphore>> + use<> {
        let share = if is_slow { format!("{origin} slow") } else { origin.to_owned() };
        [self.permits_of(share)].into_iter().chain(is_slow.then(|| self.for_slow.clone()))
    }

    fn permits_of(&self, share: String) -> Arc<Semaphore> {
        let mut by_origin = self.by_origin.borrow_mut();
        if by_origin.len() == by_origin.capacity() {
            by_origin.retain(|_, permits| Arc::strong_count(permits) > 1);
        }
        by_origin.entry(share).or_insert_with(|| Arc::new(Semaphore::new(self.size / 4))).clone()
    }

    fn new_client(&self, url: &Uri) -> reqwest::Result<Client> {
        let builder = Client::builder()
            .tls_backend_preconfigured(self.tls.clone())
            .redirect(reqwest::redirect::Policy::none())
            .pool_max_idle_per_host(1)
            .pool_idle_timeout(IDLE_TIMEOUT)
            .user_agent(USER_AGENT);
        if is_loopback(url) { builder.no_proxy() } else { builder }.build()
    }
}

/// A proxy would take such a URL to mean its own machine.
fn is_loopback(url: &Uri) -> bool {
    let host = url.host().unwrap_or_default().trim_matches(['[', ']']).to_ascii_lowercase();
    let is_address = host.parse().is_ok_and(|address: IpAddr| address.to_canonical().is_loopback());
    is_address || host == "localhost" || host.ends_with(".localhost")
}
