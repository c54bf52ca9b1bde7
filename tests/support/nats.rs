//! Real NATS servers on free loopback ports, and the least client that can ask them things.

use std::io::{BufRead, BufReader, BufWriter, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::process::eventually;
use super::redis::free_port;

pub const JETSTREAM: &str = "jetstream { store_dir: store }";

pub struct Nats {
    pub port: u16,
    child: Child,
    folder: TempDir,
}

pub struct NatsCluster(pub [Nats; 3]);

pub struct Backup {
    description: Value,
    chunks: Vec<Vec<u8>>,
}

pub struct NatsClient {
    inbox: u16,
    reader: BufReader<TcpStream>,
    writer: BufWriter<TcpStream>,
}

impl Nats {
    pub fn start(config: &str) -> Self {
        let port = free_port();
        let folder = tempfile::tempdir().unwrap();
        let config = format!("listen: \"127.0.0.1:{port}\"\nserver_name: s{port}\n{config}\n");
        std::fs::write(folder.path().join("nats.conf"), config).unwrap();
        Self { port, child: spawn(folder.path(), port), folder }
    }

    pub fn url(&self) -> String {
        format!("nats://127.0.0.1:{}", self.port)
    }

    pub fn store(&self) -> PathBuf {
        self.folder.path().join("store")
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn kill(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }

    pub fn stop(&mut self) {
        self.signal(Signal::INT);
        _ = self.child.wait();
    }

    pub fn restart(&mut self) {
        self.kill();
        self.child = spawn(self.folder.path(), self.port);
    }

    /// Calls JetStream's API. The result is null if no answer comes.
    pub fn api(&self, operation: &str, body: Value) -> Value {
        let call = || {
            let mut client = NatsClient::connect(self.port).ok()?;
            client.send(&format!("$JS.API.{operation}"), body.to_string().as_bytes());
            serde_json::from_slice(&client.reply().ok()?).ok()
        };
        call().unwrap_or_default()
    }

    /// Does what `nats stream backup` does.
    pub fn back_up(&self) -> Backup {
        let mut client = NatsClient::connect(self.port).unwrap();
        let request = json!({"deliver_subject": format!("reply.{}", client.inbox)});
        client.send("$JS.API.STREAM.SNAPSHOT.parkd-1", request.to_string().as_bytes());
        let answer: Value = serde_json::from_slice(&client.reply().unwrap()).unwrap();
        let chunks = std::iter::repeat_with(|| client.reply().unwrap());
        Backup {
            description: json!({"config": answer["config"], "state": answer["state"]}),
            chunks: chunks.take_while(|chunk| !chunk.is_empty()).collect(),
        }
    }

    /// Does what `nats stream rm` and `nats stream restore` do.
    pub fn restore(&self, backup: &Backup) {
        self.api("STREAM.DELETE.parkd-1", json!({}));
        let answer = self.api("STREAM.RESTORE.parkd-1", backup.description.clone());
        let mut client = NatsClient::connect(self.port).unwrap();
        for chunk in backup.chunks.iter().chain([&Vec::new()]) {
            client.send(answer["deliver_subject"].as_str().unwrap(), chunk);
            client.reply().unwrap();
        }
    }

    pub fn stream_info(&self) -> Value {
        self.api("STREAM.INFO.parkd-1", json!({"subjects_filter": ">"}))
    }
}

impl Drop for Nats {
    fn drop(&mut self) {
        self.kill();
    }
}

fn spawn(folder: &Path, port: u16) -> Child {
    let program = std::env::var_os("NATS_SERVER")
        .unwrap_or(concat!(env!("CARGO_MANIFEST_DIR"), "/.venv/bin/nats-server").into());
    let mut command = Command::new(program);
    command.args(["--config", "nats.conf"]).current_dir(folder).stderr(Stdio::null());
    let child = command.spawn().expect("scripts/setup installs nats-server");
    eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
    child
}

/// Makes `target` a copy of the folder `source`.
pub fn copy_folder(source: &Path, target: &Path) {
    _ = std::fs::remove_dir_all(target);
    assert!(Command::new("cp").arg("-r").args([source, target]).status().unwrap().success());
}

impl NatsCluster {
    pub fn start() -> Self {
        let ports = [(); 3].map(|()| free_port());
        let routes = ports.map(|port| format!("\"nats://127.0.0.1:{port}\"")).join(",");
        Self(ports.map(|port| {
            let cluster = format!("name: test, listen: \"127.0.0.1:{port}\", routes: [{routes}]");
            Nats::start(&format!("{JETSTREAM}\ncluster {{ {cluster} }}"))
        }))
    }

    pub fn url(&self) -> String {
        let hosts = self.0.each_ref().map(|server| format!("127.0.0.1:{}", server.port));
        format!("nats://{}", hosts.join(","))
    }

    /// Waits until all three have the whole stream, and returns the index of its leader.
    pub fn await_leader(&self) -> usize {
        let mut leader = None;
        eventually(|| {
            let cluster = &self.0[0].stream_info()["cluster"];
            let replicas = cluster["replicas"].as_array().into_iter().flatten();
            leader = self.0.iter().position(|it| cluster["leader"] == format!("s{}", it.port));
            leader.is_some() && replicas.filter(|replica| replica["current"] == true).count() == 2
        });
        leader.unwrap()
    }
}

impl NatsClient {
    pub fn connect(port: u16) -> std::io::Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port))?;
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(Duration::from_secs(2)))?;
        let mut writer = BufWriter::new(stream.try_clone()?);
        let inbox = stream.local_addr()?.port();
        write!(writer, "CONNECT {{\"verbose\":false}}\r\nSUB reply.{inbox} 1\r\n")?;
        Ok(Self { inbox, reader: BufReader::new(stream), writer })
    }

    /// It goes out when the next reply is waited for.
    pub fn send(&mut self, subject: &str, body: &[u8]) {
        _ = write!(self.writer, "PUB {subject} reply.{} {}\r\n", self.inbox, body.len());
        _ = self.writer.write_all(body);
        _ = self.writer.write_all(b"\r\n");
    }

    pub fn reply(&mut self) -> std::io::Result<Vec<u8>> {
        loop {
            if self.reader.buffer().is_empty() {
                self.writer.flush()?;
            }
            let mut line = String::new();
            if self.reader.read_line(&mut line)? == 0 {
                return Err(std::io::ErrorKind::UnexpectedEof.into());
            }
            if line.starts_with("PING") {
                self.writer.write_all(b"PONG\r\n")?;
            } else if line.starts_with("MSG") {
                let length: usize = line.split_whitespace().last().unwrap().parse().unwrap();
                let mut body = vec![0; length + 2];
                self.reader.read_exact(&mut body)?;
                body.truncate(length);
                return Ok(body);
            }
        }
    }
}
