//! A server with its NFS clients.

use std::time::Instant;

use fastrand::Rng;
use rustix::process::Signal;

use crate::server::Server;
use crate::system::nfs_client::Nfs;

pub const CLIENTS: usize = 16;
const TICKS_PER_SECOND: f64 = 100.0;

pub struct Crowd {
    pub server: Server,
    pub token: String,
    pub root: Vec<u8>,
    random: Rng,
}

impl Crowd {
    pub fn new() -> Self {
        let server = Server::start();
        let token = server.share("", "rwlu");
        Self { root: Nfs::mounted(&server, &token).1, server, token, random: Rng::with_seed(1) }
    }

    pub fn client(&self) -> Nfs {
        Nfs::mounted(&self.server, &self.token).0
    }

    /// Runs `work` in all clients at once, each with its number, and returns how many seconds that took.
    pub fn time(&mut self, work: impl Fn(&mut Nfs, usize, &mut Rng) + Sync) -> f64 {
        let clients = Vec::from_iter((0..CLIENTS).map(|number| (self.client(), number, self.random.fork())));
        let (start, work) = (Instant::now(), &work);
        std::thread::scope(|scope| {
            for (mut client, number, mut random) in clients {
                scope.spawn(move || work(&mut client, number, &mut random));
            }
        });
        start.elapsed().as_secs_f64()
    }

    pub fn cpu_seconds(&self) -> f64 {
        let stat = std::fs::read_to_string(self.server.process().proc("stat")).unwrap();
        let ticks = stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<f64>().unwrap());
        ticks.sum::<f64>() / TICKS_PER_SECOND
    }

    pub fn written_bytes(&self) -> u64 {
        let io = std::fs::read_to_string(self.server.process().proc("io")).unwrap();
        io.lines().find_map(|line| line.strip_prefix("write_bytes: ")).unwrap().parse().unwrap()
    }

    /// Stops the server meanwhile, so that it neither disturbs another nor catches up unmeasured.
    pub fn stopped<T>(&self, other: impl FnOnce() -> T) -> T {
        self.server.process().signal(Signal::STOP);
        let outcome = other();
        self.server.process().signal(Signal::CONT);
        outcome
    }
}
