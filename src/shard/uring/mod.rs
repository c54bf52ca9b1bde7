//! The driver that runs an engine on a glommio executor, with its sockets on io_uring.
#![allow(unsafe_code)]

mod buffers;
mod disk;
mod driver;
mod enter;
mod rings;
mod sender;
mod sockets;
pub use driver::UringDriver;
