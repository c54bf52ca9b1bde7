//! Several nodes of the built binary on real Redis and NATS servers. `scripts/fault-suite` also runs the
//! cases that are ignored here for their length.

#[path = "../support/mod.rs"]
mod support;

mod faults;
mod features;
mod load;
mod nats_faults;
mod nats_servers;
mod outages;
mod servers;
mod upgrade;
