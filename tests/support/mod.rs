//! Shared by the test and benchmark programs, each of which uses only a part.
#![allow(dead_code)]

pub mod backend;
pub mod client;
pub mod credentials;
pub mod disk;
pub mod endpoint;
pub mod gzip;
pub mod http;
pub mod load;
pub mod nats;
pub mod peer;
pub mod process;
pub mod promise;
pub mod redis;
pub mod simulation;
pub mod workload;
