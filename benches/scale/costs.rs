//! What an operation costs for each item at ten times the size, and how long another client waits meanwhile.

use std::io::Write;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use helixfs_protocol::client::Client;
use helixfs_wire::{Rights, op};

use crate::crowd::Crowd;
use crate::server::noise;
use crate::system::ninep_client::*;

const BATCH: usize = 128;
/// Within so long, a checkpoint has taken in all changes.
const SETTLING: Duration = Duration::from_millis(10_500);

type Step = fn(&Crowd, &mut NineP, usize);

/// Its title, the smaller size, what sets it up, and what is timed.
const CASES: [(&str, usize, Step, Step); 8] = [
    ("create", 30_000, |_, _, _| {}, create),
    ("remove under a snapshot", 30_000, create_and_snapshot, remove),
    ("restore a snapshot", 30_000, remove_under_snapshot, |it, _, _| {
        drop(it.server.run("snapshot restore main s"))
    }),
    ("list an emptied fork", 10_000, empty_a_fork, |it, _, _| {
        assert_eq!(it.server.run("ls later:/"), "last\n")
    }),
    ("read a file with links", 6000, link, read_linked),
    ("unlink an open file", 6000, link, remove),
    ("compact copies", 100, copy, await_compaction),
    ("revoke grants", 999, share, |it, _, _| drop(it.server.run("fork drop later"))),
];

pub fn run() {
    println!(
        "costs: µs for each item at one size and at ten times that, then KiB written, then the longest wait"
    );
    for (title, size, prepare, work) in CASES {
        let [[small, few, _], [large, many, wait]] =
            [size, 10 * size].map(|size| measure(size, prepare, work));
        let (times, more) = (large / small, many / few.max(0.001));
        println!(
            "  {title:24} {size:6} {small:7.1} {large:7.1} {times:5.2}×  {few:6.2} {many:6.2} {more:5.2}×  {wait:4.0} ms"
        );
    }
}

fn measure(size: usize, prepare: Step, work: Step) -> [f64; 3] {
    let (crowd, is_done) = (Crowd::new(), AtomicBool::new(false));
    crowd.server.run("mkdir main:/work main:/other");
    crowd.server.put("other/f", b"");
    let mut client = NineP::attached(&crowd.server, &crowd.server.share("work", "rwlu"));
    let mut bystander = NineP::with_file_open(&crowd.server, &crowd.server.share("other", "rw"));
    prepare(&crowd, &mut client, size);
    thread::sleep(SETTLING);
    let written = crowd.written_bytes();
    let (seconds, longest) = thread::scope(|scope| {
        let waits = scope.spawn(|| {
            let wait = |_| {
                thread::sleep(Duration::from_millis(2));
                let start = Instant::now();
                bystander.ask(write(1, 0, b"x")).map(|_| start.elapsed()).unwrap()
            };
            (0..).take_while(|turn| *turn == 0 || !is_done.load(Relaxed)).map(wait).max().unwrap()
        });
        let start = Instant::now();
        work(&crowd, &mut client, size);
        let seconds = start.elapsed().as_secs_f64();
        is_done.store(true, Relaxed);
        (seconds, waits.join().unwrap())
    });
    thread::sleep(SETTLING);
    let kibibytes = (crowd.written_bytes() - written) as f64 / 1024.0;
    [seconds * 1e6 / size as f64, kibibytes / size as f64, longest.as_secs_f64() * 1e3]
}

/// Asks for each of `size` scattered names, many at a time.
fn for_each_name(client: &mut NineP, size: usize, request: impl Fn(&str) -> Message) {
    for batch in Vec::from_iter((0..size).map(crate::files::scattered)).chunks(BATCH) {
        let frames = batch.iter().zip(0..).flat_map(|(name, tag)| request(name).frame(tag));
        client.0.write_all(&Vec::from_iter(frames)).unwrap();
        batch.iter().for_each(|_| assert_ne!(client.next_reply().1, RLERROR));
    }
}

fn create(_: &Crowd, client: &mut NineP, size: usize) {
    for_each_name(client, size, |name| message(MKNOD, ROOT).text(name).word(0o100_644).long(0).word(0));
}

fn remove(_: &Crowd, client: &mut NineP, size: usize) {
    for_each_name(client, size, |name| message(UNLINKAT, ROOT).text(name).word(0));
}

fn create_and_snapshot(crowd: &Crowd, client: &mut NineP, size: usize) {
    create(crowd, client, size);
    crowd.server.run("snapshot create main s");
}

fn remove_under_snapshot(crowd: &Crowd, client: &mut NineP, size: usize) {
    create_and_snapshot(crowd, client, size);
    remove(crowd, client, size);
}

fn empty_a_fork(crowd: &Crowd, client: &mut NineP, size: usize) {
    remove_under_snapshot(crowd, client, size);
    crowd.server.put("work/last", b"");
    crowd.server.run("fork create later main:/work");
}

/// The file's first name lies outside the share.
fn link(crowd: &Crowd, client: &mut NineP, size: usize) {
    crowd.server.put("first", b"text");
    let mut owner = NineP::attached(&crowd.server, &crowd.token);
    owner.ask(walk(ROOT, 1, &["first"])).and_then(|_| owner.ask(walk(ROOT, 2, &["work"]))).unwrap();
    for_each_name(&mut owner, size, |name| message(LINK, 2).word(1).text(name));
    client.open(1, &[&crate::files::scattered(0)], READ_WRITE).unwrap();
}

fn share(crowd: &Crowd, _: &mut NineP, size: usize) {
    crowd.server.run("fork create later main:/work");
    let token = crowd.server.token_of("later").parse().unwrap();
    tokio::runtime::Runtime::new().unwrap().block_on(async {
        let holder = Client::connect(&crowd.server.address(), token).await.unwrap();
        for _ in 0..size {
            holder.ask(op::Share { token, path: Vec::new(), terms: Rights::READ.into() }).await.unwrap();
        }
    });
}

fn read_linked(_: &Crowd, client: &mut NineP, size: usize) {
    for_each_name(client, size, |_| message(READ, 1).long(0).word(4));
}

/// The copies' blocks lie between those of a larger file.
fn copy(crowd: &Crowd, client: &mut NineP, size: usize) {
    for (fid, name) in [(1, "kept"), (2, "removed")] {
        crowd.server.put(&format!("work/{name}"), b"");
        client.open(fid, &[name], READ_WRITE).unwrap();
    }
    let piece = noise(1, 32 << 10);
    for (fid, number) in (0..2048).flat_map(|it| [(1, it), (2, 2 * it), (2, 2 * it + 1)]) {
        client.ask(write(fid, number * piece.len() as u64, &piece)).unwrap();
    }
    [1, 2].into_iter().for_each(|fid| drop(client.ask(message(CLUNK, fid)).unwrap()));
    (0..size).for_each(|number| drop(crowd.server.run(&format!("cp main:/work/kept main:/work/{number}"))));
}

fn await_compaction(crowd: &Crowd, client: &mut NineP, _: usize) {
    let oldest =
        crowd.server.names_in("volumes/main").into_iter().filter(|name| name.starts_with("segment-"));
    let oldest = Vec::from_iter(oldest.take(4).map(|name| crowd.server.path("volumes/main").join(name)));
    client.ask(message(UNLINKAT, ROOT).text("removed").word(0)).unwrap();
    crate::server::eventually(|| oldest.iter().all(|segment| !segment.exists()));
}
