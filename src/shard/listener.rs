//! For each address, one listening socket for each shard.

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::time::{Duration, Instant};

use socket2::{Domain, Socket, TcpKeepalive, Type};

use super::host::StartError;
use crate::config::Settings;

/// The kernel cuts this to `net.core.somaxconn`.
const BACKLOG: i32 = i32::MAX;
const BIND_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Listener {
    pub socket: TcpListener,
    pub endpoint: Endpoint,
}

#[derive(Clone, Copy, Debug)]
pub struct Endpoint {
    /// It tells the port, if the settings left that open.
    pub address: SocketAddr,
    pub is_tls: bool,
}

/// Each shard's listeners, the plain ones first.
pub fn bind_all(settings: &Settings, shard_count: usize) -> Result<Vec<Vec<Listener>>, StartError> {
    let wanted: Vec<_> = settings.endpoints().collect();
    let mut by_shard: Vec<Vec<Listener>> = (0..shard_count).map(|_| Vec::new()).collect();
    for &(mut address, is_tls) in &wanted {
        // `[::]` takes IPv4 too, unless that has a listener of its own.
        let is_only_v6 =
            wanted.iter().any(|(other, _)| other.is_ipv4() && other.port() == address.port());
        for (index, listeners) in by_shard.iter_mut().enumerate() {
            let bound =
                once_free(|| bind(address, is_only_v6, index > 0, settings.timeouts.peer.0))
                    .and_then(|socket| Ok((socket.local_addr()?, socket)));
            let socket;
            (address, socket) = bound.map_err(|error| StartError::listening(address, &error))?;
            listeners.push(Listener { socket, endpoint: Endpoint { address, is_tls } });
        }
    }
    Ok(by_shard)
}

/// The ring of a parkd that was killed holds its port for a moment after the process has gone.
fn once_free(bind: impl Fn() -> io::Result<TcpListener>) -> io::Result<TcpListener> {
    let deadline = Instant::now() + BIND_TIMEOUT;
    loop {
        match bind() {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && Instant::now() < deadline => {
                std::thread::sleep(Duration::from_millis(10));
            }
            result => return result,
        }
    }
}

/// Accepted sockets inherit the options.
fn bind(
    address: SocketAddr,
    is_only_v6: bool,
    is_shared: bool,
    peer_timeout: Duration,
) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(is_only_v6)?;
    }
    // Writes are already batched, so Nagle would only delay.
    socket.set_tcp_nodelay(true)?;
    // A peer that has vanished acknowledges neither data nor probes.
    let seconds =
        |share: u32| Duration::from_secs((peer_timeout / share).as_secs().clamp(1, 32_767));
    socket
        .set_tcp_keepalive(&TcpKeepalive::new().with_time(seconds(2)).with_interval(seconds(6)))?;
    socket.set_tcp_user_timeout(Some(peer_timeout.min(Duration::from_secs(86_400))))?;
    // The first socket offers to share the port only once it has it. A second parkd therefore
    // fails, where it would otherwise take half the connections in silence.
    socket.set_reuse_port(is_shared)?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_reuse_port(true)?;
    Ok(socket.into())
}
