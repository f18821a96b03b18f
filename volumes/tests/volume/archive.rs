//! The archive tier, with an archive in memory.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex};

use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_volumes::Archive;
use helixfs_wire::{Error, Handle, Residency, Result, SetTime, Settings, Timestamp, op};

use crate::harm::damage;
use crate::rig::{SEGMENT, User, lacks, noise};

const LIMIT: u64 = 7 * SEGMENT as u64;
const FILE: usize = 200_000;

#[derive(Default)]
struct Shelf {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    gets: AtomicUsize,
    is_down: AtomicBool,
    garbles: AtomicBool,
}

impl Shelf {
    fn reach(&self) -> Result<std::sync::MutexGuard<'_, BTreeMap<String, Vec<u8>>>> {
        if self.is_down.load(SeqCst) {
            Err(Error::Unreachable("it is down".into()))
        } else {
            Ok(self.objects.lock().unwrap())
        }
    }

    fn bytes(&self) -> usize {
        self.objects.lock().unwrap().values().map(Vec::len).sum()
    }
}

impl Archive for Shelf {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let stored = if self.garbles.load(SeqCst) { &bytes[..bytes.len() / 2] } else { bytes };
        assert!(self.reach()?.insert(name.into(), stored.into()).is_none(), "{name} was written twice");
        Ok(())
    }

    fn get(&self, name: &str) -> Result<Vec<u8>> {
        self.gets.fetch_add(1, SeqCst);
        self.reach()?.get(name).cloned().ok_or(Error::Damaged("it is missing".into()))
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.reach().map(|mut objects| drop(objects.remove(name)))
    }
}

impl User {
    fn archiving(self, shelf: &Arc<Shelf>) -> Self {
        self.volume.use_archive(shelf.clone(), LIMIT).map(|()| self).unwrap()
    }

    fn archive_all(&self) {
        self.settle();
        // A survey that has found nothing rests, unless a pin has changed.
        let _ = self.ask(op::Pin { object: self.put("nudge", b"").unwrap(), is_pinned: true });
        self.remove("nudge").unwrap();
        assert!((0..10_000).any(|_| !self.volume.archive().unwrap()), "archiving never ends");
        self.settle();
        self.volume.archive().unwrap();
    }

    /// The files hold `noise` of their numbers. The archive has yet to see them.
    fn filled(count: u64) -> (Self, Vec<Handle>) {
        let user = Self::owner();
        let files =
            (0..count).map(|number| user.put(&number.to_string(), &noise(number, FILE)).unwrap()).collect();
        (user, files)
    }

    fn has_all(&self, files: &[Handle]) -> bool {
        (0..).zip(files).all(|(number, file)| self.read(*file).unwrap() == noise(number, FILE))
    }

    fn locate(&self, object: Handle) -> Residency {
        self.ask(op::Locate { object, from: 0 }).unwrap().0
    }

    fn local_bytes(&self) -> u64 {
        let data = self
            .disk
            .names()
            .unwrap()
            .into_iter()
            .filter(|name| name.starts_with("segment-") || name.starts_with("cold-"));
        data.map(|name| self.disk.open(&name).unwrap().length().unwrap()).sum()
    }
}

#[test]
fn a_volume_holds_many_times_its_limit_and_only_reads_of_cold_data_touch_the_archive() {
    let ((user, files), shelf) = (User::filled(80), Arc::default());
    let user = user.archiving(&shelf);
    user.snapshot("s").unwrap();
    user.archive_all();
    assert!(user.local_bytes() <= LIMIT && shelf.bytes() as u64 > 4 * LIMIT, "{}", user.local_bytes());

    let (gets, cold) =
        (shelf.gets.load(SeqCst), *files.iter().find(|it| user.locate(**it).local_bytes == 0).unwrap());
    assert_eq!((user.names(user.handle("")).len(), user.stat(cold).unwrap().size), (80, FILE as u64));
    assert_eq!((user.check(), shelf.gets.load(SeqCst)), (vec![], gets));
    assert_eq!(user.locate(cold), Residency { archived_bytes: FILE as u64, ..Residency::default() });
    user.read(cold).unwrap();
    assert_eq!(user.locate(cold), Residency { cached_bytes: FILE as u64, ..Residency::default() });
    assert!(user.has_all(&files) && user.local_bytes() <= LIMIT);

    let before = user.read(cold).unwrap();
    user.write(cold, 5000, b"part of a block").unwrap();
    assert!(user.read(cold).unwrap() == [&before[..5000], b"part of a block", &before[5015..]].concat());
    assert!(user.has_all(&Vec::from_iter((0..80).map(|number| user.handle(&format!("@s/{number}"))))));
    assert_eq!(user.check(), []);
}

#[test]
fn the_largest_and_longest_unused_go_first_and_what_is_pinned_comes_back() {
    let user = User::owner().with(&["kept/", "kept/below/"]);
    let put = |name: &str, bytes, days: i64| {
        let file = user.put(name, &noise(days as u64, bytes)).unwrap();
        let time =
            Some(SetTime::To(Timestamp { seconds: Timestamp::now().seconds - days * 86_400, nanos: 0 }));
        user.set(file, Settings { modified: time, accessed: time, ..Settings::default() })
            .map(|_| file)
            .unwrap()
    };
    let cases = [
        ("old", 250_000, 9),
        ("small", 1000, 9),
        ("new", 250_000, 0),
        ("read", 250_000, 20),
        ("kept/below/f", 250_000, 30),
    ];
    let [old, small, new, read, pinned] = cases.map(|(name, bytes, days)| put(name, bytes, days));
    let (large, shelf) = (put("large", 300_000, 8), Arc::default());
    let user = user.archiving(&shelf);
    user.ask(op::Pin { object: user.handle("kept"), is_pinned: true })
        .and_then(|()| user.read(read))
        .unwrap();
    user.archive_all();
    let is_local = |file| user.locate(file).archived_bytes == 0;
    assert_eq!([old, large, small, new, read, pinned].map(is_local), [false, false, true, true, true, true]);
    assert_eq!([old, pinned].map(|file| user.locate(file).is_pinned), [false, true]);

    let guest = user.share("", "rwlu");
    assert_eq!(guest.ask(op::Pin { object: guest.handle("old"), is_pinned: true }), lacks("a"));
    user.ask(op::Pin { object: old, is_pinned: true }).unwrap();
    user.archive_all();
    shelf.is_down.store(true, SeqCst);
    assert!(user.locate(old).local_bytes == 250_000 && user.read(old).unwrap() == noise(9, 250_000));
}

#[test]
fn objects_that_are_less_than_half_used_are_repacked_and_unused_ones_deleted() {
    let (user, shelf) = (User::owner(), Arc::<Shelf>::default());
    let files =
        Vec::from_iter((0..600).map(|number| user.put(&number.to_string(), &noise(number, 10_000)).unwrap()));
    let user = user.archiving(&shelf);
    user.archive_all();
    let before = shelf.bytes();
    (0..600).filter(|number| number % 4 > 0).for_each(|number| user.remove(&number.to_string()).unwrap());
    user.archive_all();
    assert!(shelf.bytes() < before / 3, "{} of {before}", shelf.bytes());
    assert!(
        (0..).zip(&files).step_by(4).all(|(number, file)| user.read(*file).unwrap() == noise(number, 10_000))
    );
    (0..600).step_by(4).for_each(|number| user.remove(&number.to_string()).unwrap());
    user.archive_all();
    assert_eq!((shelf.bytes(), user.check()), (0, vec![]));
}

#[test]
fn nothing_leaves_the_disk_unless_the_archive_gives_it_back() {
    let ((user, files), shelf) = (User::filled(10), Arc::<Shelf>::default());
    let user = user.archiving(&shelf);
    shelf.garbles.store(true, SeqCst);
    assert!((0..6).filter(|_| user.volume.archive().is_err()).count() >= 3);
    assert!(files.iter().all(|file| user.locate(*file).local_bytes == FILE as u64));
    assert!(shelf.objects.lock().unwrap().len() <= 2);
}

#[test]
fn while_the_archive_is_down_cold_reads_fail_clearly_and_all_else_works() {
    let ((user, files), shelf) = (User::filled(20), Arc::<Shelf>::default());
    let user = user.archiving(&shelf);
    user.archive_all();
    shelf.is_down.store(true, SeqCst);
    let cold = *files.iter().find(|file| user.locate(**file).local_bytes == 0).unwrap();
    assert_eq!(user.read(cold), Err(Error::Unreachable("it is down".into())));
    assert_eq!(user.health().archive.unwrap().failure.unwrap(), "it is down");
    for number in 0..20 {
        let file = user.put(&format!("new-{number}"), &noise(number, FILE)).unwrap();
        let _ = user.volume.archive();
        assert!(user.read(file).unwrap() == noise(number, FILE));
    }
    shelf.is_down.store(false, SeqCst);
    user.archive_all();
    assert!(user.local_bytes() <= LIMIT && user.health().archive.unwrap().failure.is_none());
    while user.read(cold).is_err() {
        user.let_tasks_run();
    }
    assert!(user.has_all(&files));

    let unconfigured = user.after_power_cut(0);
    let mut reads = files.iter().filter_map(|file| unconfigured.read(*file).err());
    assert!(reads.next().unwrap().to_string().contains("names none"));
    assert_eq!(unconfigured.repair(), []);
}

#[test]
fn a_bad_copy_is_fetched_again_and_a_lost_object_is_an_error() {
    let ((user, files), shelf) = (User::filled(20), Arc::<Shelf>::default());
    let user = user.archiving(&shelf);
    user.archive_all();
    let mut cold = (0..).zip(&files).filter(|(_, file)| user.locate(**file).local_bytes == 0);
    let ((number, &file), (_, &other)) = (cold.next().unwrap(), cold.last().unwrap());
    let data = user.read(file).unwrap();
    assert!(damage(&user.disk, &data[5000..5016]) > 0);
    assert!(user.read(file).unwrap() == noise(number, FILE));
    assert!(user.health().findings.iter().all(|finding| finding.remedy.is_some()));
    shelf.objects.lock().unwrap().clear();
    assert!(user.read(other).unwrap_err().to_string().contains("the archive has lost"));
}

#[test]
fn nothing_is_sent_to_a_place_that_lacks_what_was_sent_before() {
    let ((user, _), [shelf, empty]) = (User::filled(20), [(); 2].map(|()| Arc::<Shelf>::default()));
    let user = user.archiving(&shelf);
    user.archive_all();
    (0..20).for_each(|number| _ = user.put(&format!("new-{number}"), &noise(number, FILE)).unwrap());
    user.volume.sync().unwrap();
    let user = user.after_power_cut(0).archiving(&empty);
    assert!((0..4).filter_map(|_| user.volume.archive().err()).any(|it| it.to_string().contains("URL")));
    assert!(empty.objects.lock().unwrap().is_empty());

    // The right place is known by its objects too.
    shelf.objects.lock().unwrap().remove("0/marker").unwrap();
    let (user, before) = (user.after_power_cut(0).archiving(&shelf), shelf.bytes());
    user.archive_all();
    assert!(shelf.bytes() > before + 10 * FILE);
}

#[test]
fn a_pin_of_more_than_the_disk_holds_stops_no_write() {
    let (user, shelf) =
        (User::owner_of(SimulatedDisk::new(20 * u64::from(SEGMENT))).unwrap(), Arc::default());
    let user = user.with(&["kept/"]).archiving(&shelf);
    for (folder, count) in [("kept/", 70), ("", 30)] {
        for number in 0..count {
            // Records are small beside a segment of the real size.
            let file = user.put(&format!("{folder}{number}"), b"").unwrap();
            for (at, piece) in (0..).step_by(16 << 10).zip(noise(number, FILE).chunks(16 << 10)) {
                user.write(file, at, piece).unwrap();
            }
            user.archive_all();
        }
        user.ask(op::Pin { object: user.handle("kept"), is_pinned: true }).unwrap();
        user.archive_all();
    }
    let archived =
        (0..70).filter(|it| user.locate(user.handle(&format!("kept/{it}"))).local_bytes == 0).count();
    assert!((1..60).contains(&archived), "{archived}");
}

#[test]
fn a_power_cut_at_any_step_of_archiving_or_repacking_loses_nothing_and_leaks_nothing() {
    let (user, files) = User::filled(8);
    user.volume.sync().unwrap();
    for seed in crate::seeds(0..60) {
        let shelf = Arc::<Shelf>::default();
        let user = user.after_power_cut(0).archiving(&shelf);
        user.disk.fail_after(seed * 3);
        let work = || {
            while user.volume.archive()? {}
            for file in &files {
                let span = helixfs_wire::Span { first: 16 * 4096, last: u64::MAX };
                user.ask(op::Deallocate { file: *file, span, open: None, durability: user.durability })?;
            }
            while user.volume.archive()? | user.volume.reclaim() {}
            user.volume.checkpoint()
        };
        let _ = work();
        let user = user.after_power_cut(seed).archiving(&shelf);
        for (number, file) in (0..).zip(&files) {
            let (read, written) = (user.read(*file).unwrap(), noise(number, FILE));
            let is_punched =
                read[16 * 4096..].iter().all(|byte| *byte == 0) && read[..16 * 4096] == written[..16 * 4096];
            assert!(read == written || is_punched, "seed {seed}");
        }
        assert_eq!(user.check(), [], "seed {seed}");
        (0..8).for_each(|number| user.remove(&number.to_string()).unwrap());
        user.archive_all();
        assert_eq!(shelf.bytes(), 0, "seed {seed}");
    }
}
