//! What parkd needs from the machine, and what to do when it is missing.

use std::io;
use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity};

use crate::config::ConfigError;
use crate::store::journal::StoreError;

/// glommio refuses to start with less.
const MIN_LOCKED_BYTES: u64 = 512 * 1024;

/// Why a server did not start. The text gives the cause and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct StartError(String);

impl From<ConfigError> for StartError {
    fn from(error: ConfigError) -> Self {
        Self(error.to_string())
    }
}

impl From<StoreError> for StartError {
    fn from(error: StoreError) -> Self {
        Self(error.to_string())
    }
}

impl From<io::Error> for StartError {
    fn from(error: io::Error) -> Self {
        Self::starting_shard(&error)
    }
}

impl StartError {
    pub(crate) fn listening(address: SocketAddr, error: &io::Error) -> Self {
        let remedy = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "stop the program that has the port, which may be another parkd, \
                 or choose another with --listen"
            }
            io::ErrorKind::PermissionDenied => {
                "use a port from 1024 up, or grant CAP_NET_BIND_SERVICE"
            }
            _ => "choose an address of this machine with --listen",
        };
        Self(format!("cannot listen on {address}: {error}; {remedy}"))
    }

    fn starting_shard(error: &io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => Self(format!(
                "io_uring is blocked: {error}; set the sysctl kernel.io_uring_disabled to 0, and \
                 in a container use a seccomp profile that allows io_uring_setup, io_uring_enter \
                 and io_uring_register"
            )),
            Some(libc::EINVAL) => {
                Self(format!("this kernel's io_uring is too old: {error}; parkd needs Linux 6.1"))
            }
            Some(libc::ENOMEM) => Self::locked_memory(),
            Some(libc::EMFILE) => Self(format!(
                "cannot start a shard: {error}; raise the limit with `ulimit -n`, or LimitNOFILE= \
                 under systemd"
            )),
            _ => Self(format!("cannot start a shard: {error}")),
        }
    }

    fn locked_memory() -> Self {
        let limit = getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX) / 1024;
        Self(format!(
            "the locked memory limit of {limit} KiB is too low for io_uring; allow 1024 KiB for \
             each shard with `ulimit -l`, or LimitMEMLOCK= under systemd"
        ))
    }
}

/// Raises the soft limits on open files and locked memory to the hard ones.
pub fn raise_limits() -> Result<(), StartError> {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let maximum = getrlimit(resource).maximum;
        if let Err(error) = setrlimit(resource, Rlimit { current: maximum, maximum }) {
            tracing::warn!("cannot raise the limit {resource:?}: {error}");
        }
    }
    match getrlimit(Resource::Memlock).current {
        Some(bytes) if bytes < MIN_LOCKED_BYTES => Err(StartError::locked_memory()),
        _ => Ok(()),
    }
}

pub fn file_limit() -> usize {
    getrlimit(Resource::Nofile).current.map_or(usize::MAX, |limit| limit as usize)
}

/// One shard for each CPU that affinity and the cgroup's quota allow.
pub fn default_shard_count() -> usize {
    std::thread::available_parallelism().map_or(1, |count| count.get().min(256))
}

/// A CPU for each shard, or none if there are too few to go round.
pub fn cpus_for(shard_count: usize) -> Vec<usize> {
    let Ok(allowed) = sched_getaffinity(None) else { return Vec::new() };
    let cpus: Vec<usize> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    // Under a quota, every container on the machine would pick the same first CPUs.
    let is_under_quota = default_shard_count() < cpus.len().min(256);
    if shard_count > cpus.len() || is_under_quota { Vec::new() } else { cpus }
}

pub fn random() -> io::Result<u128> {
    let mut bytes = [0; 16];
    rustix::rand::getrandom(&mut bytes, rustix::rand::GetRandomFlags::empty())?;
    Ok(u128::from_ne_bytes(bytes))
}
