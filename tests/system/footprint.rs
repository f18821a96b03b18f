//! What a server takes of its machine: disk, threads and descriptors.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::home::{Home, says};
use crate::nfs_client::Nfs;
use crate::server::{Server, connect, eventually, noise};

fn stored_bytes(path: &Path) -> u64 {
    let inside = fs::read_dir(path).into_iter().flatten().map(|entry| stored_bytes(&entry.unwrap().path()));
    path.metadata().map_or(0, |file| file.blocks() * 512) + inside.sum::<u64>()
}

#[test]
fn idle_volumes_share_their_threads_and_their_reserve() {
    let server = Server::at_home(Home::with(vec![("TOKIO_WORKER_THREADS", "2".into())]), "", &[]);
    for number in 1..100 {
        server.run(&format!("volume create v{number}"));
    }
    let stored = stored_bytes(&server.path("volumes"));
    assert!(stored < 1 << 30, "{stored}");
    eventually(|| fs::read_dir(server.process().proc("task")).unwrap().count() <= 32);
}

#[test]
fn more_segments_and_connections_than_descriptors_harm_nothing() {
    let mut server = Server::start();
    server.descriptors = Some(128);
    // Each start begins a segment, which is too full to be compacted away.
    for seed in 0..130 {
        server.put(&seed.to_string(), &noise(seed, 300_000));
        server.restart();
    }
    let token = server.share("", "rwlu");
    let (mut nfs, root) = Nfs::mounted(&server, &token);
    let idle = Vec::from_iter((0..150).map(|_| connect(server.ninep)));
    for seed in 0..130 {
        let file = nfs.lookup(&root, &seed.to_string()).unwrap();
        assert!(nfs.read(&file, 0, 1 << 20).unwrap().0 == noise(seed, 300_000));
        nfs.write(&file, 300_000, &noise(seed, 300_000), 2).unwrap();
    }
    drop(idle);
    eventually(|| server.attempt("status main", b"").status.success());
    says(server.tell("check main", ""), "main is sound.");
}
