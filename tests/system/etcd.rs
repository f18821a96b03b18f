//! An etcd of the test's own, on loopback.

use std::fs::{self, File};
use std::process::Command;

use crate::home::{Home, succeeded};
use crate::process::Running;
use crate::server::{Reserved, eventually};

pub struct Etcd {
    child: Option<Running>,
    pub folder: Home,
    host: &'static str,
    ports: [Reserved; 2],
    has_tls: bool,
}

impl Etcd {
    pub fn plain() -> Self {
        Self::at("127.0.0.1")
    }

    /// Any other address than loopback's is in a namespace of the test's own.
    pub fn at(host: &'static str) -> Self {
        Self::start(Home::new(), host, false)
    }

    /// It takes only clients with a certificate. The folder has `ca`, `client` and `named`, each as `.pem`
    /// and `.key`, and `foreign`, which that authority has not signed.
    pub fn with_tls() -> Self {
        let folder = Home::new();
        let signed =
            "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
        for (name, subject, more) in [
            ("ca", "/CN=authority", ""),
            ("foreign", "/CN=foreign", ""),
            ("server", "/O=etcd", signed),
            ("client", "/O=helixfs", signed),
            ("named", "/CN=helixfs", signed),
        ] {
            let line = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj {subject} -out {name}.pem -keyout {name}.key {more}"
            );
            let mut openssl = Command::new("openssl");
            succeeded(openssl.args(line.split_whitespace()).current_dir(folder.path("")).output().unwrap());
        }
        Self::start(folder, "127.0.0.1", true)
    }

    fn start(folder: Home, host: &'static str, has_tls: bool) -> Self {
        let mut etcd = Self { child: None, folder, host, ports: [(); 2].map(|()| Reserved::new()), has_tls };
        etcd.restart();
        etcd
    }

    pub fn url(&self) -> String {
        format!("http{}://{}:{}", if self.has_tls { "s" } else { "" }, self.host, self.port())
    }

    pub fn restart(&mut self) {
        self.kill();
        let (url, peers) = (self.url(), format!("http://{}", self.ports[1].address()));
        let mut line = format!(
            "--data-dir data --bcrypt-cost 4 --listen-client-urls {url} --advertise-client-urls {url} \
             --listen-peer-urls {peers} --initial-advertise-peer-urls {peers} --initial-cluster default={peers}"
        );
        if self.has_tls {
            line +=
                " --cert-file server.pem --key-file server.key --trusted-ca-file ca.pem --client-cert-auth";
        }
        let mut command = Command::new("etcd");
        command.args(line.split(' ')).current_dir(self.folder.path(""));
        self.child = Some(
            command.stderr(File::create(self.folder.path("log")).unwrap()).spawn().map(Running).unwrap(),
        );
        eventually(|| fs::read_to_string(self.folder.path("log")).unwrap().contains("client requests on"));
    }

    pub fn kill(&mut self) {
        self.child = None;
    }

    pub fn port(&self) -> u16 {
        self.ports[0].port()
    }

    /// Runs etcd's own client.
    pub fn control(&self, line: &str) -> String {
        let mut command = Command::new("etcdctl");
        command.args(["--endpoints", &self.url()]).current_dir(self.folder.path(""));
        command
            .args("--cacert ca.pem --cert client.pem --key client.key".split(' ').filter(|_| self.has_tls));
        String::from_utf8(succeeded(command.args(line.split(' ')).output().unwrap())).unwrap()
    }
}
