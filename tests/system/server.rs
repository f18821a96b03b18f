//! A `helixfs serve` of the test's own, on loopback ports that the system picks.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;
use std::path::PathBuf;
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_helixfs");
/// Only ends a test that would otherwise hang.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Server {
    pub home: TempDir,
    pub native: u16,
    pub nfs: u16,
    pub ninep: u16,
    arguments: Vec<String>,
    process: Option<Child>,
}

impl Server {
    pub fn start() -> Self {
        Self::configured("", &[])
    }

    pub fn configured(config: &str, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(ToString::to_string).collect();
        let mut server =
            Self { home: TempDir::new().unwrap(), native: 0, nfs: 0, ninep: 0, arguments, process: None };
        fs::write(server.path("helixfs.toml"), config).unwrap();
        server.restart();
        server
    }

    /// Kills the server if it runs, and starts it again on the same ports.
    pub fn restart(&mut self) {
        self.kill();
        let [native, nfs, ninep] = [self.native, self.nfs, self.ninep].map(|port| port.to_string());
        let mut command = self.command(["serve", "--listen", &native, "--nfs", &nfs, "--9p", &ninep]);
        command.args(self.path("helixfs.toml").exists().then_some("--config=helixfs.toml"));
        command.args(&self.arguments).stdout(Stdio::piped()).stderr(File::create(self.path("log")).unwrap());
        let process = self.process.insert(command.spawn().unwrap());
        let mut line = String::new();
        BufReader::new(process.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{}", self.log());
        [self.native, self.nfs, self.ninep] = ["commands", "NFS", "9P"].map(|service| self.port_of(service));
    }

    pub fn port_of(&self, service: &str) -> u16 {
        let log = self.log();
        let line = log.lines().find(|line| line.trim_start().starts_with(service)).unwrap();
        line.rsplit(':').next().unwrap().parse().unwrap()
    }

    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().unwrap();
            process.wait().unwrap();
        }
    }

    /// Sends SIGTERM, and says whether the server then ended successfully.
    pub fn terminate(&mut self) -> bool {
        let mut process = self.process.take().unwrap();
        rustix::process::kill_process(
            rustix::process::Pid::from_child(&process),
            rustix::process::Signal::TERM,
        )
        .unwrap();
        process.wait().unwrap().success()
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.home.path().join(name)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn command(&self, arguments: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Command {
        let mut command = Command::new(BINARY);
        command.args(arguments).env("HELIXFS_HOME", self.home.path()).env_remove("HELIXFS_LOG");
        command.current_dir(self.home.path());
        command
    }

    /// Runs `helixfs` with the words of `line` as its arguments.
    pub fn attempt(&self, line: &str, input: &[u8]) -> Output {
        let mut command = self.command(line.split(' '));
        let mut process =
            command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        // A command that fails early does not read it.
        let _ = process.stdin.take().unwrap().write_all(input);
        process.wait_with_output().unwrap()
    }

    pub fn run(&self, line: &str) -> String {
        String::from_utf8(succeeded(self.attempt(line, b""))).unwrap()
    }

    /// The message of a command that must fail.
    pub fn refuse(&self, line: &str, input: &str) -> String {
        let output = self.attempt(line, input.as_bytes());
        assert!(!output.status.success(), "`{line}` succeeded");
        String::from_utf8(output.stderr).unwrap()
    }

    pub fn put(&self, path: &str, data: &[u8]) {
        succeeded(self.attempt(&format!("put - main:/{path}"), data));
    }

    pub fn cat(&self, path: &str) -> Vec<u8> {
        succeeded(self.attempt(&format!("cat main:/{path}"), b""))
    }

    pub fn share(&self, path: &str, rights: &str) -> String {
        self.run(&format!("share main:/{path} --rights {rights}")).trim_end().to_owned()
    }

    pub fn revoke(&self, token: &str) {
        succeeded(self.attempt("revoke", token.as_bytes()));
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        if !std::thread::panicking() {
            let log = self.log();
            assert!(!log.contains("panicked") && !log.contains("hx1"), "{log}");
        }
    }
}

/// The standard output of a program that must have succeeded.
pub fn succeeded(output: Output) -> Vec<u8> {
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

pub fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Whether the server has closed the connection without sending anything more.
pub fn is_closed(stream: &mut impl std::io::Read) -> bool {
    stream
        .read(&mut [0])
        .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |count| count == 0)
}

pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A token with one character changed.
pub fn mistyped(token: &str) -> String {
    format!("{}{}{}", &token[..30], if &token[30..31] == "a" { "b" } else { "a" }, &token[31..])
}

/// A well-formed token that the volume never issued.
pub fn forged(token: &str) -> String {
    let mut token: helixfs_protocol::Token = token.parse().unwrap();
    token.seal.0[0] ^= 1;
    token.reveal()
}
