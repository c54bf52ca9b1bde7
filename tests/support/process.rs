//! The built binary, on a free loopback port.

use std::io::{BufRead, BufReader, Lines, PipeReader};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStdout, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

pub struct Parkd {
    pub address: SocketAddr,
    pub greeting: BufReader<ChildStdout>,
    child: Child,
    pub folder: TempDir,
}

/// `parkd`, unaffected by the variables of whoever runs the tests. With `WITHOUT_IO_URING` set, it
/// runs as under Docker's default profile.
pub fn command() -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_parkd"));
    command.env_clear().env("PARKD_TIMEOUTS_DRAIN", "1s");
    if std::env::var_os("WITHOUT_IO_URING").is_some() {
        deny(&mut command, libc::SYS_io_uring_setup);
    }
    command
}

/// Makes a system call fail in the child, through a seccomp filter.
#[allow(unsafe_code)]
pub fn deny(command: &mut Command, call: libc::c_long) {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_LD, BPF_RET, BPF_W, sock_filter, sock_fprog};

    let step = |code: u32, jf, k| sock_filter { code: code as u16, jt: 0, jf, k };
    let mut filter = [
        step(BPF_LD | BPF_W | BPF_ABS, 0, 0),
        step(BPF_JMP | BPF_JEQ, 1, call as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let install = move || {
        let program = sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
        rustix::thread::set_no_new_privs(true)?;
        // SAFETY: `program` and its filter outlive the call.
        match unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &program) } {
            0 => Ok(()),
            _ => Err(std::io::Error::last_os_error()),
        }
    };
    // SAFETY: `install` only makes system calls, which is allowed between fork and exec.
    unsafe { command.pre_exec(install) };
}

/// What a child writes to its standard error.
pub struct Log(Lines<BufReader<PipeReader>>);

impl Log {
    pub fn of(command: &mut Command) -> Self {
        let (reader, writer) = std::io::pipe().unwrap();
        command.stderr(writer);
        Self(BufReader::new(reader).lines())
    }

    /// Returns the next line that has this text.
    #[track_caller]
    pub fn find(&mut self, text: &str) -> String {
        self.0.by_ref().map(Result::unwrap).find(|line| line.contains(text)).expect(text)
    }

    /// Returns all lines up to the child's end.
    pub fn rest(self) -> String {
        self.0.map(|line| line.unwrap() + "\n").collect()
    }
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

    pub fn start_logged(config: &str, adjust: impl FnOnce(&mut Command)) -> (Self, Log) {
        let mut log = None;
        let parkd = Self::start_with(config, |command| {
            log = Some(Log::of(command));
            adjust(command);
        });
        (parkd, log.unwrap())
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
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(45);
    while !condition() {
        assert!(Instant::now() < deadline, "the condition never held");
        std::thread::sleep(Duration::from_millis(10));
    }
}
