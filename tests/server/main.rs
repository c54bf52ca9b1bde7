//! The built binary, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod api;
mod embedding;
mod http;
mod presence;
mod promise;
mod publish;
mod pusher;
mod quotas;
mod startup;
mod subscribe;
mod users;
mod webhooks;
mod websocket;
