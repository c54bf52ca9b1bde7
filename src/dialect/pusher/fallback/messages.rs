//! What a tunnel and its requests say to each other.

use std::net::IpAddr;

use crate::broker::AppId;

pub enum ToTunnel {
    /// A new request wants the output. `serial` is the client's count of its requests.
    Attach { app: AppId, address: Option<IpAddr>, serial: Option<u64>, is_stream: bool },
    /// The attached stream has room for more.
    Pull,
    /// The client has dropped the attached request.
    Detach,
    /// These are the client's messages.
    Send { serial: Option<u64>, messages: Vec<String> },
}

/// The next bytes of an attached request's body.
pub struct Frames {
    pub bytes: Vec<u8>,
    pub is_last: bool,
}

/// The answer to [`ToTunnel::Send`].
pub struct Receipt {
    pub has_tunnel: bool,
}
