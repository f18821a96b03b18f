//! A `helixfs serve` or `helixfs gateway` of the test's own, on loopback ports that the system picks.

use std::fs;
use std::net::{SocketAddr, TcpStream};
use std::ops::Deref;
use std::time::{Duration, Instant};

use rustix::process::Signal;
use socket2::{Domain, Socket, Type};

use crate::home::Home;
use crate::process::{Process, with_descriptors};

/// Only ends a test that would otherwise hang.
pub const TIMEOUT: Duration = Duration::from_secs(60);

/// A process that serves, and the user who runs it.
pub struct Server {
    process: Option<Process>,
    home: Home,
    pub native: u16,
    pub nfs: u16,
    pub ninep: u16,
    pub http: u16,
    /// The limit of open files from the next start on.
    pub descriptors: Option<u32>,
    arguments: Vec<String>,
    _reserved: [Reserved; 4],
}

/// A socket that is bound and never listens. It keeps other tests off a port while its server is down.
pub struct Reserved(Socket);

impl Reserved {
    pub fn new() -> Self {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).map(|()| Self(socket)).unwrap()
    }

    pub fn port(&self) -> u16 {
        self.0.local_addr().unwrap().as_socket().unwrap().port()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port())
    }
}

impl Server {
    pub fn start() -> Self {
        Self::configured("", &[])
    }

    pub fn configured(config: &str, arguments: &[&str]) -> Self {
        Self::at_home(Home::new(), config, arguments)
    }

    pub fn at_home(home: Home, config: &str, arguments: &[&str]) -> Self {
        home.write("helixfs.toml", config);
        Self::running(home, &[&["serve"], arguments].concat())
    }

    /// A server whose volume has the file `f`.
    pub fn with_file(config: &str, content: &[u8]) -> Self {
        let server = Self::configured(config, &[]);
        server.put("f", content);
        server
    }

    /// A server with no gateway of its own.
    pub fn of_volumes() -> Self {
        Self::configured("", &["--nfs", "off", "--9p", "off"])
    }

    /// A lease that is too short for NFS, which is therefore off.
    pub fn with_short_lease(lease: &str) -> Self {
        Self::configured("", &["--lease", lease, "--nfs", "off"])
    }

    /// A gateway to the servers at these ports.
    pub fn gateway(servers: &[u16], arguments: &[&str]) -> Self {
        let servers: Vec<_> = servers.iter().map(|port| format!("127.0.0.1:{port}")).collect();
        Self::running(Home::new(), &[&["gateway", "--join", &servers.join(",")], arguments].concat())
    }

    pub fn running(home: Home, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(ToString::to_string).collect();
        let _reserved = [(); 4].map(|()| Reserved::new());
        let [native, nfs, ninep, http] = _reserved.each_ref().map(Reserved::port);
        let mut server =
            Self { process: None, home, native, nfs, ninep, http, descriptors: None, arguments, _reserved };
        server.restart();
        server
    }

    /// Kills the process if it runs, and starts it again on the same ports.
    pub fn restart(&mut self) {
        self.kill();
        let mut command = self.command(&self.arguments);
        command.args(self.path("helixfs.toml").exists().then_some("--config=helixfs.toml"));
        let listen = (self.arguments[0] == "serve").then_some(("--listen", self.native));
        for (flag, port) in
            [("--nfs", self.nfs), ("--9p", self.ninep), ("--http", self.http)].into_iter().chain(listen)
        {
            if !self.arguments.windows(2).any(|given| given == [flag, "off"]) {
                command.args([flag, &port.to_string()]);
            }
        }
        if let Some(limit) = self.descriptors {
            command = with_descriptors(&command, limit);
        }
        let process = self.process.insert(Process::start(command, self.home.path("log")));
        [self.native, self.nfs, self.ninep, self.http] =
            ["commands", "NFS", "9P", "status"].map(|name| process.port_of(name));
    }

    pub fn restart_with(&mut self, config: &str) {
        self.write("helixfs.toml", config);
        self.restart();
    }

    /// Another user, whose keyring has this token as `main`.
    pub fn holder(&self, token: &str) -> Home {
        let holder = Home::new();
        holder.add_cap("main", &self.address(), token);
        holder
    }

    /// The arguments take effect at the next start.
    pub fn add_arguments(&mut self, line: &str) {
        self.arguments.extend(line.split(' ').map(String::from));
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.native)
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn terminate(&mut self) -> bool {
        self.process().signal(Signal::TERM);
        self.wait_for_end()
    }

    /// Says whether it has ended successfully.
    pub fn wait_for_end(&mut self) -> bool {
        self.process.take().unwrap().wait_for_end()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    /// Notes what is on the disk now. A kill alone loses little, as the page cache outlives it.
    pub fn note_disk(&self) {
        self.process().signal(Signal::STOP);
        eventually(|| self.process().is_stopped());
        fs::create_dir(self.path("noted")).unwrap();
        for name in self.names_in("volumes/main") {
            fs::copy(self.path("volumes/main").join(&name), self.path("noted").join(name)).unwrap();
        }
        self.process().signal(Signal::CONT);
    }

    /// Starts again as after a power cut that lost all since [`Server::note_disk`].
    pub fn restart_from_noted_disk(&mut self) {
        self.kill();
        fs::remove_dir_all(self.path("volumes/main")).unwrap();
        fs::rename(self.path("noted"), self.path("volumes/main")).unwrap();
        self.restart();
    }

    /// The audit log's lines of one kind.
    pub fn audited(&self, event: &str) -> serde_json::Value {
        let log = fs::read_to_string(self.path("volumes/main/audit.jsonl")).unwrap();
        assert!(!log.contains("hx1"), "{log}");
        let lines = log.lines().map(|line| serde_json::from_str::<serde_json::Value>(line).unwrap());
        lines.filter(|line| line["event"] == event).collect()
    }
}

impl Deref for Server {
    type Target = Home;

    fn deref(&self) -> &Home {
        &self.home
    }
}

pub fn connect(port: u16) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// Whether the server has closed the connection without sending anything more.
pub fn is_closed(stream: &mut impl std::io::Read) -> bool {
    stream
        .read(&mut [0])
        .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |count| count == 0)
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < TIMEOUT, "it never happened");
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
    let mut token: helixfs_wire::Token = token.parse().unwrap();
    token.seal.0[0] ^= 1;
    token.reveal()
}
