//! What parkd needs from the machine, and what to do when it is missing.

use std::io;
use std::net::SocketAddr;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::config::ConfigError;
use crate::store::journal::StoreError;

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
        let remedy = match error.raw_os_error() {
            Some(libc::EMFILE) => {
                "; raise the limit with `ulimit -n`, or LimitNOFILE= under systemd"
            }
            _ => "",
        };
        Self(format!("cannot start a shard: {error}{remedy}"))
    }
}

impl StartError {
    pub(crate) fn new(text: String) -> Self {
        Self(text)
    }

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
}

/// The cause of an error from setting up io_uring, with its remedy if there is one. `None` if epoll
/// would meet the same error.
pub fn why_no_uring(error: &io::Error) -> Option<String> {
    let read = |path| std::fs::read_to_string(path).unwrap_or_default();
    let release = kernel_release();
    let mut numbers = release.split(['.', '-']).map(|part| part.parse::<u32>().ok());
    let is_old = (numbers.next().flatten(), numbers.next().flatten()) < (Some(6), Some(1));
    let disabled = read("/proc/sys/kernel/io_uring_disabled");
    let is_filtered = read("/proc/self/status").contains("Seccomp:\t2");
    Some(match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::EAGAIN) => return None,
        _ if is_old => format!("the io_uring of Linux {release} is too old, since parkd needs that of 6.1"),
        Some(libc::ENOMEM) => format!(
            "the locked memory limit of {} KiB is too low for io_uring; allow 1024 KiB for each \
             shard with `ulimit -l`, or LimitMEMLOCK= under systemd",
            getrlimit(Resource::Memlock).current.unwrap_or(u64::MAX) / 1024
        ),
        Some(libc::EPERM) if matches!(disabled.trim(), "1" | "2") => {
            "io_uring is blocked; set the sysctl kernel.io_uring_disabled to 0".to_owned()
        }
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) if is_filtered => {
            "io_uring is blocked, probably by this process's seccomp filter; use a profile that allows \
             io_uring_setup, io_uring_enter and io_uring_register"
                .to_owned()
        }
        Some(libc::EPERM | libc::EACCES) => "io_uring is blocked, probably by SELinux or AppArmor".to_owned(),
        Some(libc::ENOSYS) => "this kernel has no io_uring".to_owned(),
        _ => format!("io_uring does not work here: {error}"),
    })
}

pub fn kernel_release() -> String {
    rustix::system::uname().release().to_string_lossy().into_owned()
}

pub fn pin_thread(cpu: Option<usize>) -> io::Result<()> {
    let Some(cpu) = cpu else { return Ok(()) };
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

/// Raises the soft limits on open files and locked memory to the hard ones.
pub fn raise_limits() {
    for resource in [Resource::Nofile, Resource::Memlock] {
        let maximum = getrlimit(resource).maximum;
        if let Err(error) = setrlimit(resource, Rlimit { current: maximum, maximum }) {
            tracing::warn!("cannot raise the limit {resource:?}: {error}");
        }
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
