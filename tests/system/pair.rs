//! The sample of two servers and etcd, each server in a network namespace. The test's thread, etcd and the gateway are
//! on the switch between them.

use std::fs;
use std::process::Command;

use crate::configuration::sample;
use crate::etcd::Etcd;
use crate::home::Home;
use crate::mirrors::{await_mirror, is_in_sync};
use crate::namespace::Namespace;
use crate::process::{Process, Running};
use crate::server::{Server, eventually};

const SWITCH: &str = "192.0.2.1";
pub const FLOATING: &str = "192.0.2.10";

pub struct Member {
    process: Option<Process>,
    keepalived: Option<Keepalived>,
    pub home: Home,
    pub address: String,
    namespace: Namespace,
}

pub struct Pair {
    pub members: [Member; 2],
    pub gateway: Server,
    /// It has the volume as `main`, and knows etcd.
    pub user: Home,
    _etcd: Etcd,
    switch: Namespace,
}

/// It has children, which only it can end.
struct Keepalived(Running);

impl Drop for Keepalived {
    fn drop(&mut self) {
        let child = &mut self.0.0;
        rustix::process::kill_process(rustix::process::Pid::from_child(child), rustix::process::Signal::TERM)
            .unwrap();
        child.wait().unwrap();
    }
}

impl Member {
    fn new(switch: &Namespace, number: usize, config: &str) -> Self {
        let (namespace, address, home) = (Namespace::new(), format!("192.0.2.{}", number + 2), Home::new());
        switch.ip(&format!("link add name port{number} type veth peer name eth0 netns {}", namespace.0));
        switch.ip(&format!("link set port{number} master switch up"));
        namespace.ip(&format!("address add {address}/24 dev eth0"));
        namespace.ip("link set eth0 up");
        home.write("helixfs.toml", config.replace("/var/lib/helixfs/", ""));
        Self { process: None, keepalived: None, home, address, namespace }
    }

    fn start(&mut self, flags: &[&str]) {
        let mut command = self.home.command([&["serve", "--config=helixfs.toml"], flags].concat());
        command.env_remove("HELIXFS_HTTP");
        self.process = Some(self.namespace.run(|| Process::start(command, self.home.path("log"))));
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path("log")).unwrap()
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if std::thread::panicking() {
            println!("{} said:\n{}", self.address, self.log());
        }
    }
}

impl Pair {
    pub fn new() -> Self {
        let switch = Namespace::new();
        ["link add switch type bridge", &format!("address add {SWITCH}/24 dev switch"), "link set switch up"]
            .into_iter()
            .for_each(|line| switch.ip(line));
        switch.enter();
        let etcd = Etcd::at(SWITCH);
        let with_etcd = |name: &str| {
            let sample = sample(&format!("failover/{name}.toml"));
            (1..=3).fold(sample, |text, member| {
                text.replace(&format!("http://etcd{member}.example:2379"), &etcd.url())
            })
        };
        let mut members = [0, 1].map(|number| Member::new(&switch, number, &with_etcd("server")));
        members[0].start(&[]);
        members[1].start(&["--standby", "main"]);
        let (user, desk) = (Home::with(vec![("HELIXFS_CATALOG", etcd.url())]), Home::new());
        members.iter().for_each(|member| user.administer(&member.home));
        user.add_cap("main", &members[0].address, &members[0].home.token_of("main"));
        user.run(&format!("mirror add main --to {}", members[1].address));
        await_mirror(&user);
        desk.write("helixfs.toml", with_etcd("gateway"));
        Self { members, gateway: Server::running(desk, &["gateway"]), user, _etcd: etcd, switch }
    }

    pub fn use_floating_address(&mut self) {
        for Member { home, namespace, keepalived, .. } in &mut self.members {
            home.write("keepalived.conf", sample("failover/keepalived.conf"));
            let mut command = Command::new("keepalived");
            command
                .args(["--dont-fork", "--vrrp", "--log-console"])
                .stderr(fs::File::create(home.path("keepalived.log")).unwrap());
            for (flag, file) in
                [("--use-file", "keepalived.conf"), ("--pid", "parent.pid"), ("--vrrp_pid", "vrrp.pid")]
            {
                command.arg(flag).arg(home.path(file));
            }
            *keepalived = Some(Keepalived(Running(namespace.run(|| command.spawn().unwrap()))));
        }
        eventually(|| std::net::TcpStream::connect((FLOATING, 2049)).is_ok());
    }

    /// Which member is the primary, once the other is in sync.
    pub fn primary(&self) -> usize {
        eventually(|| is_in_sync(&self.user, "main"));
        let server = self.user.json("status main")[0]["server"].as_str().unwrap().to_owned();
        self.members.iter().position(|member| server.starts_with(&member.address)).unwrap()
    }

    /// `fault` is `kill`, or else the member is cut off from all others without a word.
    pub fn strike(&mut self, number: usize, fault: &str) {
        match fault {
            "kill" => self.members[number].process = None,
            _ => self.switch.ip(&format!("link set port{number} nomaster")),
        }
    }

    pub fn restore(&mut self) {
        for (number, member) in self.members.iter_mut().enumerate() {
            self.switch.ip(&format!("link set port{number} master switch"));
            if member.process.is_none() {
                member.start(&[]);
            }
        }
    }
}
