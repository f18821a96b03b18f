//! A large file that is overwritten at random, as a VM's image or a database is.

use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU8};
use std::time::{Duration, Instant};

use crate::crowd::{CLIENTS, Crowd};
use crate::mebibytes;
use crate::server::noise;
use crate::system::nfs_client::{GETATTR, Xdr};

const SIZE: u64 = 4 << 30;
const MIB: usize = 1 << 20;
const PAGE: usize = 4096;
const PAGES: usize = (SIZE / PAGE as u64) as usize;
const SLICES: usize = 8;
/// Too few for the fresh file's server to reclaim anything.
const FRESH_WRITES: usize = PAGES / 8;
const PROBE_PAUSE: Duration = Duration::from_millis(2);
const QUIET: Duration = Duration::from_secs(12);

struct Image {
    crowd: Crowd,
    file: Vec<u8>,
    content: Vec<u8>,
    overwrites: Vec<AtomicU8>,
}

#[derive(Default)]
struct Waits {
    getattrs: Vec<Duration>,
    /// How late a thread that only sleeps is woken. That is the machine's own share of a wait.
    wakings: Vec<Duration>,
}

pub fn run() {
    let (mut fresh, mut worn, mut waits) = (Image::new(), Image::new(), Waits::default());
    fresh.crowd.stopped(|| worn.overwrite(PAGES, &mut Waits::default()));
    let (mut seconds, mut largest) = ([0.0; 2], 0);
    for _ in 0..SLICES {
        seconds[0] += fresh.crowd.stopped(|| worn.overwrite(PAGES / SLICES, &mut waits));
        largest = worn.disk_bytes().max(largest);
        seconds[1] += worn.crowd.stopped(|| fresh.overwrite(FRESH_WRITES / SLICES, &mut Waits::default()));
    }
    let (rate, when_fresh) = (PAGES as f64 / seconds[0], FRESH_WRITES as f64 / seconds[1]);
    println!("4 GiB overwritten twice, during the second pass");
    println!("  {rate:.0} writes a second, against {when_fresh:.0} when fresh: {:.2}×", rate / when_fresh);
    for (name, mut waits) in [("getattrs", waits.getattrs), ("wakings of an idle thread", waits.wakings)] {
        waits.sort();
        let [most, tail, all] = [990, 999, 1000].map(|share| waits[(waits.len() - 1) * share / 1000]);
        println!(
            "  of {} {name}, 99% within {most:.1?}, 99.9% within {tail:.1?} and all within {all:.1?}",
            waits.len()
        );
    }
    let [largest, settled] = [largest, worn.settle()].map(|bytes| bytes as f64 / SIZE as f64);
    println!("  on disk up to {largest:.2}× its size, and {settled:.2}× once settled");
    println!("  at most {} MiB resident", mebibytes(worn.crowd.server.process().memory("VmHWM")));
    worn.verify();
}

/// The right bytes of a page that has been overwritten so often.
fn page_of(content: &[u8], page: usize, overwrites: u8) -> &[u8] {
    &content[(page * 31 + usize::from(overwrites) * 7) % MIB..][..PAGE]
}

/// The pages of each MiB that one client fills and verifies.
fn stripes(client: usize) -> impl Iterator<Item = Range<usize>> {
    (0..PAGES).step_by(MIB / PAGE).skip(client).step_by(CLIENTS).map(|first| first..first + MIB / PAGE)
}

impl Image {
    fn new() -> Self {
        let (mut crowd, content) = (Crowd::new(), noise(1, 2 * MIB));
        let file = crowd.client().create(&crowd.root, "image").unwrap();
        crowd.time(|client, own, _| {
            for pages in stripes(own) {
                let data = Vec::from_iter(pages.clone().map(|page| page_of(&content, page, 0))).concat();
                client.write(&file, (pages.start * PAGE) as u32, &data, 0).unwrap();
            }
            client.commit(&file).unwrap();
        });
        Self { crowd, file, content, overwrites: (0..PAGES).map(|_| AtomicU8::new(0)).collect() }
    }

    /// Returns the seconds that it took. Meanwhile another client adds to `waits`.
    fn overwrite(&mut self, writes: usize, waits: &mut Waits) -> f64 {
        let (Self { crowd, file, content, overwrites }, is_done) = (self, AtomicBool::new(false));
        let mut prober = crowd.client();
        std::thread::scope(|scope| {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    let start = Instant::now();
                    prober.ask(GETATTR, Xdr::of(file)).unwrap();
                    waits.getattrs.push(start.elapsed());
                    std::thread::sleep(PROBE_PAUSE);
                }
            });
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    let start = Instant::now();
                    std::thread::sleep(PROBE_PAUSE);
                    waits.wakings.push(start.elapsed() - PROBE_PAUSE);
                }
            });
            let seconds = crowd.time(|client, own, random| {
                for page in (0..writes / CLIENTS).map(|_| random.usize(..PAGES / CLIENTS) * CLIENTS + own) {
                    let data = page_of(content, page, overwrites[page].fetch_add(1, Relaxed) + 1);
                    client.write(file, (page * PAGE) as u32, data, 0).unwrap();
                }
                client.commit(file).unwrap();
            });
            is_done.store(true, Relaxed);
            seconds
        })
    }

    fn disk_bytes(&self) -> u64 {
        let files = std::fs::read_dir(self.crowd.server.path("volumes/main")).unwrap();
        files.filter_map(|file| Some(file.ok()?.metadata().ok()?.blocks() * 512)).sum()
    }

    /// The bytes on disk, once they have stopped falling.
    fn settle(&self) -> u64 {
        let mut bytes = self.disk_bytes();
        loop {
            std::thread::sleep(QUIET);
            match self.disk_bytes() {
                fewer if fewer < bytes => bytes = fewer,
                settled => return settled,
            }
        }
    }

    fn verify(&mut self) {
        let Self { crowd, file, content, overwrites } = self;
        crowd.time(|client, own, _| {
            for pages in stripes(own) {
                let (data, _) = client.read(file, (pages.start * PAGE) as u32, MIB as u32).unwrap();
                let expected = pages.map(|page| page_of(content, page, overwrites[page].load(Relaxed)));
                assert!(data.chunks(PAGE).eq(expected));
            }
        });
    }
}
