//! The built binary, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod embedding;
mod http;
mod promise;
mod publish;
mod pusher;
mod startup;
mod subscribe;
mod websocket;
