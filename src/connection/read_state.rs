//! What a connection wants from the receiving side of its socket.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReadState {
    Open,
    Paused,
    /// Everything has been sent. Closing with input unread would reset the connection and could
    /// destroy the last response, so the client gets time to close first.
    Lingering,
    Closed,
}
