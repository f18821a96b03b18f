//! An S3 server of the test's own on loopback, which is moto, behind a relay that fails as a service does.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::Command;
use std::sync::{Arc, Mutex};

use crate::home::Home;
use crate::process::Running;
use crate::server::{Reserved, eventually};

pub const BUCKET: &str = "s3://bucket";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    None,
    /// The service is busy, or refuses the login.
    SlowDown,
    Denied,
    /// The connection ends halfway through the request's body, or through the answer.
    CutRequest,
    CutAnswer,
}

/// Picks the fault for a request from its first line. It may also hold the request up.
type FaultPlan = Arc<dyn Fn(&str) -> Fault + Send + Sync>;

pub struct S3 {
    _moto: Running,
    own: Reserved,
    relay: u16,
    plan: Arc<Mutex<FaultPlan>>,
    _folder: Home,
}

/// A user whose S3 is on this port of loopback.
pub fn home(port: u16, secret: &str) -> Home {
    let login = [("AWS_ACCESS_KEY_ID", "test"), ("AWS_SECRET_ACCESS_KEY", secret), ("NO_PROXY", "*")];
    let endpoint = ("AWS_ENDPOINT_URL", format!("http://127.0.0.1:{port}"));
    Home::with(login.map(|(name, value)| (name, value.into())).into_iter().chain([endpoint]).collect())
}

impl S3 {
    /// Its listings have three objects to a page.
    pub fn start() -> Self {
        let (own, folder, listener) =
            (Reserved::new(), Home::new(), TcpListener::bind("127.0.0.1:0").unwrap());
        let (mut command, log) = (Command::new("moto_server"), File::create(folder.path("log")).unwrap());
        command.args(["-H", "127.0.0.1", "-p", &own.port().to_string()]).env("MOTO_S3_DEFAULT_MAX_KEYS", "3");
        command.env("TMPDIR", folder.path("")).stdout(log.try_clone().unwrap()).stderr(log);
        let (_moto, port) = (Running(command.spawn().unwrap()), own.port());
        let plan: Arc<Mutex<FaultPlan>> = Arc::new(Mutex::new(Arc::new(|_| Fault::None)));
        let s3 = Self { _moto, own, relay: listener.local_addr().unwrap().port(), plan, _folder: folder };
        let plan = Arc::downgrade(&s3.plan);
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(plan) = plan.upgrade().map(|plan| plan.lock().unwrap().clone()) else { return };
                std::thread::spawn(move || pass_on(client, port, &plan));
            }
        });
        eventually(|| TcpStream::connect(("127.0.0.1", port)).is_ok());
        assert!(s3.ask("PUT /bucket").contains(" 200 "));
        s3
    }

    /// A user whose commands and servers reach it.
    pub fn home(&self) -> Home {
        home(self.relay, "not-to-be-shown")
    }

    pub fn set_faults(&self, plan: impl Fn(&str) -> Fault + Send + Sync + 'static) {
        *self.plan.lock().unwrap() = Arc::new(plan);
    }

    /// The requests of each verb take turns to fail, in each way that a retry gets past.
    pub fn be_unreliable(&self) -> Arc<Mutex<Vec<(String, Fault)>>> {
        let seen = Arc::<Mutex<Vec<(String, Fault)>>>::default();
        let (noted, turns) = (Arc::clone(&seen), Mutex::new(std::collections::HashMap::new()));
        self.set_faults(move |line| {
            let mut seen = noted.lock().unwrap();
            let has_failed = seen.iter().any(|(other, fault)| other == line && *fault != Fault::None);
            let faults = [Fault::SlowDown, Fault::CutRequest, Fault::CutAnswer, Fault::None];
            let mut turns = turns.lock().unwrap();
            let turn: &mut usize = turns.entry(line[..3].to_owned()).or_default();
            let fault = if has_failed { Fault::None } else { faults[*turn % faults.len()] };
            *turn += usize::from(!has_failed);
            seen.push((line.to_owned(), fault));
            fault
        });
        seen
    }

    /// The sum of the sizes of the objects whose names start so.
    pub fn bytes_under(&self, prefix: &str) -> u64 {
        let listing = self.ask(&format!("GET /bucket?list-type=2&max-keys=100000&prefix={prefix}"));
        let sizes = listing.split("<Size>").skip(1);
        sizes.map(|rest| rest.split_once('<').unwrap().0.parse::<u64>().unwrap()).sum()
    }

    fn ask(&self, line: &str) -> String {
        let (mut stream, mut answer) = (TcpStream::connect(self.own.address()).unwrap(), String::new());
        let login = "Authorization: AWS4-HMAC-SHA256 Credential=test/20300101/us-east-1/s3/aws4_request";
        let host = self.own.address();
        write!(stream, "{line} HTTP/1.0\r\nHost: {host}\r\n{login}\r\nContent-Length: 0\r\n\r\n").unwrap();
        stream.read_to_string(&mut answer).map(|_| answer).unwrap()
    }
}

impl Drop for S3 {
    fn drop(&mut self) {
        self.plan = Arc::new(Mutex::new(Arc::new(|_| Fault::None)));
        let _ends_the_relay = TcpStream::connect(("127.0.0.1", self.relay));
    }
}

/// moto closes the connection after each answer. A request that is cut never reaches it, as S3 would store nothing of it.
fn pass_on(mut client: TcpStream, port: u16, plan: &FaultPlan) -> io::Result<()> {
    let (mut reader, mut head) = (BufReader::new(client.try_clone()?), String::new());
    while reader.read_line(&mut head)? > 2 {}
    let lower = head.to_ascii_lowercase();
    let length =
        lower.lines().find_map(|line| line.strip_prefix("content-length:")?.trim().parse().ok()).unwrap_or(0);
    let fault = plan(head.lines().next().unwrap_or_default());
    let mut body = vec![0; if fault == Fault::CutRequest { length / 2 } else { length }];
    reader.read_exact(&mut body)?;
    let mut refuse = |status, code| {
        let body = format!("<Error><Code>{code}</Code><Message>as the test wants</Message></Error>");
        let length = body.len();
        write!(client, "HTTP/1.1 {status} No\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n{body}")
    };
    match fault {
        Fault::SlowDown => refuse(503, "SlowDown"),
        Fault::Denied => refuse(403, "AccessDenied"),
        Fault::CutRequest => client.shutdown(Shutdown::Both),
        Fault::None | Fault::CutAnswer => {
            let (mut server, mut answer) = (TcpStream::connect(("127.0.0.1", port))?, Vec::new());
            server.write_all(head.as_bytes()).and_then(|()| server.write_all(&body))?;
            server.read_to_end(&mut answer)?;
            client.write_all(&answer[..if fault == Fault::None { answer.len() } else { answer.len() / 2 }])
        }
    }
}
