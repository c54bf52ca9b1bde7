//! Real Redis servers on free loopback ports.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

use super::process::{Parkd, eventually};

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

fn cli(port: u16, command: &str) -> String {
    let output = Command::new("redis-cli")
        .args(["-p", &port.to_string()])
        .args(command.split_whitespace())
        .output();
    String::from_utf8_lossy(&output.unwrap().stdout).trim().to_owned()
}

pub struct Redis {
    pub port: u16,
    child: Child,
    folder: TempDir,
    program: String,
    is_sentinel: bool,
}

impl Redis {
    pub fn start(config: &str) -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), "redis-server", config)
    }

    pub fn restored(snapshot: &Path) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::copy(snapshot, folder.path().join("dump.rdb")).unwrap();
        Self::start_in(folder, "redis-server", "")
    }

    pub fn replica(&self) -> Self {
        let replica = Self::start(&format!("replicaof 127.0.0.1 {}", self.port));
        replica.await_replication();
        replica
    }

    pub fn is_in_sync(&self) -> bool {
        self.cli("INFO replication").contains("master_link_status:up")
    }

    /// A link is reported as up for as much as a second before the master sends writes over it.
    pub fn await_replication(&self) {
        let field = |name: &str| {
            let info = self.cli("INFO replication");
            let value = info.lines().find_map(|line| line.strip_prefix(name));
            value.unwrap_or_default().to_owned()
        };
        eventually(|| self.is_in_sync());
        let offset = field("slave_repl_offset:");
        cli(field("master_port:").parse().unwrap(), "PUBLISH probe 1");
        eventually(|| field("slave_repl_offset:") != offset);
    }

    fn start_in(folder: TempDir, program: &str, config: &str) -> Self {
        let port = free_port();
        let is_sentinel = config.contains("sentinel monitor");
        let storage = if is_sentinel { "" } else { "save ''\nrepl-diskless-sync-delay 0" };
        std::fs::write(
            folder.path().join("redis.conf"),
            format!("bind 127.0.0.1\nport {port}\n{storage}\n{config}\n"),
        )
        .unwrap();
        let redis = Self {
            port,
            child: Self::spawn(program, &folder, is_sentinel),
            folder,
            program: program.into(),
            is_sentinel,
        };
        eventually(|| !redis.cli("PING").is_empty());
        redis
    }

    /// Three masters.
    pub fn cluster() -> [Self; 3] {
        Self::cluster_with("redis-server", "")
    }

    pub fn cluster_with(program: &str, config: &str) -> [Self; 3] {
        let masters = [(); 3].map(|()| Self::start_member(program, config));
        let addresses: String =
            masters.iter().map(|master| format!("127.0.0.1:{} ", master.port)).collect();
        masters[0].cli(&format!("--cluster create {addresses} --cluster-yes"));
        eventually(|| {
            masters.iter().all(|master| master.cli("CLUSTER INFO").contains("cluster_state:ok"))
        });
        masters
    }

    fn start_member(program: &str, config: &str) -> Self {
        let config = format!("cluster-enabled yes\ncluster-port {}\n{config}", free_port());
        Self::start_in(tempfile::tempdir().unwrap(), program, &config)
    }

    pub fn cluster_replica(&self) -> Self {
        let replica = Self::start_member(&self.program, "");
        let bus = self.cli("CONFIG GET cluster-port").lines().last().unwrap().to_owned();
        replica.cli(&format!("CLUSTER MEET 127.0.0.1 {} {bus}", self.port));
        eventually(|| replica.cli(&format!("CLUSTER REPLICATE {}", self.id())) == "OK");
        eventually(|| replica.is_in_sync());
        replica
    }

    pub fn id(&self) -> String {
        self.cli("CLUSTER MYID")
    }

    pub fn slot_of(&self, channel: &str) -> usize {
        self.cli(&format!("CLUSTER KEYSLOT app-id/{channel}")).parse().unwrap()
    }

    /// The master that has a channel, and one that has not.
    pub fn owner_and_other<'a>(masters: &'a [Self], channel: &str) -> (&'a Self, &'a Self) {
        let owns = |master: &Self| master.cli(&format!("EXISTS {{app-id/{channel}}}")) == "0";
        let index = masters.iter().position(owns).unwrap();
        (&masters[index], &masters[(index + 1) % masters.len()])
    }

    pub fn begin_move(&self, slot: usize, target: &Self) {
        assert_eq!(target.cli(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.id())), "OK");
        assert_eq!(self.cli(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", target.id())), "OK");
    }

    pub fn finish_move(&self, slot: usize, target: &Self) {
        for key in self.cli(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).lines() {
            self.cli(&format!("MIGRATE 127.0.0.1 {} {key} 0 5000", target.port));
        }
        for master in [target, self] {
            assert_eq!(master.cli(&format!("CLUSTER SETSLOT {slot} NODE {}", target.id())), "OK");
        }
    }

    fn spawn(program: &str, folder: &TempDir, is_sentinel: bool) -> Child {
        let mut command = Command::new(program);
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
        cli(self.port, command)
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        _ = self.child.wait();
    }

    pub fn snapshot(&self) -> PathBuf {
        self.folder.path().join("dump.rdb")
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = Self::spawn(&self.program, &self.folder, self.is_sentinel);
    }
}

impl Drop for Redis {
    fn drop(&mut self) {
        self.kill();
    }
}

pub fn flag_for(url: &str) -> &'static str {
    if url.starts_with("redis") { "--redis" } else { "--nats" }
}

/// A node that is ready, on either backend.
pub fn node(url: &str, config: &str) -> Parkd {
    let parkd = Parkd::start_with(config, |command| {
        _ = command.args(["--shards", "2", flag_for(url), url])
    });
    parkd.await_ready();
    parkd
}

impl Parkd {
    pub fn await_ready(&self) {
        eventually(|| self.get("/ready").status == 200);
    }
}
