//! Several nodes of the built binary on real Redis servers. `scripts/fault-suite` also runs the
//! cases that are ignored here for their length.

#[path = "../support/mod.rs"]
mod support;

mod faults;
mod features;
mod load;
mod outages;
mod servers;
mod upgrade;
