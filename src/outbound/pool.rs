//! A bounded set of kept-alive HTTP connections, shared so that no server can take all of them.

use crate::wire::tls;
use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use reqwest::Client;
use rustls::ClientConfig;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use ureq::http::Uri;

use super::client::{USER_AGENT, is_loopback};

/// A connection that is not used for this long is closed.
const IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct ConnectionPool {
    size: usize,
    tls: ClientConfig,
    /// One permit for each connection.
    all: Arc<Semaphore>,
    /// Requests to endpoints that are failing need one of these as well, and there are half as many.
    for_failing: Arc<Semaphore>,
    /// Each origin has permits for a quarter of the connections.
    by_origin: RefCell<HashMap<String, Arc<Semaphore>>>,
    /// Each client keeps at most one connection, to its origin. The one used longest ago comes first.
    idle: RefCell<VecDeque<(String, Client)>>,
}

/// One connection's worth of the pool. [`ConnectionPool::give_back`] keeps the connection alive.
pub struct Lease {
    pub client: Client,
    origin: String,
    _permits: Vec<OwnedSemaphorePermit>,
}

impl ConnectionPool {
    pub fn new(size: usize) -> Self {
        Self {
            size,
            tls: tls::client_config(),
            all: Arc::new(Semaphore::new(size)),
            for_failing: Arc::new(Semaphore::new(size / 2)),
            by_origin: RefCell::default(),
            idle: RefCell::default(),
        }
    }

    /// Waits for a connection, which is one that is already open to this origin if possible.
    pub async fn lease(&self, url: &Uri, is_failing: bool) -> reqwest::Result<Lease> {
        let port = url.port_u16().unwrap_or_default();
        let origin = format!(
            "{}://{}:{port}",
            url.scheme_str().unwrap_or_default(),
            url.host().unwrap_or_default()
        );
        // Failing endpoints wait apart, since one server may have both kinds.
        let share = if is_failing { format!("{origin} failing") } else { origin.clone() };
        let semaphores = [
            Some(self.permits_of(share)),
            is_failing.then(|| self.for_failing.clone()),
            Some(self.all.clone()),
        ];
        let mut permits = Vec::new();
        for semaphore in semaphores.into_iter().flatten() {
            permits.push(
                semaphore.acquire_owned().await.expect("the pool never closes its semaphores"),
            );
        }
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
        Ok(Lease { client, origin, _permits: permits })
    }

    pub fn give_back(&self, lease: Lease) {
        self.idle.borrow_mut().push_back((lease.origin, lease.client));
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
