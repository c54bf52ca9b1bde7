//! Following the sentinels. Their loss changes nothing while the master that they named stays one.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap};
use std::convert::Infallible;
use std::rc::Rc;
use std::time::{Duration, Instant};

use redis::{ConnectionInfo, cmd};
use tokio::sync::Notify;

use super::socket::{Socket, moved};
use super::topology::Address;
use crate::store::cluster::Error;

const POLL_INTERVAL: Duration = Duration::from_millis(250);
const FAILOVER_POLL_INTERVAL: Duration = Duration::from_millis(25);
/// A failover that takes longer than this is stuck, and the master may well be healthy.
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

/// What the sentinels have said.
#[derive(Default)]
pub struct Sentinels {
    state: RefCell<State>,
    pub changed: Notify,
}

#[derive(Default)]
struct State {
    master: Option<Address>,
    /// Each failover has a higher one, which tells a sentinel that is behind.
    epoch: u64,
    /// The epoch and the master that each sentinel names now.
    answers: BTreeMap<usize, (u64, Address)>,
    /// The sentinel that leads a failover, and since when.
    failover: Option<(usize, Instant)>,
    fault: Option<String>,
    /// Whether an answer has come since the dispatcher last asked for the master.
    has_news: bool,
}

impl Sentinels {
    /// A master that works is left only for one of a higher epoch. Otherwise any will do, since a
    /// sentinel that has lost its file counts from zero again.
    pub fn master(&self, is_present_one_away: bool) -> Option<Address> {
        let state = &mut *self.state.borrow_mut();
        state.has_news = false;
        if let Some((epoch, address)) = state.answers.values().max_by_key(|(epoch, _)| *epoch)
            && (*epoch > state.epoch
                || state.master.as_ref().is_none_or(|it| is_present_one_away || it == address))
        {
            state.epoch = *epoch;
            state.master = Some(address.clone());
        }
        state.master.clone()
    }

    pub fn has_news(&self) -> bool {
        self.state.borrow().has_news
    }

    pub fn take_fault(&self) -> Option<String> {
        self.state.borrow_mut().fault.take()
    }

    /// Whether a replica is about to be promoted. It would miss what the master takes from now on.
    pub fn is_failing_over(&self) -> bool {
        self.state.borrow().failover.is_some_and(|(_, since)| since.elapsed() < LONGEST_PAUSE)
    }

    /// Follows the sentinel with this index for ever. Only the one that leads a failover tells of it.
    pub async fn follow(&self, index: usize, seed: &ConnectionInfo, name: &str) {
        loop {
            let Err(fault) = self.listen(index, seed, name).await;
            self.update(|state| {
                state.answers.remove(&index);
                state.failover.take_if(|(leader, _)| *leader == index);
                state.fault = Some(format!("the sentinel {}: {fault}", seed.addr()));
            });
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    async fn listen(
        &self,
        index: usize,
        seed: &ConnectionInfo,
        name: &str,
    ) -> Result<Infallible, Error> {
        let mut socket = log_in(seed).await?;
        let mut events = log_in(seed).await?;
        events.write(cmd("SUBSCRIBE").arg("+try-failover").get_packed_command());

        loop {
            let named_before = named_master(&mut socket, name).await?;
            let fields: HashMap<String, String> = socket
                .call(cmd("SENTINEL").arg("MASTER").arg(name))
                .await
                .map_err(|error| format!("it cannot tell of the master `{name}`: {error}"))?;
            let named = named_master(&mut socket, name).await?;
            // A promotion between the calls would pair the new master with the old epoch.
            let Some((host, port)) = named.filter(|it| Some(it) == named_before.as_ref()) else {
                continue;
            };
            let master = Rc::new(moved(seed.addr(), &host, port));
            let epoch = fields.get("config-epoch").and_then(|text| text.parse().ok()).unwrap_or(0);
            let is_leading =
                fields.get("flags").is_some_and(|flags| flags.contains("failover_in_progress"));
            // Until a failover has ended, these two fields name the master that it replaces.
            let is_promoted =
                fields.get("ip") != Some(&host) || fields.get("port") != Some(&port.to_string());
            self.update(|state| {
                state.answers.insert(index, (epoch, master));
                if is_leading && !is_promoted {
                    state.failover.get_or_insert((index, Instant::now()));
                } else {
                    state.failover.take_if(|(leader, _)| *leader == index);
                }
            });
            let pause = if is_leading { FAILOVER_POLL_INTERVAL } else { POLL_INTERVAL };
            if let Ok(event) = tokio::time::timeout(pause, events.next_value()).await {
                event?;
            }
        }
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.borrow_mut();
        change(&mut state);
        state.has_news = true;
        self.changed.notify_one();
    }
}

async fn named_master(socket: &mut Socket, name: &str) -> Result<Option<(String, u16)>, Error> {
    socket.call(cmd("SENTINEL").arg("get-master-addr-by-name").arg(name)).await
}

/// A sentinel may or may not want the master's password.
async fn log_in(seed: &ConnectionInfo) -> Result<Socket, Error> {
    let mut socket = Socket::open(seed.addr()).await?;
    if let Err(refusal) = socket.greet(Some(seed.redis_settings())).await {
        socket.greet(None).await.map_err(|_| refusal)?;
    }
    Ok(socket)
}
