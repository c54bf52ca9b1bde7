//! The built binary, over real sockets.

#[path = "../support/mod.rs"]
mod support;

mod access;
mod api;
mod apps_from;
mod cli;
mod commands;
mod compression;
mod cursors;
mod embedding;
mod golongpoll;
mod hosts;
mod http;
mod journal;
mod key_sets;
mod limits;
mod migration;
mod operations;
mod ordinary;
mod presence;
mod promise;
mod props;
mod publish;
mod push_stream;
mod pusher;
mod quotas;
mod startup;
mod subscribe;
mod tls;
mod users;
mod webhooks;
mod websocket;
