//! From 100,000 files to 1,000,000.

use std::io::Write;
use std::time::{Duration, Instant};

use crate::crowd::{CLIENTS, Crowd};
use crate::system::nfs_client::*;
use crate::{mebibytes, median};

const SIZES: [usize; 2] = [100_000, 1_000_000];
const ROUNDS: usize = 5;
const CREATES: usize = 10_000;
const LOOKUPS: usize = 48_000;
const LISTED: usize = 96_000;
/// Neighbouring entries that are listed together.
const RUN: usize = 1000;
const BATCH: usize = 64;
/// Milliseconds of creates at full speed before each kill.
const KILLS: [u64; 3] = [1100, 1900, 2700];
const FILLED_UNTIL_KILLED: usize = 500_000;
/// Within so long, a checkpoint has taken in all changes.
const SETTLING: Duration = Duration::from_millis(5500);

#[derive(Clone, Copy)]
struct Shape {
    title: &'static str,
    per_folder: usize,
    name: fn(usize) -> String,
}

const SHAPES: [Shape; 3] = [
    Shape { title: "1,000 to a folder", per_folder: 1000, name: scattered },
    Shape { title: "one folder, numbered names", per_folder: usize::MAX, name: |it| format!("file-{it}") },
    Shape { title: "one folder, scattered names", per_folder: usize::MAX, name: scattered },
];

impl Shape {
    /// The folder and the name of each file, by its number.
    fn entries<'a>(self, folders: &'a [Vec<u8>]) -> impl Fn(usize) -> (&'a [u8], String) {
        move |number| (&folders[number / self.per_folder], (self.name)(number))
    }
}

pub fn scattered(number: usize) -> String {
    format!("{:016x}", (number as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15))
}

struct Tree {
    crowd: Crowd,
    shape: Shape,
    files: usize,
    folders: Vec<Vec<u8>>,
}

pub fn run() {
    for shape in SHAPES {
        let mut trees = SIZES.map(|files| Tree::grow(shape, files - ROUNDS * CREATES));
        println!(
            "{}: µs for each at 100,000 files and at 1,000,000, and then of the server's CPU",
            shape.title
        );
        std::thread::sleep(SETTLING);
        compare("create", &mut trees, (CREATES, Tree::create), SETTLING);
        compare("lookup", &mut trees, (LOOKUPS, Tree::look_up), Duration::ZERO);
        compare("listing", &mut trees, (LISTED, Tree::list), Duration::ZERO);

        let [_, mut large] = trees;
        println!("  at most {} MiB resident", mebibytes(large.crowd.server.process().memory("VmHWM")));
        let restarts = KILLS.map(|delay| large.restart_while_filling(Duration::from_millis(delay)));
        println!("  serving again {restarts:.2?} s after kills under load");
    }
}

/// `measure` gives the seconds for `count` operations. The work that they leave has ended after `settling`.
fn compare(
    name: &str,
    trees: &mut [Tree; 2],
    (count, measure): (usize, fn(&mut Tree) -> f64),
    settling: Duration,
) {
    let cpu_before = trees.each_ref().map(|tree| tree.crowd.cpu_seconds());
    let [small, large] = trees;
    let round = |_| [large.crowd.stopped(|| measure(small)), small.crowd.stopped(|| measure(large))];
    let rounds = Vec::from_iter((0..ROUNDS).map(round));
    std::thread::sleep(settling);
    let micros = |seconds: f64| seconds * 1e6 / count as f64;
    let [small, large] = [0, 1].map(|it| micros(median(rounds.iter().map(|round| round[it]).collect())));
    let ratio = median(rounds.iter().map(|[small, large]| large / small).collect());
    let cpu = [0, 1].map(|it| micros(trees[it].crowd.cpu_seconds() - cpu_before[it]) / ROUNDS as f64);
    println!(
        "  {name:8} {small:6.1} {large:6.1} {ratio:5.2}×  {:6.1} {:6.1} {:5.2}×",
        cpu[0],
        cpu[1],
        cpu[1] / cpu[0]
    );
}

impl Tree {
    fn grow(shape: Shape, files: usize) -> Self {
        let crowd = Crowd::new();
        let (mut client, root) = (crowd.client(), &crowd.root);
        let folders = (0..=(files + ROUNDS * CREATES + KILLS.len() * FILLED_UNTIL_KILLED) / shape.per_folder)
            .map(|number| number.to_string())
            .map(|name| {
                client.ask(MKDIR, Xdr::of(root).opaque(&name).words(&NO_SETTINGS)).unwrap();
                client.lookup(root, &name).unwrap()
            });
        let mut tree = Self { folders: folders.collect(), crowd, shape, files: 0 };
        tree.fill(files);
        tree
    }

    /// Adds files, many at a time.
    fn fill(&mut self, count: usize) {
        let (numbers, entry) =
            (Vec::from_iter(self.files..self.files + count), self.shape.entries(&self.folders));
        self.crowd.time(|client, own, _| {
            for batch in numbers.chunks(BATCH).skip(own).step_by(CLIENTS) {
                batch.iter().for_each(|number| client.send(&creation(*number as u32, entry(*number))));
                batch.iter().for_each(|_| assert_eq!(client.results().1.word(), 0));
            }
        });
        self.files += count;
    }

    fn create(&mut self) -> f64 {
        let (numbers, entry) = (self.files..self.files + CREATES, self.shape.entries(&self.folders));
        self.files = numbers.end;
        self.crowd.time(|client, own, _| {
            for (folder, name) in numbers.clone().skip(own).step_by(CLIENTS).map(&entry) {
                client.create(folder, &name).unwrap();
            }
        })
    }

    fn look_up(&mut self) -> f64 {
        let (files, entry) = (self.files, self.shape.entries(&self.folders));
        self.crowd.time(|client, _, random| {
            for (folder, name) in (0..LOOKUPS / CLIENTS).map(|_| entry(random.usize(..files))) {
                client.lookup(folder, &name).unwrap();
            }
        })
    }

    fn list(&mut self) -> f64 {
        let (files, per_folder, folders) = (self.files, self.shape.per_folder, &self.folders);
        self.crowd.time(|client, _, random| {
            for first in (0..LISTED / CLIENTS / RUN).map(|_| random.usize(..files / RUN) * RUN) {
                list_run(client, &folders[first / per_folder], (first % per_folder) as u32);
            }
        })
    }

    /// Returns the seconds from the kill to the first answer.
    fn restart_while_filling(&mut self, delay: Duration) -> f64 {
        let (mut client, entry) = (self.crowd.client(), self.shape.entries(&self.folders));
        let numbers = self.files..self.files + FILLED_UNTIL_KILLED;
        self.files = numbers.end;
        let mut replies = client.stream.try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || std::io::copy(&mut replies, &mut std::io::sink()));
            scope.spawn(|| {
                let mut calls = numbers.map(|number| marked(&creation(number as u32, entry(number)), true));
                let cut_short = calls.try_for_each(|call| client.stream.write_all(&call));
                cut_short.expect_err("the load has ended before the kill");
            });
            std::thread::sleep(delay);
            let start = Instant::now();
            self.crowd.server.restart();
            let (folder, name) = entry(0);
            self.crowd.client().lookup(folder, &name).unwrap();
            start.elapsed().as_secs_f64()
        })
    }
}

fn creation(xid: u32, (folder, name): (&[u8], String)) -> Vec<u8> {
    call(xid, NFS, 3, CREATE, &Xdr::of(folder).opaque(name).words(&[1]).words(&NO_SETTINGS))
}

/// Reads a run of entries with their attributes, from a cookie on.
fn list_run(client: &mut Nfs, folder: &[u8], mut cookie: u32) {
    let mut seen = 0;
    while seen < RUN {
        let mut page =
            client.ask(READDIRPLUS, Xdr::of(folder).words(&[0, cookie, 0, 0, 1 << 15, 1 << 15])).unwrap();
        let (_attributes, _verifier) = (page.optional(21), page.take(8));
        let mut words = page.0.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word));
        let before = seen;
        while words.next() == Some(1) {
            let name_words = words.nth(2).unwrap().div_ceil(4) as usize;
            cookie = words.nth(name_words + 1).unwrap();
            let handle_words = words.nth(1 + 21 + 1).unwrap().div_ceil(4) as usize;
            words.nth(handle_words - 1);
            seen += 1;
        }
        assert!(seen > before, "the folder has ended early");
    }
}
