//! Backups of real volumes, into a folder.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use helixfs_backup::{Key, Location, Made, Repository, Restoring, Survey};
use helixfs_protocol::client::{Client, FileSet};
use helixfs_store::Tuning;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_volumes::Volume;
use helixfs_volumes::replication::Shares;
use helixfs_wire::op::{self, Durability, IfExists, NewObject, Reply, Request};
use helixfs_wire::{
    Agent, Caller, CheckOptions, Error, FeedKind, Name, OpenId, Outcome, Pending, Refusal, Rights, Settings,
};
use indicatif::ProgressBar;
use tempfile::TempDir;
use tokio::runtime::Runtime;

type Files = BTreeMap<String, Vec<u8>>;

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

fn done<T>(work: impl Future<Output = Result<T, Error>>) -> T {
    RUNTIME.block_on(work).unwrap()
}

fn noise(random: &mut Rng, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    random.fill(&mut bytes);
    bytes
}

struct Owner {
    client: Client,
    volume: Volume,
}

impl Owner {
    fn of(volume: Volume) -> Self {
        Self { client: Client::new(volume.new_agent(), volume.owner_token().unwrap()), volume }
    }

    /// Its segments are small, so that compaction soon has work.
    fn on(disk: &Arc<SimulatedDisk>) -> Self {
        let tuning = Tuning { segment_bytes: 512 << 10, ..Tuning::default() };
        Self::of(Volume::open_idle(disk.clone(), tuning).and_then(Volume::start).unwrap())
    }

    fn new() -> Self {
        Self::on(&SimulatedDisk::new(1 << 30))
    }

    fn write(&self, name: &str, offset: usize, data: &[u8]) {
        let (client, durability) = (&self.client, Durability::Soon);
        let (root, name, what) =
            (done(client.resolve("")).handle, Name::new(name).unwrap(), NewObject::File(IfExists::Reuse));
        let file = done(client.create(root, &name, what, Settings::default(), durability)).handle;
        for (offset, data) in (offset as u64..).step_by(1 << 20).zip(data.chunks(1 << 20)) {
            done(client.ask(op::Write { file, offset, data: data.to_vec().into(), open: None, durability }));
        }
    }

    fn files(&self, top: &[Name]) -> Files {
        let entries = done(self.client.entries(done(self.client.resolve(top)).handle)).into_iter();
        let read = |name: Name| {
            let node = done(self.client.resolve(&[top, &[name]].concat()));
            let (file, offsets) = (node.handle, (0..node.attributes.size).step_by(1 << 20));
            let piece =
                |offset| done(self.client.ask(op::Read { file, offset, length: 1 << 20, open: None })).0;
            Vec::from_iter(offsets.map(piece)).concat()
        };
        entries.map(|it| (it.name.to_string(), read(it.name))).collect()
    }

    fn settle(&self) {
        self.volume.checkpoint().unwrap();
        while self.volume.reclaim() {}
    }
}

struct Backups {
    folder: TempDir,
    repository: Repository,
}

impl Backups {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let location = Location::Folder(folder.path().join("repository"));
        let repository = Repository::open(location, Some(Key([7; 32]))).unwrap();
        repository.initialise().map(|_| Self { repository, folder }).unwrap()
    }

    fn back_up(&self, owner: &Owner) -> Made {
        self.back_up_at(owner, SystemTime::now())
    }

    fn back_up_at(&self, owner: &Owner, clock: SystemTime) -> Made {
        let volumes = [("main".parse().unwrap(), owner.client.clone())];
        helixfs_backup::back_up(&self.repository, &volumes, false, clock, &ProgressBar::hidden()).unwrap()
    }

    fn restore_folder(&self, backup: &str, shares: Shares) -> PathBuf {
        let data = tempfile::tempdir_in(&self.folder).unwrap().keep();
        let what = Restoring { backup: Some(backup), shares, ..Restoring::default() };
        helixfs_backup::restore(&self.repository, &what, &data, &ProgressBar::hidden()).unwrap();
        data.join("main")
    }

    /// Also requires that the restored volume passes a check.
    fn restore(&self, backup: &str, shares: Shares) -> Owner {
        let volume = Volume::open(&self.restore_folder(backup, shares)).unwrap();
        assert_eq!(volume.check(CheckOptions::default()).unwrap(), []);
        Owner::of(volume)
    }

    fn verify(&self, backup: &str) -> Result<(), String> {
        helixfs_backup::verify(&self.repository, backup, &ProgressBar::hidden())
            .map_err(|error| format!("{error:#}"))
    }

    fn prune(&self, keep: usize) -> Vec<String> {
        helixfs_backup::prune(&self.repository, NonZeroUsize::new(keep).unwrap(), None).unwrap().removed
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join("repository").join(name)
    }

    fn data_objects(&self) -> Vec<PathBuf> {
        let within = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        within(self.path("data")).flat_map(within).collect()
    }
}

/// `HELIXFS_SEEDS=100..200` runs other seeds.
fn seeds() -> std::ops::Range<u64> {
    let seeds = std::env::var("HELIXFS_SEEDS").unwrap_or("0..1".into());
    let (first, end) = seeds.split_once("..").unwrap();
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_backup_that_is_kept_restores_whatever_was_overwritten_compacted_restarted_or_pruned_since() {
    for seed in seeds() {
        let mut reached = BTreeSet::new();
        let (mut random, backups, disk) = (Rng::with_seed(seed), Backups::new(), SimulatedDisk::new(1 << 30));
        let (mut owner, mut files, mut snapshot, mut kept) =
            (Owner::on(&disk), Files::new(), None, BTreeMap::new());
        let past = [Name::history(), Name::new("past").unwrap()];
        // Enough records that the changes to them do not outweigh them, and so layers pile up.
        for number in 0..600 {
            owner.write(&format!("still-{number}"), 0, b"");
            files.insert(format!("still-{number}"), Vec::new());
        }
        for round in 0..24 {
            for _ in 0..random.usize(..8) {
                let [name, other] = [(); 2].map(|()| format!("f{}", random.u8(..6)));
                match (random.u8(..8), files.get(&name).cloned()) {
                    (0, Some(_)) => {
                        done(owner.client.remove(&name));
                        files.remove(&name);
                        reached.insert("remove");
                    }
                    (1, Some(content)) if name != other => {
                        owner.write(&other, 0, b"");
                        let [from, to] = [&name, &other].map(|name| done(owner.client.resolve(name)).handle);
                        let durability = Durability::Soon;
                        done(owner.client.ask(op::CopyContent { from, to, empties: false, durability }));
                        reached.insert("copy");
                        files.insert(other, content);
                    }
                    _ => {
                        let (offset, length) = (random.usize(..400_000), random.usize(1..300_000));
                        let (data, content) =
                            (noise(&mut random, length), files.entry(name.clone()).or_default());
                        content.extend(vec![0; (offset + length).saturating_sub(content.len())]);
                        content[offset..][..length].copy_from_slice(&data);
                        owner.write(&name, offset, &data);
                    }
                }
            }
            // Restarts, snapshots and compaction take turns, so that every seed meets each of them.
            match (seed + round) % 6 {
                0 => {
                    drop(owner);
                    owner = Owner::on(&disk);
                }
                1 if snapshot.take().is_some() => {
                    let (token, name) = (owner.client.token(), "past".parse().unwrap());
                    done(owner.client.ask(op::DeleteSnapshot { token, name }));
                }
                1 => {
                    let mut set = FileSet::new();
                    set.snapshot(&owner.client, "past".parse().unwrap()).unwrap();
                    done(set.commit());
                    snapshot = Some(files.clone());
                }
                _ => owner.settle(),
            }
            kept.insert(backups.back_up(&owner).name, (files.clone(), snapshot.clone()));
            backups.prune(3).iter().for_each(|name| drop(kept.remove(name).unwrap()));
            assert_eq!(backups.repository.names().unwrap(), Vec::from_iter(kept.keys().cloned()));
            for (name, (files, snapshot)) in kept.iter().filter(|_| round % 8 == 7) {
                let restored = backups.restore(name, Shares::Keep);
                assert!(restored.files(&[]) == *files, "seed {seed}, round {round}");
                if let Some(then) = snapshot {
                    assert!(restored.files(&past) == *then, "seed {seed}, round {round}");
                    reached.insert("snapshot");
                }
            }
            assert_eq!(kept.len() as u64, 3.min(round + 1));
        }
        println!("seed {seed} reached {reached:?}");
        assert!(seed > 0 || reached.len() == 3);
    }
}

/// One copy of the volume, and what it had at its latest backup.
struct Descendant {
    folder: PathBuf,
    owner: Option<Owner>,
    saved: Option<(String, Files)>,
}

impl Descendant {
    fn at(folder: PathBuf) -> Self {
        Self { owner: Some(Owner::of(Volume::open(&folder).unwrap())), folder, saved: None }
    }

    fn back_up(&mut self, backups: &Backups) {
        self.back_up_at(backups, SystemTime::now());
    }

    fn back_up_at(&mut self, backups: &Backups, clock: SystemTime) {
        let owner = self.owner.as_ref().unwrap();
        self.saved = Some((backups.back_up_at(owner, clock).name, owner.files(&[])));
    }

    fn copy_to(&mut self, folder: PathBuf) -> Self {
        self.owner = None;
        assert!(Command::new("cp").arg("-a").args([&self.folder, &folder]).status().unwrap().success());
        self.owner = Self::at(self.folder.clone()).owner;
        Self::at(folder)
    }
}

#[test]
fn every_backup_that_is_the_latest_of_a_line_outlasts_copies_restores_wrong_clocks_damage_and_prunes() {
    for seed in seeds() {
        let (mut random, backups) = (Rng::with_seed(seed), Backups::new());
        let mut all = vec![Descendant::at(backups.folder.path().join("first"))];
        all[0].owner.as_ref().unwrap().write("f0", 0, &noise(&mut random, 30_000));
        all[0].back_up(&backups);
        for step in 0..15 {
            let index = random.usize(..all.len());
            let (name, data) = (format!("f{}", random.u8(..3)), noise(&mut random, 20_000));
            all[index].owner.as_ref().unwrap().write(&name, random.usize(..20_000), &data);
            match ((seed + step) % 5, all[index].saved.clone()) {
                (0, _) if all.len() < 4 => {
                    let copy = all[index].copy_to(backups.folder.path().join(step.to_string()));
                    all.push(copy);
                }
                (1, Some((backup, _))) if all.len() < 4 => {
                    all.push(Descendant::at(backups.restore_folder(&backup, Shares::Keep)));
                }
                (2, _) => {
                    let (now, jump) = (SystemTime::now(), Duration::from_secs(random.u64(1..1000) * 86_400));
                    all[index].back_up_at(&backups, if random.bool() { now + jump } else { now - jump });
                }
                (3, _) => {
                    let mut objects = backups.data_objects();
                    objects.sort();
                    let object =
                        File::options().write(true).open(&objects[random.usize(..objects.len())]).unwrap();
                    object.set_len(random.u64(..object.metadata().unwrap().len().max(1))).unwrap();
                    all.iter_mut().for_each(|copy| copy.back_up(&backups));
                }
                _ => all[index].back_up(&backups),
            }
            backups.prune(1);
            let lines = Survey::of(&backups.repository).unwrap().lines;
            let latest = BTreeSet::from_iter(lines.iter().map(|line| &line.latest().0.name));
            assert_eq!(
                latest,
                BTreeSet::from_iter(all.iter().flat_map(|copy| Some(&copy.saved.as_ref()?.0))),
                "seed {seed}"
            );
            for (backup, files) in all.iter().flat_map(|copy| &copy.saved) {
                let folder = backups.restore_folder(backup, Shares::Keep);
                assert!(
                    Owner::of(Volume::open(&folder).unwrap()).files(&[]) == *files,
                    "seed {seed}, step {step}"
                );
                fs::remove_dir_all(folder).unwrap();
            }
        }
        assert_eq!(all.len(), 4);
    }
}

#[test]
fn a_clone_that_goes_on_with_a_line_leaves_the_original_its_number_of_backups() {
    let (backups, disk) = (Backups::new(), SimulatedDisk::new(1 << 30));
    let original = Owner::on(&disk);
    let shared = [(); 3].map(|()| backups.back_up(&original).name);
    original.volume.sync().unwrap();
    let clone = Owner::on(&disk.after_power_cut(0));
    backups.back_up(&clone);
    let own = backups.back_up(&original).name;
    (0..3).for_each(|_| drop(backups.back_up(&clone)));
    backups.prune(3);
    let names = backups.repository.names().unwrap();
    assert_eq!(
        [&shared[0], &shared[1], &shared[2], &own].map(|it| names.contains(it)),
        [false, true, true, true]
    );
}

/// A volume that does not keep its backups' tags, like one whose VM is reverted afterwards, memory and all.
struct Reverted(Arc<dyn Agent>);

impl Agent for Reverted {
    fn call<'a>(&'a self, caller: &'a Caller, request: Request) -> Pending<'a, Result<Reply, Error>> {
        match request {
            Request::TagBackup(_) => Box::pin(async { Ok(Reply::TagBackup(Some(1 << 16 | 1))) }),
            request => self.0.call(caller, request),
        }
    }
}

#[test]
fn a_machine_that_was_reverted_while_running_builds_on_no_backup_that_it_has_lost() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    owner.write("shared", 0, &noise(&mut random, 3 << 20));
    backups.back_up(&owner);
    owner.write("f", 0, &noise(&mut random, 1 << 20));
    let forgetful = Client::new(Arc::new(Reverted(owner.volume.new_agent())), owner.client.token());
    let (volumes, hidden) = ([("main".parse().unwrap(), forgetful)], ProgressBar::hidden());
    let lost =
        helixfs_backup::back_up(&backups.repository, &volumes, false, SystemTime::now(), &hidden).unwrap();

    assert!((1 << 20..2 << 20).contains(&backups.back_up(&owner).sent_bytes));
    assert!(backups.back_up(&owner).sent_bytes < 1 << 20);
    assert!(!backups.prune(1).contains(&lost.name));
}

#[test]
fn a_pack_that_has_rotted_is_found_in_its_turn_and_sent_again() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    for round in 0..6 {
        // Each pack's range covers blocks that earlier packs have.
        ["a", "b", "c"].iter().for_each(|name| owner.write(name, round * 8192, &noise(&mut random, 8192)));
        backups.back_up(&owner);
    }
    let pack =
        backups.data_objects().into_iter().filter(|it| it.metadata().unwrap().len() > 24_000).min().unwrap();
    let mut bytes = fs::read(&pack).unwrap();
    bytes[9000] ^= 1;
    fs::write(pack, bytes).unwrap();
    let [_, last] = [(); 2].map(|()| backups.back_up(&owner).name);
    assert!(backups.restore(&last, Shares::Keep).files(&[]) == owner.files(&[]));
}

#[test]
fn all_that_a_verification_finds_rotten_is_sent_again_by_the_next_backup() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    let mut last = String::new();
    for round in 0..12 {
        owner.write(&round.to_string(), 0, &noise(&mut random, 30_000));
        last = backups.back_up(&owner).name;
    }
    for pack in backups.data_objects().into_iter().filter(|it| it.metadata().unwrap().len() > 30_000) {
        let mut bytes = fs::read(&pack).unwrap();
        bytes[9000] ^= 1;
        fs::write(pack, bytes).unwrap();
    }
    assert!(backups.verify(&last).is_err());
    backups.prune(1);
    assert!(backups.restore(&backups.back_up(&owner).name, Shares::Keep).files(&[]) == owner.files(&[]));
    backups.prune(1);
    assert!(backups.data_objects().iter().all(|object| object.extension().is_none()));
}

#[test]
fn a_change_to_one_part_in_a_hundred_sends_at_most_three_of_small_files_and_of_a_large_one() {
    for (files, blocks) in [(5000, 1), (1, 5000)] {
        let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
        let block = if files > 1 { 500 } else { 4096 };
        (0..files).for_each(|name| owner.write(&name.to_string(), 0, &noise(&mut random, blocks * block)));
        let first = backups.back_up(&owner);
        for _ in 0..50 {
            let (name, offset) = (random.usize(..files).to_string(), random.usize(..blocks) * block);
            owner.write(&name, offset, &noise(&mut random, block));
        }
        let second = backups.back_up(&owner);
        println!("{files} files: {} bytes, and then {}", first.sent_bytes, second.sent_bytes);
        assert!(second.sent_bytes * 100 <= first.sent_bytes * 3);
        assert!(backups.restore(&second.name, Shares::Keep).files(&[]) == owner.files(&[]));
    }
}

#[test]
fn a_restored_volume_builds_on_its_own_past_and_on_no_future_that_it_has_lost() {
    let (mut random, backups, original) = (Rng::with_seed(1), Backups::new(), Owner::new());
    original.write("f", 0, &noise(&mut random, 1 << 20));
    let first = backups.back_up(&original).name;
    original.write("lost", 0, &noise(&mut random, 1 << 20));
    let second = backups.back_up(&original).name;
    let lost = done(original.client.resolve("lost"));

    let mut numbers = vec![lost.attributes.inode];
    for backup in [&second, &first] {
        let restored = backups.restore(backup, Shares::Keep);
        restored.write("new", 0, &noise(&mut random, 1000));
        numbers.push(done(restored.client.resolve("new")).attributes.inode);
        let made = backups.back_up(&restored);
        assert!(made.sent_bytes < 1 << 20);
        assert!(backups.restore(&made.name, Shares::Keep).files(&[]) == restored.files(&[]));
    }
    assert!(numbers.is_sorted_by(|earlier, later| earlier + 1000 < *later), "{numbers:?}");
}

#[test]
fn a_repair_that_may_have_brought_blocks_back_ends_the_building_on_earlier_backups() {
    let (backups, disk) = (Backups::new(), SimulatedDisk::new(1 << 30));
    let owner = Owner::on(&disk);
    owner.write("f", 0, &noise(&mut Rng::with_seed(1), 1 << 20));
    backups.back_up(&owner);
    drop(owner);
    disk.remove("mark").unwrap();
    Volume::check_closed(disk.clone(), CheckOptions { repair: true, rate: None, accepts_loss: true })
        .unwrap();
    assert!(backups.back_up(&Owner::on(&disk)).sent_bytes > 1 << 20);
}

#[test]
fn a_restored_volume_gives_all_of_its_space_back() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    for name in 0..60 {
        owner.write(&name.to_string(), 0, &noise(&mut random, 1 << 20));
        owner.write(&name.to_string(), 8192, &noise(&mut random, 5000));
        owner.write(&format!("kept-{name}"), 0, b"kept");
    }
    let restored = backups.restore(&backups.back_up(&owner).name, Shares::Keep);
    let mut folders = fs::read_dir(&backups.folder).unwrap().map(|entry| entry.unwrap().path().join("main"));
    let data = folders.find(|folder| folder.exists()).unwrap();
    let early_bytes = || {
        let files = fs::read_dir(&data).unwrap().map(Result::unwrap);
        let early = files.filter(|file| file.file_name().to_string_lossy().starts_with("segment-0000"));
        early.map(|file| file.metadata().unwrap().len()).sum::<u64>()
    };
    assert!(early_bytes() > 60 << 20);
    (0..60).for_each(|name| done(restored.client.remove(&name.to_string())));
    restored.settle();
    restored.settle();
    assert!(early_bytes() < 33 << 20);
    assert_eq!(Vec::from_iter(restored.files(&[]).into_values()), [b"kept"; 60]);
}

#[test]
fn tokens_and_handles_work_after_a_restore_only_if_shares_are_kept() {
    let (backups, owner) = (Backups::new(), Owner::new());
    owner.write("f", 0, b"text");
    let (token, name) = (done(owner.client.share("", Rights::READ.into())), || "ann".parse().unwrap());
    let file = done(Client::new(owner.volume.new_agent(), token).resolve("f")).handle;
    let (password, quota) = (|| "secret".parse().unwrap(), helixfs_wire::Quota::NONE);
    let add = op::AddUser { token: owner.client.token(), name: name(), password: password(), quota };
    done(owner.client.ask(add));
    let backup = backups.back_up(&owner).name;
    done(owner.client.revoke(token.grant));
    for shares in [Shares::Keep, Shares::Suspend, Shares::End] {
        let restored = backups.restore(&backup, shares).volume;
        let holder = Client::new(restored.new_agent(), token);
        let read = RUNTIME.block_on(holder.ask(op::Read { file, offset: 0, length: 9, open: None }));
        let login = RUNTIME.block_on(holder.ask(op::Login { name: name(), password: password() }));
        let expected = match shares {
            Shares::Keep => (Ok("text".into()), Ok(())),
            Shares::Suspend => (Err(Refusal::Suspended.into()), Err(Refusal::Suspended.into())),
            Shares::End => (Err(Refusal::Revoked.into()), Err(Error::LoginFailed)),
        };
        assert_eq!((read.map(|(data, _)| data), login.map(drop)), expected);
    }
}

#[test]
fn a_restored_volume_does_not_know_the_outcome_of_what_began_before() {
    let (backups, owner) = (Backups::new(), Owner::new());
    let backup = backups.back_up(&owner).name;
    let begin = |owner: &Owner| done(owner.client.ask(op::Begin { token: owner.client.token() }));
    let (lost, restored) = (begin(&owner), backups.restore(&backup, Shares::Keep));
    let outcome = |transaction| {
        done(restored.client.ask(op::GetDecision { transaction, give_up: true })).map(|it| it.outcome)
    };
    assert_eq!([lost, begin(&restored)].map(outcome), [None, Some(Outcome::Abort)]);
}

#[test]
fn only_the_owner_reads_a_volume_as_it_is_stored() {
    let owner = Owner::new();
    let token = done(owner.client.share("", Rights::all().into()));
    let feed = op::OpenFeed { token, open: OpenId(0), since: None, kind: FeedKind::Whole };
    let refusals = RUNTIME.block_on(async {
        let (client, mirror) = (&owner.client, || "m".parse().unwrap());
        let (lease, successor) = (std::time::Duration::from_secs(9), String::new());
        [
            client.ask(feed).await.err(),
            client.ask(op::TagBackup { token }).await.err(),
            client.ask(op::ReadExtents { token, feed: None, extents: Vec::new() }).await.err(),
            client.ask(op::AddMirror { token, mirror: mirror(), lease, is_synchronous: true }).await.err(),
            client.ask(op::RemoveMirror { token, mirror: mirror() }).await.err(),
            client.ask(op::Follow { token, mirror: mirror(), report: Default::default() }).await.err(),
            client.ask(op::HandOver { token, successor: String::new() }).await.err(),
            client.ask(op::Retire { token, term: 9, is_lossless: false, successor }).await.err(),
        ]
    });
    let messages = refusals.map(|refusal| refusal.unwrap().to_string());
    assert!(messages.iter().all(|message| message.contains("owner")), "{messages:?}");
}

#[test]
fn damage_to_any_object_is_found_and_no_later_backup_builds_on_one_that_is_missing() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    owner.write("f", 0, &noise(&mut random, 100_000));
    let backup = backups.back_up(&owner).name;
    let objects = [backups.data_objects(), vec![backups.path("backups").join(&backup)]].concat();
    assert_eq!(objects.len(), 3);
    for object in objects {
        let mut bytes = fs::read(&object).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&object, &bytes).unwrap();
        assert!(backups.verify(&backup).unwrap_err().contains("fails its checksum"));
        fs::remove_file(&object).unwrap();
        assert!(backups.verify(&backup).unwrap_err().contains("is missing"));

        let later = backups.back_up(&owner).name;
        assert_eq!(backups.verify(&later), Ok(()));
        fs::remove_file(backups.path("backups").join(later)).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&object, bytes).unwrap();
        assert_eq!(backups.verify(&backup), Ok(()));
    }
}

#[test]
fn a_prune_frees_what_was_deleted_and_touches_nothing_foreign() {
    let (mut random, backups, owner) = (Rng::with_seed(1), Backups::new(), Owner::new());
    owner.write("large", 0, &noise(&mut random, 1 << 20));
    backups.back_up(&owner);
    done(owner.client.remove("large"));
    owner.settle();
    let last = backups.back_up(&owner).name;
    fs::create_dir(backups.path("data/mine")).unwrap();
    let foreign = ["data/mine/notes", "backups/notes", "notes"].map(|name| backups.path(name));
    foreign.iter().for_each(|path| fs::write(path, "mine").unwrap());
    assert_eq!(backups.prune(1).len(), 1);
    assert!(
        backups.data_objects().iter().map(|object| object.metadata().unwrap().len()).sum::<u64>() < 10_000
    );
    assert!(foreign.iter().all(|path| path.exists()));
    assert_eq!(backups.verify(&last), Ok(()));
}
