//! What a synchronous mirror costs, and how long clients pause when it takes over. It needs etcd.

use std::time::Instant;

use crate::crowd::{CLIENTS, Crowd};
use crate::home::Home;
use crate::median;
use crate::server::{Server, eventually, noise};
use crate::system::etcd::Etcd;
use crate::system::nfs_client::{JUKEBOX, Nfs};

const PAGE: usize = 4096;
const MIB: usize = 1 << 20;
const FILE_BYTES: usize = 16 * MIB;
const ROUNDS: usize = 9;
const STABLE: u32 = 2;

/// Its title, the calls of each client in a round, and one call.
type Case = (&'static str, usize, fn(&mut Nfs, &[u8], u32));

const CASES: [Case; 3] = [
    ("synced 4 KiB writes", 1000, |client, file, at| {
        drop(client.write(file, at, &[7; PAGE], STABLE).unwrap())
    }),
    ("4 KiB reads", 3000, |client, file, at| drop(client.read(file, at, PAGE as u32).unwrap())),
    ("1 MiB writes", 16, |client, file, at| {
        drop(client.write(file, at & !(MIB as u32 - 1), &[7; MIB], 0).unwrap())
    }),
];

pub fn run() {
    let memory = tempfile::tempdir_in("/dev/shm").unwrap();
    let standby = Server::configured("", &["--standby", "main", "--data", memory.path().to_str().unwrap()]);
    let mut sides = [(); 2].map(|()| with_files());
    add_mirror(&sides[1].0.server, &standby);
    println!("{CLIENTS} clients, alone and with a synchronous mirror on tmpfs");
    for (title, calls, call) in CASES {
        let rates = Vec::from_iter((0..ROUNDS).map(|_| {
            sides.each_mut().map(|(crowd, files)| {
                let seconds = crowd.time(|client, own, random| {
                    (0..calls).for_each(|_| {
                        call(client, &files[own], (random.usize(..FILE_BYTES / PAGE) * PAGE) as u32)
                    });
                    client.commit(&files[own]).unwrap();
                });
                (CLIENTS * calls) as f64 / seconds
            })
        }));
        let [alone, mirrored] = [0, 1].map(|side| median(rates.iter().map(|it| it[side]).collect()));
        let ratio = median(rates.iter().map(|[alone, mirrored]| mirrored / alone).collect());
        println!("  {title:20} {alone:7.0} {mirrored:7.0} a second  {ratio:.2}×");
    }
    let log = sides[1].0.server.log();
    assert!(!log.contains("out of sync"), "{log}{}", standby.log());
    drop((sides, standby));
    pauses();
}

fn with_files() -> (Crowd, Vec<Vec<u8>>) {
    let crowd = Crowd::new();
    let files = (0..CLIENTS).map(|number| {
        crowd.server.put(&number.to_string(), &noise(1, FILE_BYTES));
        crowd.client().lookup(&crowd.root, &number.to_string()).unwrap()
    });
    let files = files.collect();
    (crowd, files)
}

fn add_mirror(primary: &Server, standby: &Server) {
    primary.administer(standby);
    primary.run(&format!("mirror add main --to {}", standby.address()));
    await_sync(primary);
}

fn await_sync(user: &Home) {
    eventually(|| user.attempt("mirror list main", b"").stdout.ends_with(b"ok, in sync\n"));
}

fn pauses() {
    let etcd = Etcd::plain();
    let flags = ["--catalog", &etcd.url(), "--standby", "main"];
    let mut servers = [Server::configured("", &flags[..2]), Server::configured("", &flags)];
    servers[0].put("f", b"");
    add_mirror(&servers[0], &servers[1]);
    let gateway = Server::running(Home::new(), &["gateway", flags[0], flags[1]]);
    let (mut client, file) = Nfs::with_file(&gateway, &servers[0].share("", "rw"));
    let mut pause = || {
        let start = Instant::now();
        while client.write(&file, 0, b"x", STABLE).err() == Some(JUKEBOX) {}
        start.elapsed().as_secs_f64()
    };
    let mut primary = 0;
    for (title, loses_primary) in [("primary", true), ("mirror", false)] {
        let pauses = Vec::from_iter((0..ROUNDS).map(|_| {
            let victim = if loses_primary { primary } else { 1 - primary };
            servers[victim].kill();
            let seconds = pause();
            primary = 1 - victim;
            servers[victim].restart();
            await_sync(&servers[primary]);
            seconds
        }));
        let longest = pauses.iter().copied().fold(0.0, f64::max);
        println!(
            "a synced write when the {title} is killed: {:.2} s, and at most {longest:.2} s",
            median(pauses)
        );
    }
}
