//! One connection to a Redis server.
//!
//! Replies and announcements come out of it in the order in which the server sent them, and a full
//! queue stops the reading. The `redis` crate's own connections promise neither.

use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use redis::{Cmd, ConnectionAddr, FromRedisValue, RedisConnectionInfo, ServerError, Value, cmd};
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;

use crate::store::cluster::Error;
use crate::wire::tls;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A server that owes a reply and is silent for this long counts as dead.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(3);
const MAX_WAITING_VALUES: usize = 256;

static TLS: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| Arc::new(tls::client_config()));

pub struct Socket {
    /// The callers bound what they have under way.
    output: mpsc::UnboundedSender<Vec<u8>>,
    input: mpsc::Receiver<Value>,
    _tasks: JoinSet<()>,
}

impl Socket {
    pub async fn open(address: &ConnectionAddr) -> Result<Self, Error> {
        let opened = tokio::time::timeout(CONNECT_TIMEOUT, Self::dial(address)).await;
        opened.map_err(|_| NOT_ACCEPTING)?
    }

    async fn dial(address: &ConnectionAddr) -> Result<Self, Error> {
        let connect = async |host: &str, port| {
            let stream = TcpStream::connect((host, port)).await?;
            stream.set_nodelay(true).map(|()| stream)
        };
        Ok(match address {
            ConnectionAddr::Tcp(host, port) => Self::over(connect(host, *port).await?),
            ConnectionAddr::TcpTls { host, port, .. } => {
                let name = ServerName::try_from(host.clone())?;
                let stream = connect(host, *port).await?;
                Self::over(TlsConnector::from(TLS.clone()).connect(name, stream).await?)
            }
            ConnectionAddr::Unix(path) => Self::over(UnixStream::connect(path).await?),
            _ => return Err("this kind of address is not supported".into()),
        })
    }

    fn over(stream: impl AsyncRead + AsyncWrite + Send + 'static) -> Self {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let (output, mut unsent) = mpsc::unbounded_channel::<Vec<u8>>();
        let (values, input) = mpsc::channel(MAX_WAITING_VALUES);
        let mut tasks = JoinSet::new();
        tasks.spawn(async move {
            while let Some(bytes) = unsent.recv().await
                && writer.write_all(&bytes).await.is_ok()
                && writer.flush().await.is_ok()
            {}
        });
        tasks.spawn(async move {
            let mut decoder = Default::default();
            while let Ok(value) = redis::parse_redis_value_async(&mut decoder, &mut reader).await
                && values.send(value).await.is_ok()
            {}
        });
        Self { output, input, _tasks: tasks }
    }

    /// A failed write shows as the end of the input.
    pub fn write(&self, bytes: Vec<u8>) {
        _ = self.output.send(bytes);
    }

    /// `None` is the end of the input.
    pub fn poll_value(&mut self, cx: &mut Context) -> Poll<Option<Value>> {
        self.input.poll_recv(cx)
    }

    pub fn take_value(&mut self) -> Option<Value> {
        self.input.try_recv().ok()
    }

    pub async fn next_value(&mut self) -> Result<Value, Error> {
        Ok(self.input.recv().await.ok_or(CLOSED)?)
    }

    /// Makes a round trip, for a socket that has nothing else under way. Pushes are passed over.
    pub async fn call<T: FromRedisValue>(&mut self, command: &Cmd) -> Result<T, Error> {
        self.write(command.get_packed_command());
        let reply = async {
            loop {
                match self.next_value().await? {
                    Value::Push { .. } => {}
                    value => return convert(value),
                }
            }
        };
        tokio::time::timeout(RESPONSE_TIMEOUT, reply).await.map_err(|_| SILENT)?
    }

    /// Logs in, and switches to the third version of the protocol.
    pub async fn greet(&mut self, login: Option<&RedisConnectionInfo>) -> Result<(), Error> {
        let mut hello = cmd("HELLO");
        hello.arg(3);
        if let Some(login) = login
            && let Some(password) = login.password()
        {
            hello.arg("AUTH").arg(login.username().unwrap_or("default")).arg(password);
        }
        match self.call::<Value>(&hello).await {
            // That error would repeat the password.
            Err(error) if error.to_string().contains("unknown command") => {
                Err("it is older than Redis 6, and parkd needs 7".into())
            }
            Err(error) if error.to_string().starts_with("NOAUTH") => {
                Err("it wants a password, and the URL has none".into())
            }
            greeted => greeted.map(drop),
        }
    }
}

pub const CLOSED: &str = "the connection was closed";
pub const NOT_ACCEPTING: &str = "it does not accept the connection in time";
pub const SILENT: &str = "it does not answer";

pub fn describe(error: &ServerError) -> String {
    [error.code(), error.details().unwrap_or_default()].join(" ")
}

pub fn convert<T: FromRedisValue>(value: Value) -> Result<T, Error> {
    match value {
        Value::ServerError(error) => Err(describe(&error).into()),
        value => Ok(T::from_redis_value(value)?),
    }
}

/// The same kind of address for another server. An empty host is the one that was asked.
pub fn moved(address: &ConnectionAddr, new_host: &str, new_port: u16) -> ConnectionAddr {
    let mut address = address.clone();
    if let ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. } =
        &mut address
    {
        *port = new_port;
        if !new_host.is_empty() {
            new_host.clone_into(host);
        }
    }
    address
}
