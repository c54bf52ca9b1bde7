//! The built binary, on a free loopback port.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub struct Parkd {
    pub address: SocketAddr,
    pub greeting: BufReader<ChildStdout>,
    child: Child,
    pub folder: TempDir,
}

/// `parkd`, unaffected by the variables of whoever runs the tests.
pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_parkd"));
    command.env_clear().env("PARKD_TIMEOUTS_DRAIN", "1s");
    command
}

impl Parkd {
    pub fn start(shards: usize, config: &str) -> Self {
        Self::start_with(config, |command| _ = command.args(["--shards", &shards.to_string()]))
    }

    pub fn start_with(config: &str, adjust: impl FnOnce(&mut Command)) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("parkd.toml");
        std::fs::write(&path, config).unwrap();
        let mut command = command();
        command.args(["serve", "--listen", "127.0.0.1:0", "--config"]).arg(path);
        adjust(&mut command);
        Self::spawn(command, folder)
    }

    pub fn spawn(mut command: Command, folder: TempDir) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut greeting = BufReader::new(child.stdout.take().unwrap());
        let address = address_in(&mut greeting);
        Self { address, greeting, child, folder }
    }

    /// Rewrites the configuration file, and asks for it to be read.
    pub fn reload(&self, config: &str) {
        std::fs::write(self.folder.path().join("parkd.toml"), config).unwrap();
        self.signal(Signal::HUP);
    }

    /// The address on the greeting's next line.
    pub fn next_address(&mut self) -> SocketAddr {
        address_in(&mut self.greeting)
    }

    /// The sum of the samples that begin with `name`.
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.get("/metrics").body;
        page.lines()
            .filter(|line| line.starts_with(name))
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn wait(&mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }

    pub fn open_files(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.pid())).unwrap().count()
    }
}

fn address_in(greeting: &mut impl BufRead) -> SocketAddr {
    let line = greeting.lines().next().expect("parkd did not start").unwrap();
    line.split([' ', '/']).find_map(|word| word.parse().ok()).unwrap()
}

impl Drop for Parkd {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

/// The default app with more settings.
pub fn app(settings: &str) -> String {
    format!("[[apps]]\nid = 'app-id'\nkey = 'app-key'\nsecret = 'app-secret'\n{settings}\n")
}

pub fn mount(preset: &str, settings: &str) -> String {
    format!("[[mounts]]\npreset = '{preset}'\n{settings}\n")
}

/// Runs a test against one shard, and against four.
pub fn on_1_and_4_shards(config: &str, test: impl Fn(&Parkd)) {
    for shards in [1, 4] {
        test(&Parkd::start(shards, config));
    }
}

/// Waits for something that happens soon, but that no response announces.
pub fn eventually(mut condition: impl FnMut() -> bool) {
    for _ in 0..4000 {
        if condition() {
            return;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    panic!("the condition never held");
}
