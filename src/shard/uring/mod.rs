//! The driver that runs an engine on a glommio executor, with its sockets on io_uring.
#![allow(unsafe_code)]

mod buffers;
mod driver;
mod enter;
mod journaling;
mod sender;
mod sockets;
pub use driver::Driver;
