//! Webhooks, in the form and with the signature that Pusher gives them.

mod body;
mod sender;

pub use sender::start;
