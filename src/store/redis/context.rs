//! What the dispatcher and the tasks beside it share, and how those tasks reach Redis.

use std::cell::RefCell;

use redis::{Cmd, FromRedisValue, Value};
use tokio::sync::{mpsc, oneshot};

use super::call::Work;
use super::keys::Keys;
use super::proof::Peers;
use super::registry::Registry;
use super::sentinel::Sentinels;
use super::socket::convert;
use super::topology::Address;
use crate::broker::{Answer, Channel, RequestError};
use crate::config::RedisUrl;
use crate::store::cluster::{Error, Shards};

/// The id of a node that knows format 2 ends with this.
pub const ID_ENDING: &str = "v2";

pub struct Context {
    pub shards: Shards,
    pub keys: Keys,
    /// This node's name in Redis, for as long as the process runs.
    pub id: String,
    pub peers: RefCell<Peers>,
    pub registry: Registry,
    pub sentinels: Sentinels,
    /// Each task awaits its errands, which bounds them.
    errands: mpsc::UnboundedSender<Errand>,
}

/// What a task wants of the dispatcher. One that cannot be done is dropped.
pub enum Errand {
    OnChannel(Work, oneshot::Sender<Answer>),
    OnServer(Target, Cmd, oneshot::Sender<Value>),
    ListMasters(oneshot::Sender<Vec<Address>>),
    /// Redis has forgotten this node, so it has to enter all its rooms again.
    Reenter,
}

pub enum Target {
    MasterOf(String),
    Master(Address),
}

pub fn unavailable() -> RequestError {
    RequestError::Unavailable("Redis is not available".into())
}

impl Context {
    pub fn new(url: &RedisUrl, shards: Shards) -> (Self, mpsc::UnboundedReceiver<Errand>) {
        let (errands, receiver) = mpsc::unbounded_channel();
        let context = Self {
            id: format!("{:016x}{ID_ENDING}", shards.revision().node.scatter(b"node")),
            shards,
            keys: Keys::new(url),
            peers: RefCell::default(),
            registry: Registry::default(),
            sentinels: Sentinels::default(),
            errands,
        };
        (context, receiver)
    }

    pub fn label(&self, channel: &Channel) -> String {
        Keys::label(&self.shards.revision().apps[channel.app], &channel.name)
    }

    pub async fn on_channel(&self, work: Work) -> Answer {
        self.ask(|reply| Errand::OnChannel(work, reply)).await?
    }

    pub async fn on_server<T: FromRedisValue>(
        &self,
        target: Target,
        command: Cmd,
    ) -> Result<T, Error> {
        convert(self.ask(|reply| Errand::OnServer(target, command, reply)).await?)
    }

    pub async fn on_key<T: FromRedisValue>(&self, key: &str, command: Cmd) -> Result<T, Error> {
        self.on_server(Target::MasterOf(key.to_owned()), command).await
    }

    pub async fn masters(&self) -> Result<Vec<Address>, RequestError> {
        self.ask(Errand::ListMasters).await
    }

    pub fn reenter(&self) {
        _ = self.errands.send(Errand::Reenter);
    }

    async fn ask<T>(
        &self,
        errand: impl FnOnce(oneshot::Sender<T>) -> Errand,
    ) -> Result<T, RequestError> {
        let (reply, result) = oneshot::channel();
        _ = self.errands.send(errand(reply));
        result.await.map_err(|_| unavailable())
    }
}
