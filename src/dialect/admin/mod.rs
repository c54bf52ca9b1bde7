//! The routes for operators: health, metrics, statistics, the dashboard and the served client.

pub mod assets;
pub mod metrics;
pub mod status;
