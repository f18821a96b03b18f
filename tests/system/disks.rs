//! A real file system that loses its power, fails or fills up.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, chown};
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;
use std::time::Duration;

use helixfs_protocol::client::{Client, FileSet};
use helixfs_wire::{FeedKind, OpenId, op};
use rustix::fs::{XattrFlags, getxattr, setxattr};
use tokio::runtime::Runtime;

use crate::checks::damage;
use crate::home::says;
use crate::loop_disk::LoopDisk;
use crate::mirrors::{add_mirror, await_mirror, read, spare_server};
use crate::nfs_client::{IO, NOSPC, Nfs};
use crate::ninep_client::{self, CLUNK, FSYNC, LCREATE, NineP, READ_WRITE, ROOT, UNLINKAT, message, walk};
use crate::server::{Server, eventually, noise};

/// How many files each protocol keeps. Older ones are removed, which keeps the compactor busy.
const KEPT_FILES: usize = 40;
const PIECE: usize = 60_000;
/// Longer than from one checkpoint to the next.
const LONGEST_RUN_MS: u64 = 6000;

fn server_on(disk: &LoopDisk) -> Server {
    Server::configured("", &["--data", disk.path("volumes").to_str().unwrap()])
}

fn content_of(number: u64) -> Vec<u8> {
    noise(number, 1 + fastrand::Rng::with_seed(number).usize(..[100, 20_000, 400_000][number as usize % 3]))
}

/// Removes a file, if one is named, and makes another. It says whether both were acknowledged as stable.
type Writer = Box<dyn FnMut(Option<&str>, &str, &[u8]) -> Option<()> + Send>;
type NewWriter = fn(&Server, &str) -> Writer;

fn over_nfs(server: &Server, token: &str) -> Writer {
    let (mut nfs, root) = Nfs::mounted(server, token);
    Box::new(move |old, new, data| {
        old.map_or(Ok(()), |old| nfs.remove(&root, old)).ok()?;
        let (file, is_stable) = (nfs.create(&root, new).ok()?, data.len().is_multiple_of(2));
        for (piece, offset) in data.chunks(PIECE).zip((0..).step_by(PIECE)) {
            nfs.write(&file, offset, piece, if is_stable { 2 } else { 0 }).ok()?;
        }
        if is_stable { Some(()) } else { nfs.commit(&file).ok().map(drop) }
    })
}

fn over_ninep(server: &Server, token: &str) -> Writer {
    let mut client = NineP::attached(server, token);
    Box::new(move |old, new, data| {
        let removal = old.map(|old| message(UNLINKAT, ROOT).text(old).word(0));
        let making = [walk(ROOT, 1, &[]), message(LCREATE, 1).text(new).word(READ_WRITE).word(0o644).word(0)];
        let writes =
            data.chunks(PIECE).zip((0..).step_by(PIECE)).map(|(it, at)| ninep_client::write(1, at, it));
        let mut all =
            removal.into_iter().chain(making).chain(writes).chain([message(FSYNC, 1), message(CLUNK, 1)]);
        all.try_for_each(|message| client.ask(message).ok().map(drop))
    })
}

fn natively(server: &Server, token: &str) -> Writer {
    let (runtime, client) = connect(server, token);
    Box::new(move |old, new, data| {
        runtime.block_on(async {
            let mut set = FileSet::new();
            old.map_or(Ok(()), |old| set.remove(&client, old)).ok()?;
            set.write(&client, new, data).await.ok()?;
            set.commit().await.ok()
        })
    })
}

fn connect(server: &Server, token: &str) -> (Runtime, Client) {
    let runtime = Runtime::new().unwrap();
    let client = runtime.block_on(Client::connect(&server.address(), token.parse().unwrap())).unwrap();
    (runtime, client)
}

/// The files that one protocol has written, in a folder of its own.
struct Load {
    token: String,
    writer: NewWriter,
    kept: VecDeque<u64>,
    /// Files whose creation or removal was not acknowledged before the cut.
    uncertain: Vec<u64>,
}

impl Load {
    fn run_until_cut(&mut self, mut write: Writer, numbers: &AtomicU64, is_cut: &AtomicBool) {
        loop {
            let old = (self.kept.len() >= KEPT_FILES).then(|| self.kept.pop_front()).flatten();
            let new = numbers.fetch_add(1, SeqCst);
            let outcome =
                write(old.map(|old| old.to_string()).as_deref(), &new.to_string(), &content_of(new));
            if is_cut.load(SeqCst) {
                return self.uncertain.extend(old.into_iter().chain([new]));
            }
            outcome.expect("refused with the power on");
            self.kept.push_back(new);
        }
    }

    fn verify(&mut self, server: &Server) {
        let (runtime, client) = connect(server, &self.token);
        runtime.block_on(async {
            for number in self.uncertain.drain(..) {
                if let Ok(start) = client.read(&number.to_string()).await {
                    assert!(content_of(number).starts_with(&start), "{number} holds wrong data");
                    client.remove(&number.to_string()).await.unwrap();
                }
            }
            for number in &self.kept {
                let content = client.read(&number.to_string()).await.unwrap();
                assert!(content == content_of(*number), "{number} differs");
            }
            let entries = client.entries(client.resolve("").await.unwrap().handle).await.unwrap();
            assert_eq!(entries.len(), self.kept.len(), "a removed file is back");
            client.sync().await.unwrap();
        });
    }
}

/// `HELIXFS_POWER_CUTS=100` makes more.
#[test]
#[ignore = "needs root and a loop device"]
fn nothing_that_was_acknowledged_is_lost_to_a_power_cut() {
    let cuts = std::env::var("HELIXFS_POWER_CUTS").map_or(4, |cuts| cuts.parse().unwrap());
    let (disk, numbers, mut random) = (LoopDisk::new(2048), AtomicU64::new(0), fastrand::Rng::with_seed(1));
    let mut server = server_on(&disk);
    let writers = [("nfs", over_nfs as NewWriter), ("9p", over_ninep), ("native", natively)];
    let mut loads = writers.map(|(folder, writer)| {
        server.run(&format!("mkdir main:/{folder}"));
        Load { token: server.share(folder, "rwlu"), writer, kept: VecDeque::new(), uncertain: Vec::new() }
    });
    for _ in 0..cuts {
        let is_cut = &AtomicBool::new(false);
        thread::scope(|scope| {
            let (enough, numbers) = (numbers.load(SeqCst) + 30, &numbers);
            for load in &mut loads {
                let writer = (load.writer)(&server, &load.token);
                scope.spawn(move || load.run_until_cut(writer, numbers, is_cut));
            }
            eventually(|| numbers.load(SeqCst) > enough);
            thread::sleep(Duration::from_millis(random.u64(..LONGEST_RUN_MS)));
            disk.cut_power(|| is_cut.store(true, SeqCst));
        });
        server.kill();
        disk.restore_power();
        server.restart();
        loads.iter_mut().for_each(|load| load.verify(&server));
        says(server.tell("check main", ""), "main is sound.");
    }
    assert!(loads.iter().all(|load| !load.kept.is_empty()));
    println!("{cuts} power cuts, {} files", numbers.load(SeqCst));
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_volume_whose_disk_fails_says_why_and_the_others_go_on() {
    let (disk, mut server) = (LoopDisk::new(512), Server::start());
    server.run("volume create other");
    server.kill();
    fs::create_dir(disk.path("other")).unwrap();
    for file in fs::read_dir(server.path("volumes/other")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), disk.path("other").join(file.file_name())).unwrap();
    }
    fs::remove_dir_all(server.path("volumes/other")).unwrap();
    std::os::unix::fs::symlink(disk.path("other"), server.path("volumes/other")).unwrap();
    server.restart();
    let (mut nfs, root) = Nfs::mounted(&server, server.run("share other:/ --rights rwlu").trim());
    let file = nfs.create(&root, "f").unwrap();
    disk.cut_power(|| ());
    assert_eq!(nfs.write(&file, 0, b"text", 2).err(), Some(IO));
    assert_eq!(nfs.commit(&file), Err(IO));
    says(server.log(), "takes no more changes");
    says(server.refuse("mkdir other:/d", ""), "Input/output error");
    says(server.json("status other")[0]["error"].as_str().unwrap(), "Input/output error");
    server.put("f", b"text");
    assert_eq!(server.cat("f"), b"text");
    server.kill();
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_full_disk_refuses_writes_lets_files_be_deleted_and_takes_writes_again() {
    fill_and_empty(&LoopDisk::new(400));
}

#[test]
#[ignore = "needs root, a loop device and xfsprogs"]
fn so_does_a_full_xfs() {
    fill_and_empty(&LoopDisk::with_xfs(480));
}

fn fill_and_empty(disk: &LoopDisk) {
    let (server, data) = (server_on(disk), noise(1, 1 << 20));
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    let put = |nfs: &mut Nfs, name: &str| {
        let file = nfs.lookup(&root, name).or_else(|_| nfs.create(&root, name))?;
        nfs.write(&file, 0, &data, 2).map(drop)
    };
    let (count, refusal) = (0..).find_map(|n| Some((n, put(&mut nfs, &n.to_string()).err()?))).unwrap();
    assert!(refusal == NOSPC && count > 100, "{refusal} after {count}");

    says(String::from_utf8(server.attempt("status main", b"").stdout).unwrap(), "disk full");

    // Another program takes what the volume has kept back.
    let mut intruder = File::create(disk.path("intruder")).unwrap();
    while intruder.write_all(&data).is_ok() {}
    (1..count).for_each(|n| nfs.remove(&root, &n.to_string()).unwrap());
    eventually(|| put(&mut nfs, "again").is_ok());
    assert!(server.cat("0") == data && server.cat("again") == data);
    says(server.tell("check main", ""), "main is sound.");
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_program_that_goes_on_filling_the_disk_does_not_get_the_reserve() {
    let (disk, has_ended) = (LoopDisk::new(400), AtomicBool::new(false));
    let (mut server, names) = (server_on(&disk), Vec::from_iter((0..3000).map(|name| name.to_string())));
    let (mut nfs, root) = Nfs::mounted(&server, &server.share("", "rwlu"));
    names.iter().for_each(|name| drop(nfs.create(&root, name).unwrap()));
    let mut intruder = File::create(disk.path("intruder")).unwrap();
    let mut fill = || while intruder.write_all(&[1; 4096]).is_ok() {};
    fill();
    let least = thread::scope(|scope| {
        scope.spawn(|| {
            while !has_ended.load(SeqCst) {
                fill();
                thread::sleep(Duration::from_millis(5));
            }
        });
        let held = |name: &String| {
            nfs.remove(&root, name).map_or(0, |()| disk.path("volumes/.reserve").metadata().unwrap().len())
        };
        (names.iter().map(held).min(), has_ended.store(true, SeqCst)).0
    });
    assert!(least > Some(80 << 20), "{least:?}");
    server.restart();
    says(server.tell("check main", ""), "main is sound.");
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_stalled_backup_of_one_volume_keeps_no_room_from_another() {
    let (disk, data) = (LoopDisk::new(450), noise(1, 150 << 20));
    let server = server_on(&disk);
    server.run("volume create other");
    server.put("f", &data);
    let (runtime, owner) = connect(&server, &server.token_of("main"));
    let feed = op::OpenFeed { token: owner.token(), open: OpenId(1), since: None, kind: FeedKind::Whole };
    runtime.block_on(owner.ask(feed)).unwrap();
    server.run("rm main:/f");
    server.write("data", &data);
    eventually(|| server.json("status other")[0]["free"].as_u64() > Some(data.len() as u64));
    server.run("put data other:/f");
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_disk_that_is_short_of_inodes_counts_as_full() {
    let disk = LoopDisk::new(400);
    let mut server = server_on(&disk);
    server.put("f", b"text");
    let name = |number: usize| disk.path(number.to_string());
    let count = (0..).take_while(|number| File::create(name(*number)).is_ok()).count();
    server.restart();
    eventually(|| {
        String::from_utf8(server.attempt("status main", b"").stdout).unwrap().contains("disk full")
    });
    says(server.refuse("volume create other", ""), "inodes");
    server.run("rm main:/f");
    (0..count).for_each(|number| fs::remove_file(name(number)).unwrap());
    eventually(|| server.attempt("put - main:/again", b"text").status.success());
}

#[test]
#[ignore = "needs root and a loop device"]
fn a_mirror_that_was_full_catches_up_once_the_volume_fits() {
    let (disk, mut primary, size) = (LoopDisk::new(360), Server::start(), 80 << 20);
    let mut other = spare_server(&["--data", disk.path("volumes").to_str().unwrap()]);
    add_mirror(&primary, &other, "");
    let token = primary.share("", "r");
    let has = |primary: &Server, other: &Server, name: &str, seed: u64| {
        await_mirror(primary);
        read(other, &token, name).unwrap() == noise(seed, size)[..1 << 20]
    };
    (0..3).for_each(|seed| primary.put(&seed.to_string(), &noise(seed, size)));
    eventually(|| primary.run("mirror list main").contains("full"));
    primary.run("rm main:/0 main:/1");
    assert!(has(&primary, &other, "2", 2));

    // Without etcd, the primary would wait for a synchronous mirror that is away.
    add_mirror(&primary, &other, "--async");
    // The disk has room for the old file or the new one, and not for both.
    other.kill();
    primary.put("3", &noise(3, size));
    primary.run("rm main:/2");
    // The old copy stays while the primary cannot supply the new one.
    primary.restart();
    primary.put("bad", &noise(4, 20_000));
    damage(&primary, "main", &noise(4, 20_000)[5000..5016]);
    other.restart();
    eventually(|| primary.run("mirror list main").contains("checksum"));
    assert!(disk.path("volumes/main/index").exists() && !other.log().contains("gives way"));
    primary.run("rm main:/bad");
    assert!(has(&primary, &other, "3", 3));
    says(primary.tell(&format!("check main --server {}", other.address()), ""), "sound");
}

#[test]
#[ignore = "needs root and a loop device"]
fn what_get_and_keygen_write_outlasts_a_power_cut_and_keeps_its_owner_and_acl() {
    let (disk, data) = (LoopDisk::new(32), noise(1, 100_000));
    let server = Server::with_file("", &data);
    // Version 2, and then the owner, the user 7, the group, the mask and the others.
    let entries = [(1u16, 6u16, u32::MAX), (2, 4, 7), (4, 0, u32::MAX), (16, 4, u32::MAX), (32, 0, u32::MAX)];
    let entry = |(tag, rights, id): (u16, u16, u32)| {
        [&tag.to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    };
    let (acl, old) = ([2u32.to_le_bytes().to_vec(), entries.map(entry).concat()].concat(), disk.path("old"));
    fs::write(&old, "old").unwrap();
    chown(&old, Some(1234), Some(5678)).unwrap();
    setxattr(&old, "system.posix_acl_access", &acl, XattrFlags::empty()).unwrap();

    // Each has a cut of its own, as one file's sync would commit the journal for the others.
    for (line, name) in [("get main:/f", "new"), ("get main:/f", "old"), ("backup keygen", "key")] {
        server.run(&format!("{line} {}", disk.path(name).display()));
        let written = fs::read(disk.path(name)).unwrap();
        disk.cut_power(|| ());
        disk.restore_power();
        assert!(
            fs::read(disk.path(name)).unwrap() == written && (name == "key" || written == data),
            "{name}"
        );
    }
    let (found, mut kept) = (old.metadata().unwrap(), vec![0; acl.len()]);
    getxattr(&old, "system.posix_acl_access", &mut kept[..]).unwrap();
    assert_eq!((found.uid(), found.gid(), kept), (1234, 5678, acl));
}
