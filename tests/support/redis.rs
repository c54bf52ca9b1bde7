//! Real Redis servers on free loopback ports.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::process::{Parkd, eventually};

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

pub struct Redis {
    pub port: u16,
    child: Child,
    folder: TempDir,
    is_sentinel: bool,
}

impl Redis {
    pub fn start(config: &str) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        let is_sentinel = config.contains("sentinel monitor");
        let storage = if is_sentinel { "" } else { "save ''\nrepl-diskless-sync-delay 0" };
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("bind 127.0.0.1\nport {port}\n{storage}\n{config}\n"),
        )
        .unwrap();
        let redis = Self { port, child: Self::spawn(&folder, is_sentinel), folder, is_sentinel };
        eventually(|| !redis.cli("PING").is_empty());
        redis
    }

    /// Three masters.
    pub fn cluster() -> [Self; 3] {
        let masters = [(); 3]
            .map(|()| Self::start(&format!("cluster-enabled yes\ncluster-port {}", free_port())));
        let addresses: String =
            masters.iter().map(|master| format!("127.0.0.1:{} ", master.port)).collect();
        masters[0].cli(&format!("--cluster create {addresses} --cluster-yes"));
        eventually(|| {
            masters.iter().all(|master| master.cli("CLUSTER INFO").contains("cluster_state:ok"))
        });
        masters
    }

    fn spawn(folder: &TempDir, is_sentinel: bool) -> Child {
        let mut command = Command::new("redis-server");
        command
            .arg("./redis.conf")
            .args(is_sentinel.then_some("--sentinel"))
            .current_dir(folder.path());
        command.stdout(Stdio::null()).spawn().unwrap()
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn cli(&self, command: &str) -> String {
        let output = Command::new("redis-cli")
            .args(["-p", &self.port.to_string()])
            .args(command.split_whitespace())
            .output();
        String::from_utf8_lossy(&output.unwrap().stdout).trim().to_owned()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = Self::spawn(&self.folder, self.is_sentinel);
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

/// A node that is ready.
pub fn node(url: &str, config: &str) -> Parkd {
    let parkd =
        Parkd::start_with(config, |command| _ = command.args(["--shards", "2", "--redis", url]));
    parkd.await_ready();
    parkd
}

impl Parkd {
    pub fn await_ready(&self) {
        eventually(|| self.get("/ready").status == 200);
    }
}
