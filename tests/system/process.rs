//! A `helixfs` process that serves, and ends with the test.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, kill_process, prlimit, setrlimit};

pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Returns once it is ready.
    pub fn start(mut command: Command, log: PathBuf) -> Self {
        let child = command.stdout(Stdio::piped()).stderr(File::create(&log).unwrap()).spawn().unwrap();
        let (mut process, mut line) = (Self { child, log }, String::new());
        BufReader::new(process.child.stdout.take().unwrap()).read_line(&mut line).unwrap();
        assert_eq!(line, "ready\n", "{}", process.log());
        process
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// What follows a label in the lines that the process logs when it starts.
    pub fn fact(&self, label: &str) -> Option<String> {
        self.log().lines().find_map(|line| Some(line.trim_start().strip_prefix(label)?.trim().to_owned()))
    }

    /// 0 if that service is off.
    pub fn port_of(&self, service: &str) -> u16 {
        self.fact(service).map_or(0, |address| address.rsplit(':').next().unwrap().parse().unwrap())
    }

    /// One of its files in `/proc`.
    pub fn proc(&self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.child.id()).into()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// A figure of `/proc/PID/status`, in bytes.
    pub fn memory(&self, figure: &str) -> u64 {
        let status = fs::read_to_string(self.proc("status")).unwrap();
        let line = status.lines().find(|line| line.starts_with(figure)).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    /// The process dies if it allocates more than this.
    pub fn cap_memory(&self, bytes: u64) {
        let limit = Rlimit { current: Some(bytes), maximum: Some(bytes) };
        prlimit(Some(Pid::from_child(&self.child)), Resource::Data, limit).unwrap();
    }

    /// Whether all of its threads have been stopped by a signal.
    pub fn is_stopped(&self) -> bool {
        self.threads().all(|stat| stat.contains(") T "))
    }

    pub fn has_thread(&self, name: &str) -> bool {
        self.threads().any(|stat| stat.contains(&format!("({name})")))
    }

    fn threads(&self) -> impl Iterator<Item = String> {
        let threads = fs::read_dir(self.proc("task")).unwrap();
        threads.map(|thread| fs::read_to_string(thread.unwrap().path().join("stat")).unwrap_or_default())
    }

    pub fn wait_for_end(mut self) -> bool {
        self.child.wait().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
        if !std::thread::panicking() {
            let log = self.log();
            assert!(!log.contains("panicked") && !shows_token(&log), "{log}");
        }
    }
}

/// An outside program, which is killed when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).unwrap();
    }
}

/// Raises this process's limit on open files as far as it goes.
pub fn allow_many_files() {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit }).unwrap();
}

/// A message may mention the prefix `hx1` by itself.
fn shows_token(text: &str) -> bool {
    text.split("hx1").skip(1).any(|rest| !rest.starts_with('`'))
}

/// The same command, under a hard limit of open files.
pub fn with_descriptors(command: &Command, limit: u32) -> Command {
    let mut shell = Command::new("sh");
    shell.args(["-c", &format!("ulimit -n {limit} && exec \"$@\""), "sh"]);
    shell.arg(command.get_program()).args(command.get_args()).current_dir(command.get_current_dir().unwrap());
    for (name, value) in command.get_envs() {
        match value {
            Some(value) => shell.env(name, value),
            None => shell.env_remove(name),
        };
    }
    shell
}
