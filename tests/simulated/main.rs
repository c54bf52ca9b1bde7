//! The real engines on simulated sockets and a fake clock.

#[path = "../support/mod.rs"]
mod support;

mod backpressure;
mod cluster;
mod fairness;
mod fallback;
mod gate;
mod journal;
mod model;
mod mounts;
mod presence;
mod retention;
mod timeouts;
