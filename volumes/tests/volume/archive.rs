//! The archive tier, with an archive in memory.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use helixfs_store::disk::SimulatedDisk;
use helixfs_volumes::{Archive, ArchivePolicy};
use helixfs_wire::{CheckOptions, Error, Handle, Residency, Result, SetTime, Settings, Timestamp, op};
use parking_lot::{Mutex, MutexGuard};

use crate::corruption::damage;
use crate::rig::{RUNTIME, SEGMENT, User, lacks, noise, reached, sweep};

const LIMIT: u64 = 7 * SEGMENT as u64;
const FILE: usize = 200_000;
const ROTTEN: &[u8] = b"rotten";

#[derive(Default)]
struct MemoryArchive {
    objects: Mutex<BTreeMap<String, Vec<u8>>>,
    gets: AtomicUsize,
    is_down: AtomicBool,
    garbles: AtomicBool,
}

impl MemoryArchive {
    fn reach(&self) -> Result<MutexGuard<'_, BTreeMap<String, Vec<u8>>>> {
        if self.is_down.load(SeqCst) {
            Err(Error::Unreachable("it is down".into()))
        } else {
            Ok(self.objects.lock())
        }
    }

    fn bytes(&self) -> usize {
        self.objects.lock().values().map(Vec::len).sum()
    }
}

impl Archive for MemoryArchive {
    fn put(&self, name: &str, bytes: &[u8]) -> Result<()> {
        let stored = if self.garbles.load(SeqCst) { &bytes[..bytes.len() / 2] } else { bytes };
        assert!(self.reach()?.insert(name.into(), stored.into()).is_none(), "{name} was written twice");
        Ok(())
    }

    fn get(&self, name: &str) -> Result<Vec<u8>> {
        self.gets.fetch_add(1, SeqCst);
        let object = self.reach()?.get(name).cloned().filter(|object| object != ROTTEN);
        object.ok_or(Error::Damaged("it is missing, or fails its checksum".into()))
    }

    fn delete(&self, name: &str) -> Result<()> {
        self.reach().map(|mut objects| drop(objects.remove(name)))
    }

    fn list(&self, folder: &str) -> Result<Vec<String>> {
        Ok(self
            .reach()?
            .keys()
            .filter_map(|name| Some(name.strip_prefix(folder)?.strip_prefix('/')?.into()))
            .collect())
    }
}

/// Moves the clock of the volume's timers on, and runs those that fall due.
fn skip_time(user: &User, seconds: u64) {
    user.let_tasks_run();
    let skip = async {
        tokio::time::pause();
        tokio::time::advance(Duration::from_secs(seconds)).await;
        tokio::time::resume();
    };
    RUNTIME.with(|runtime| runtime.block_on(skip));
    user.let_tasks_run();
}

impl User {
    fn archiving(self, archive: &Arc<MemoryArchive>) -> Self {
        let policy = ArchivePolicy { local_limit: LIMIT, grace: Duration::ZERO, adopts: false };
        self.volume.use_archive(archive.clone(), policy).map(|()| self).unwrap()
    }

    fn archive_all(&self) {
        self.settle();
        // After a scan that found no cold data, only a changed pin starts the next one at once.
        self.ask(op::Pin { object: self.put("nudge", b"").unwrap(), is_pinned: true }).unwrap();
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
}

#[test]
fn a_volume_holds_many_times_its_limit_and_only_reads_of_cold_data_touch_the_archive() {
    let ((user, files), archive) = (User::filled(80), Arc::default());
    let user = user.archiving(&archive);
    user.snapshot("s").unwrap();
    user.archive_all();
    assert!(user.log_bytes() <= LIMIT && archive.bytes() as u64 > 4 * LIMIT, "{}", user.log_bytes());

    let (gets, cold) =
        (archive.gets.load(SeqCst), *files.iter().find(|it| user.locate(**it).local_bytes == 0).unwrap());
    assert_eq!((user.names(user.handle("")).len(), user.stat(cold).unwrap().size), (80, FILE as u64));
    assert_eq!(archive.gets.load(SeqCst), gets);
    assert_eq!(user.check(), []);
    assert_eq!(user.locate(cold), Residency { archived_bytes: FILE as u64, ..Residency::default() });
    user.read(cold).unwrap();
    assert_eq!(user.locate(cold), Residency { cached_bytes: FILE as u64, ..Residency::default() });
    assert!(user.has_all(&files) && user.log_bytes() <= LIMIT);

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
    let (large, archive) = (put("large", 300_000, 8), Arc::default());
    let user = user.archiving(&archive);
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
    archive.is_down.store(true, SeqCst);
    assert!(user.locate(old).local_bytes == 250_000 && user.read(old).unwrap() == noise(9, 250_000));
}

#[test]
fn objects_that_are_less_than_half_used_are_repacked_and_unused_ones_deleted() {
    let (user, archive) = (User::owner(), Arc::<MemoryArchive>::default());
    let files =
        Vec::from_iter((0..600).map(|number| user.put(&number.to_string(), &noise(number, 10_000)).unwrap()));
    let user = user.archiving(&archive);
    user.archive_all();
    let before = archive.bytes();
    (0..600).filter(|number| number % 4 > 0).for_each(|number| user.remove(&number.to_string()).unwrap());
    user.archive_all();
    assert!(archive.bytes() < before / 3, "{} of {before}", archive.bytes());
    assert!(
        (0..).zip(&files).step_by(4).all(|(number, file)| user.read(*file).unwrap() == noise(number, 10_000))
    );
    (0..600).step_by(4).for_each(|number| user.remove(&number.to_string()).unwrap());
    user.archive_all();
    assert_eq!((archive.bytes(), user.check()), (0, vec![]));
}

#[test]
fn nothing_leaves_the_disk_unless_the_archive_gives_it_back() {
    let ((user, files), archive) = (User::filled(10), Arc::<MemoryArchive>::default());
    let user = user.archiving(&archive);
    archive.garbles.store(true, SeqCst);
    assert!((0..6).filter(|_| user.volume.archive().is_err()).count() >= 3);
    assert!(files.iter().all(|file| user.locate(*file).local_bytes == FILE as u64));
    assert!(archive.objects.lock().len() <= 2);
}

#[test]
fn while_the_archive_is_down_cold_reads_fail_clearly_and_all_else_works() {
    let ((user, files), archive) = (User::filled(20), Arc::<MemoryArchive>::default());
    let user = user.archiving(&archive);
    user.archive_all();
    archive.is_down.store(true, SeqCst);
    let cold = *files.iter().find(|file| user.locate(**file).local_bytes == 0).unwrap();
    assert_eq!(user.read(cold), Err(Error::Unreachable("it is down".into())));
    assert_eq!(user.health().archive.unwrap().failure.unwrap(), "it is down");
    let mut failures = 0;
    for number in 0..20 {
        let file = user.put(&format!("new-{number}"), &noise(number, FILE)).unwrap();
        failures += usize::from(user.volume.archive().is_err());
        assert!(user.read(file).unwrap() == noise(number, FILE));
    }
    assert!(failures > 0);
    archive.is_down.store(false, SeqCst);
    user.archive_all();
    assert!(user.log_bytes() <= LIMIT && user.health().archive.unwrap().failure.is_none());
    // A failure to fetch stands for a second.
    skip_time(&user, 2);
    assert!(user.has_all(&files));

    let unconfigured = user.after_power_cut(0);
    let mut reads = files.iter().filter_map(|file| unconfigured.read(*file).err());
    assert!(reads.next().unwrap().to_string().contains("names none"));
    assert_eq!(unconfigured.repair(), []);
}

#[test]
fn a_bad_copy_is_fetched_again_and_a_lost_object_is_an_error() {
    let ((user, files), archive) = (User::filled(20), Arc::<MemoryArchive>::default());
    let user = user.archiving(&archive);
    user.archive_all();
    let mut cold = (0..).zip(&files).filter(|(_, file)| user.locate(**file).local_bytes == 0);
    let ((number, &file), (_, &other)) = (cold.next().unwrap(), cold.last().unwrap());
    let data = user.read(file).unwrap();
    assert!(damage(&user.disk, &data[5000..5016]) > 0);
    let gets = archive.gets.load(SeqCst);
    assert!(user.read(file).unwrap() == noise(number, FILE) && archive.gets.load(SeqCst) > gets);
    assert!(user.health().findings.iter().all(|finding| finding.remedy.is_some()));
    archive.objects.lock().clear();
    assert!(user.read(other).unwrap_err().to_string().contains("the archive has lost"));
}

#[test]
fn a_check_finds_an_object_that_has_rotted_and_names_its_files() {
    let ((user, _), archive) = (User::filled(20), Arc::<MemoryArchive>::default());
    let user = user.archiving(&archive);
    user.archive_all();
    assert_eq!(user.volume.check(CheckOptions::default()).unwrap(), []);
    *archive.objects.lock().values_mut().next().unwrap() = ROTTEN.into();
    let findings = user.volume.check(CheckOptions::default()).unwrap();
    assert!(findings.iter().any(|it| it.location.path.is_some() && it.remedy.is_none()), "{findings:?}");
    assert_eq!(user.health().missing_objects, 1);
}

#[test]
fn nothing_is_sent_to_an_archive_that_lacks_what_was_sent_before() {
    let ((user, _), [archive, empty]) = (User::filled(20), [(); 2].map(|()| Arc::<MemoryArchive>::default()));
    let user = user.archiving(&archive);
    user.archive_all();
    // Nothing archives meanwhile. That holds up one write until its timeout, and no later one.
    let files = Vec::from_iter((0..20).map(|number| user.put(&format!("new-{number}"), b"").unwrap()));
    let held_up = (0..).zip(files).filter(|&(number, file)| {
        let (data, durability) = (noise(number, FILE).into(), user.durability);
        let write = user.start(op::Write { file, offset: 0, data, open: None, durability });
        let has_waited = !write.is_finished();
        skip_time(&user, 11);
        user.finish(write).unwrap().map(|_| has_waited).unwrap()
    });
    assert_eq!(held_up.count(), 1);
    user.volume.sync().unwrap();
    let user = user.after_power_cut(0).archiving(&empty);
    assert!((0..4).filter_map(|_| user.volume.archive().err()).any(|it| it.to_string().contains("URL")));
    assert!(empty.objects.lock().is_empty());

    // The right archive is known by its objects too.
    archive.objects.lock().remove("0/marker").unwrap();
    let (user, before) = (user.after_power_cut(0).archiving(&archive), archive.bytes());
    user.archive_all();
    assert!(archive.bytes() > before + 10 * FILE);
}

#[test]
fn a_pin_of_more_than_the_disk_holds_stops_no_write() {
    let (user, archive) =
        (User::owner_of(SimulatedDisk::new(20 * u64::from(SEGMENT))).unwrap(), Arc::default());
    let user = user.with(&["kept/"]).archiving(&archive);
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
    // Says whether the work was cut short.
    let fail_after = |changes: u64, seed: u64| {
        let archive = Arc::<MemoryArchive>::default();
        let user = user.after_power_cut(0).archiving(&archive);
        user.disk.fail_after(changes);
        let work = || {
            while user.volume.archive()? {}
            for file in &files {
                let span = helixfs_wire::Span { first: 16 * 4096, last: u64::MAX };
                user.ask(op::Deallocate { file: *file, span, open: None, durability: user.durability })?;
            }
            while user.volume.archive()? | user.volume.reclaim() {}
            user.volume.checkpoint()
        };
        let (outcome, has_failed) = (work(), user.disk.has_failed());
        assert!(outcome.is_ok() || has_failed, "{outcome:?}");
        let user = user.after_power_cut(seed << 16 | changes).archiving(&archive);
        for (number, file) in (0..).zip(&files) {
            let (read, written) = (user.read(*file).unwrap(), noise(number, FILE));
            let is_punched =
                read[16 * 4096..].iter().all(|byte| *byte == 0) && read[..16 * 4096] == written[..16 * 4096];
            assert!(read == written || is_punched, "after {changes} changes");
        }
        assert_eq!(user.check(), [], "after {changes} changes");
        (0..8).for_each(|number| user.remove(&number.to_string()).unwrap());
        user.archive_all();
        assert_eq!(archive.bytes(), 0, "after {changes} changes");
        has_failed
    };
    sweep("archive", 0..1, &["power_cuts"], |seed| {
        let steps = (seed % 3..).step_by(3);
        steps.take_while(|changes| fail_after(*changes, seed)).for_each(|_| reached("power_cuts"));
    });
}
