//! A running server, and what the kernel says that it has used.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::Path;
use std::process::{Child, Stdio};
use std::thread::sleep;
use std::time::Duration;

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};

use crate::Result;
use crate::scenario::Scenario;
use crate::server::Server;

const FILES_NEEDED: u64 = 16_000;
/// A server's own start-up work is over this long after it has begun to listen.
const SETTLING_TIME: Duration = Duration::from_millis(150);

pub struct Process {
    pub port: u16,
    child: Child,
}

#[derive(Default)]
pub struct Usage {
    /// Heap, stacks and shared memory. The program's text and the kernel's sockets are left out.
    pub bytes: f64,
    /// In user space and in the kernel.
    pub cpu_micros: f64,
}

/// Moves this process to its CPU, and returns the one that is left for the servers.
pub fn prepare() -> Result<usize> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if maximum.is_some_and(|files| files < FILES_NEEDED) {
        return Err(format!("this needs a hard limit of {FILES_NEEDED} open files").into());
    }
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
    let allowed = sched_getaffinity(None)?;
    let cpus: Vec<_> = (0..CpuSet::MAX_CPU).filter(|&cpu| allowed.is_set(cpu)).collect();
    let [first, second, ..] = cpus[..] else { return Err("this needs two CPUs".into()) };
    pin(second)?;
    Ok(first)
}

fn pin(cpu: usize) -> Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu);
    Ok(sched_setaffinity(None, &set)?)
}

impl Process {
    pub fn start(server: &Server, scenario: &Scenario, folder: &Path, cpu: usize) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let mut command = server.command(scenario, port, folder)?;
        command.stdout(Stdio::null()).stderr(fs::File::create(folder.join("errors"))?);
        // A child begins on the CPUs of its parent.
        let own = sched_getaffinity(None)?;
        pin(cpu)?;
        let child = command.spawn();
        sched_setaffinity(None, &own)?;
        let mut process = Self { port, child: child? };
        while TcpStream::connect(("127.0.0.1", port)).is_err() {
            if process.child.try_wait()?.is_some() {
                let errors = fs::read_to_string(folder.join("errors"))?;
                return Err(format!("the server did not start: {errors}").into());
            }
            sleep(Duration::from_millis(10));
        }
        sleep(SETTLING_TIME);
        Ok(process)
    }

    pub fn usage(&self) -> Result<Usage> {
        let mut usage = Usage::default();
        for pid in self.with_children() {
            let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
            for line in status.lines() {
                if let Some(("RssAnon" | "RssShmem", kibibytes)) = line.split_once(':') {
                    usage.bytes += 1024.0 * first_number(kibibytes);
                }
            }
            for thread in fs::read_dir(format!("/proc/{pid}/task"))? {
                // A thread may have ended since the listing.
                let nanos =
                    fs::read_to_string(thread?.path().join("schedstat")).unwrap_or_default();
                usage.cpu_micros += first_number(&nanos) / 1000.0;
            }
        }
        Ok(usage)
    }

    /// nginx has its worker in a process of its own.
    fn with_children(&self) -> Vec<i32> {
        let own = self.child.id() as i32;
        let is_child = |pid: &i32| {
            let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
            status.lines().any(|line| line == format!("PPid:\t{own}"))
        };
        let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
        let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        [own].into_iter().chain(pids.filter(is_child)).collect()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            for pid in self.with_children().into_iter().filter_map(Pid::from_raw) {
                _ = kill_process(pid, Signal::KILL);
            }
        }
        _ = self.child.wait();
    }
}

fn first_number(text: &str) -> f64 {
    text.split_whitespace().next().and_then(|word| word.parse().ok()).unwrap_or(0.0)
}
