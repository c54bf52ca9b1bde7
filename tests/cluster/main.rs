//! Several nodes of the built binary on real Redis servers.

#[path = "../support/mod.rs"]
mod support;

mod chaos;
mod features;
mod outages;
