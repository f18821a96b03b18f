//! A thousand mounts, all busy at once.

use std::sync::Barrier;
use std::time::Instant;

use crate::mebibytes;
use crate::server::{Server, noise};
use crate::system::nfs_client::Nfs;
use crate::system::ninep_client::{FSYNC, LCREATE, NineP, READ_WRITE, ROOT, message, walk, write};

const MOUNTS: usize = 1000;
const MIB: u32 = 1 << 20;

/// Mounts, waits for all others, writes a file and reads it back.
type Mount = fn(&Server, &str, &str, &[u8], &Barrier) -> Vec<u8>;

pub fn run() {
    crate::process::allow_many_files();
    for (protocol, mount) in [("NFS", nfs as Mount), ("9P", ninep)] {
        let (server, together, start) = (Server::start(), Barrier::new(MOUNTS), Instant::now());
        let (token, data) = (server.share("", "rwlu"), noise(1, MIB as usize + MOUNTS));
        std::thread::scope(|scope| {
            for (number, data) in data.windows(MIB as usize).take(MOUNTS).enumerate() {
                let (server, token, together) = (&server, &token, &together);
                scope.spawn(move || {
                    assert!(mount(server, token, &number.to_string(), data, together) == data)
                });
            }
        });
        let (time, memory) = (start.elapsed(), mebibytes(server.process().memory("VmHWM")));
        println!(
            "{MOUNTS} {protocol} mounts write, sync and read 1 MiB each: {time:.1?}, at most {memory} MiB resident"
        );
    }
}

fn nfs(server: &Server, token: &str, name: &str, data: &[u8], together: &Barrier) -> Vec<u8> {
    let (mut client, root) = Nfs::mounted(server, token);
    together.wait();
    let file = client.create(&root, name).unwrap();
    client.write(&file, 0, data, 0).and_then(|_| client.commit(&file)).unwrap();
    together.wait();
    client.read(&file, 0, MIB).unwrap().0
}

fn ninep(server: &Server, token: &str, name: &str, data: &[u8], together: &Barrier) -> Vec<u8> {
    let mut client = NineP::connect(server).start(token, 2 * MIB);
    together.wait();
    let create = message(LCREATE, 1).text(name).word(READ_WRITE).word(0o644).word(0);
    for request in [walk(ROOT, 1, &[]), create, write(1, 0, data), message(FSYNC, 1).word(0)] {
        client.ask(request).unwrap();
    }
    together.wait();
    client.read(1, 0, MIB).unwrap()
}
