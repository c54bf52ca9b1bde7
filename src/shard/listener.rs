//! One listening socket for each shard, all on the same port.

use std::io;
use std::net::{SocketAddr, TcpListener};

use socket2::{Domain, Socket, Type};

/// The kernel cuts this to `net.core.somaxconn`.
const BACKLOG: i32 = i32::MAX;

/// Returns the listeners and their address, which tells the port if `address` left it open.
pub fn bind(mut address: SocketAddr, count: usize) -> io::Result<(Vec<TcpListener>, SocketAddr)> {
    let mut listeners = Vec::with_capacity(count);
    for index in 0..count {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit this. Writes are already batched, so Nagle would only delay.
        socket.set_tcp_nodelay(true)?;
        // The first socket offers to share the port only once it has it. A second parkd therefore
        // fails, where it would otherwise take half the connections in silence.
        socket.set_reuse_port(index > 0)?;
        socket.bind(&address.into())?;
        socket.listen(BACKLOG)?;
        socket.set_reuse_port(count > 1)?;
        let listener = TcpListener::from(socket);
        address = listener.local_addr()?;
        listeners.push(listener);
    }
    Ok((listeners, address))
}
