//! Backups of real volumes, into a folder.
#![allow(clippy::unwrap_used, reason = "a test fails by panicking")]

use std::collections::BTreeMap;
use std::fs;
use std::num::NonZeroUsize;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use fastrand::Rng;
use helixfs_backup::{Key, Location, Made, Repository, Restoring};
use helixfs_protocol::client::{Client, FileSet};
use helixfs_store::Tuning;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_volumes::Volume;
use helixfs_wire::op::{self, Durability, IfExists, NewObject};
use helixfs_wire::{CheckOptions, Error, FeedKind, Name, OpenId, Outcome, Refusal, Rights, Settings};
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

    /// Its segments are small, so that the cleaner soon has work.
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
        entries.map(|it| (it.name.to_string(), done(self.client.read(&[top, &[it.name]].concat())))).collect()
    }

    fn settle(&self) {
        self.volume.checkpoint().unwrap();
        while self.volume.reclaim() {}
    }
}

struct Shelf {
    folder: TempDir,
    repository: Repository,
}

impl Shelf {
    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let location = Location::Folder(folder.path().join("shelf"));
        Self { repository: Repository::create(location, Some(Key([7; 32]))).unwrap(), folder }
    }

    fn back_up(&self, owner: &Owner) -> Made {
        let volumes = [("main".parse().unwrap(), owner.client.clone())];
        helixfs_backup::back_up(&self.repository, &volumes, false, &ProgressBar::hidden()).unwrap()
    }

    /// It passes a check.
    fn restore(&self, backup: &str, ends_shares: bool) -> Owner {
        let data = tempfile::tempdir_in(&self.folder).unwrap().keep();
        let what = Restoring { backup: Some(backup), volumes: &[], ends_shares };
        helixfs_backup::restore(&self.repository, &what, &data, &ProgressBar::hidden()).unwrap();
        let volume = Volume::open(&data.join("main")).unwrap();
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
        self.folder.path().join("shelf").join(name)
    }

    fn data_objects(&self) -> Vec<PathBuf> {
        let within = |folder| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
        within(self.path("data")).flat_map(within).collect()
    }
}

#[test]
fn every_backup_that_is_kept_restores_whatever_was_overwritten_cleaned_restarted_or_pruned_since() {
    for seed in 0..2 {
        let (mut random, shelf, disk) = (Rng::with_seed(seed), Shelf::new(), SimulatedDisk::new(1 << 30));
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
                        done(async { owner.client.remove(&name).await.map(|()| drop(files.remove(&name))) })
                    }
                    (1, Some(content)) if name != other => {
                        owner.write(&other, 0, b"");
                        let [from, to] = [&name, &other].map(|name| done(owner.client.resolve(name)).handle);
                        done(owner.client.ask(op::CopyContent {
                            from,
                            to,
                            empties: false,
                            durability: Durability::Soon,
                        }));
                        files.insert(other, content);
                    }
                    _ => {
                        let (offset, length) = (random.usize(..400_000), random.usize(1..300_000));
                        let (data, content) =
                            (noise(&mut random, length), files.entry(name.clone()).or_default());
                        content.resize(content.len().max(offset + length), 0);
                        content[offset..][..length].copy_from_slice(&data);
                        owner.write(&name, offset, &data);
                    }
                }
            }
            match random.u8(..6) {
                0 => {
                    drop(owner);
                    owner = Owner::on(&disk);
                }
                1 if snapshot.take().is_some() => {
                    done(owner.client.ask(op::DeleteSnapshot {
                        token: owner.client.token(),
                        name: "past".parse().unwrap(),
                    }));
                }
                1 => {
                    let mut set = FileSet::new();
                    set.snapshot(&owner.client, "past".parse().unwrap()).unwrap();
                    done(set.commit());
                    snapshot = Some(files.clone());
                }
                _ => owner.settle(),
            }
            kept.insert(shelf.back_up(&owner).name, (files.clone(), snapshot.clone()));
            shelf.prune(3).iter().for_each(|name| drop(kept.remove(name).unwrap()));
            assert_eq!(shelf.repository.names().unwrap(), Vec::from_iter(kept.keys().cloned()));
            for (name, (files, snapshot)) in kept.iter().filter(|_| round % 8 == 7) {
                let restored = shelf.restore(name, false);
                assert!(restored.files(&[]) == *files, "seed {seed}, round {round}");
                assert!(
                    snapshot.as_ref().is_none_or(|then| restored.files(&past) == *then),
                    "seed {seed}, round {round}"
                );
            }
        }
    }
}

#[test]
fn a_change_to_one_part_in_a_hundred_sends_at_most_three_of_small_files_and_of_a_large_one() {
    for (files, blocks) in [(5000, 1), (1, 5000)] {
        let (mut random, shelf, owner) = (Rng::with_seed(1), Shelf::new(), Owner::new());
        let block = if files > 1 { 500 } else { 4096 };
        (0..files).for_each(|name| owner.write(&name.to_string(), 0, &noise(&mut random, blocks * block)));
        let first = shelf.back_up(&owner);
        for _ in 0..50 {
            let (name, offset) = (random.usize(..files).to_string(), random.usize(..blocks) * block);
            owner.write(&name, offset, &noise(&mut random, block));
        }
        let second = shelf.back_up(&owner);
        println!("{files} files: {} bytes, and then {}", first.sent_bytes, second.sent_bytes);
        assert!(second.sent_bytes * 100 <= first.sent_bytes * 3);
        assert!(shelf.restore(&second.name, false).files(&[]) == owner.files(&[]));
    }
}

#[test]
fn a_restored_volume_builds_on_its_own_past_and_on_no_future_that_it_has_lost() {
    let (mut random, shelf, original) = (Rng::with_seed(1), Shelf::new(), Owner::new());
    original.write("f", 0, &noise(&mut random, 1 << 20));
    let first = shelf.back_up(&original).name;
    original.write("lost", 0, &noise(&mut random, 1 << 20));
    let second = shelf.back_up(&original).name;
    let lost = done(original.client.resolve("lost"));

    let mut numbers = vec![lost.attributes.inode];
    for (backup, is_built_on) in [(&second, true), (&first, false)] {
        let restored = shelf.restore(backup, false);
        restored.write("new", 0, &noise(&mut random, 1000));
        numbers.push(done(restored.client.resolve("new")).attributes.inode);
        let made = shelf.back_up(&restored);
        assert_eq!(made.sent_bytes < 1 << 20, is_built_on);
        assert!(shelf.restore(&made.name, false).files(&[]) == restored.files(&[]));
    }
    assert!(numbers.is_sorted_by(|earlier, later| earlier + 1000 < *later), "{numbers:?}");
}

#[test]
fn a_repair_that_may_have_brought_blocks_back_ends_the_building_on_earlier_backups() {
    let (shelf, disk) = (Shelf::new(), SimulatedDisk::new(1 << 30));
    let owner = Owner::on(&disk);
    owner.write("f", 0, &noise(&mut Rng::with_seed(1), 1 << 20));
    shelf.back_up(&owner);
    drop(owner);
    disk.remove("mark").unwrap();
    Volume::check_closed(disk.clone(), CheckOptions { repair: true, rate: None }).unwrap();
    assert!(shelf.back_up(&Owner::on(&disk)).sent_bytes > 1 << 20);
}

#[test]
fn a_restored_volume_gives_all_of_its_space_back() {
    let (mut random, shelf, owner) = (Rng::with_seed(1), Shelf::new(), Owner::new());
    for name in 0..60 {
        owner.write(&name.to_string(), 0, &noise(&mut random, 1 << 20));
        owner.write(&name.to_string(), 8192, &noise(&mut random, 5000));
        owner.write(&format!("kept-{name}"), 0, b"kept");
    }
    let restored = shelf.restore(&shelf.back_up(&owner).name, false);
    (0..60).for_each(|name| done(restored.client.remove(&name.to_string())));
    restored.settle();
    restored.settle();
    let data = fs::read_dir(&shelf.folder)
        .unwrap()
        .map(|entry| entry.unwrap().path().join("main"))
        .find(|it| it.exists());
    let files = fs::read_dir(data.unwrap()).unwrap().map(Result::unwrap);
    let early = files.filter(|file| file.file_name().to_string_lossy().starts_with("segment-0000"));
    assert!(early.map(|file| file.metadata().unwrap().len()).sum::<u64>() < 33 << 20);
    assert!(restored.files(&[]).values().all(|content| content == b"kept"));
}

#[test]
fn tokens_and_handles_work_after_a_restore_unless_every_share_is_ended() {
    let (shelf, owner) = (Shelf::new(), Owner::new());
    owner.write("f", 0, b"text");
    let (token, name) = (done(owner.client.share("", Rights::READ.into())), || "ann".parse().unwrap());
    let file = done(Client::new(owner.volume.new_agent(), token).resolve("f")).handle;
    let (password, quota) = (|| "secret".parse().unwrap(), helixfs_wire::Quota::NONE);
    done(owner.client.ask(op::AddUser {
        token: owner.client.token(),
        name: name(),
        password: password(),
        quota,
    }));
    let backup = shelf.back_up(&owner).name;
    done(owner.client.revoke(token.grant));
    for ends_shares in [false, true] {
        let restored = shelf.restore(&backup, ends_shares).volume;
        let holder = Client::new(restored.new_agent(), token);
        let read = RUNTIME.block_on(holder.ask(op::Read { file, offset: 0, length: 9, open: None }));
        let login = RUNTIME.block_on(holder.ask(op::Login { name: name(), password: password() }));
        let expected = if ends_shares {
            (Err(Refusal::Revoked.into()), Err(Error::LoginFailed))
        } else {
            (Ok("text".into()), Ok(()))
        };
        assert_eq!((read.map(|(data, _)| data), login.map(drop)), expected);
    }
}

#[test]
fn a_restored_volume_does_not_know_the_outcome_of_what_began_before() {
    let (shelf, owner) = (Shelf::new(), Owner::new());
    let backup = shelf.back_up(&owner).name;
    let begin = |owner: &Owner| done(owner.client.ask(op::Begin { token: owner.client.token() }));
    let (lost, restored) = (begin(&owner), shelf.restore(&backup, false));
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
        [
            client.ask(feed).await.err(),
            client.ask(op::ReadExtents { token, feed: None, extents: Vec::new() }).await.err(),
            client
                .ask(op::AddMirror { token, mirror: mirror(), lease: std::time::Duration::from_secs(9) })
                .await
                .err(),
            client.ask(op::RemoveMirror { token, mirror: mirror() }).await.err(),
            client.ask(op::Follow { token, mirror: mirror(), report: Default::default() }).await.err(),
            client.ask(op::HandOver { token, successor: String::new() }).await.err(),
            client
                .ask(op::Retire { token, term: 9, is_lossless: false, successor: String::new() })
                .await
                .err(),
        ]
    });
    assert!(
        refusals.iter().all(|it| it.as_ref().is_some_and(|it| it.to_string().contains("owner"))),
        "{refusals:?}"
    );
}

#[test]
fn harm_to_any_object_is_found_and_no_later_backup_builds_on_one_that_is_missing() {
    let (mut random, shelf, owner) = (Rng::with_seed(1), Shelf::new(), Owner::new());
    owner.write("f", 0, &noise(&mut random, 100_000));
    let backup = shelf.back_up(&owner).name;
    let objects = [shelf.data_objects(), vec![shelf.path("backups").join(&backup)]].concat();
    assert_eq!(objects.len(), 3);
    for object in objects {
        let mut bytes = fs::read(&object).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&object, &bytes).unwrap();
        assert!(shelf.verify(&backup).unwrap_err().contains("fails its checksum"));
        fs::remove_file(&object).unwrap();
        assert!(shelf.verify(&backup).unwrap_err().contains("is missing"));

        let later = shelf.back_up(&owner).name;
        assert_eq!(shelf.verify(&later), Ok(()));
        fs::remove_file(shelf.path("backups").join(later)).unwrap();
        *bytes.last_mut().unwrap() ^= 1;
        fs::write(&object, bytes).unwrap();
        assert_eq!(shelf.verify(&backup), Ok(()));
    }
}

#[test]
fn a_prune_frees_what_was_deleted_and_touches_nothing_foreign() {
    let (mut random, shelf, owner) = (Rng::with_seed(1), Shelf::new(), Owner::new());
    owner.write("large", 0, &noise(&mut random, 1 << 20));
    shelf.back_up(&owner);
    done(owner.client.remove("large"));
    owner.settle();
    let last = shelf.back_up(&owner).name;
    fs::create_dir(shelf.path("data/mine")).unwrap();
    let foreign = ["data/mine/notes", "backups/notes", "notes"].map(|name| shelf.path(name));
    foreign.iter().for_each(|path| fs::write(path, "mine").unwrap());
    assert_eq!(shelf.prune(1).len(), 1);
    assert!(shelf.data_objects().iter().map(|object| object.metadata().unwrap().len()).sum::<u64>() < 10_000);
    assert!(foreign.iter().all(|path| path.exists()));
    assert_eq!(shelf.verify(&last), Ok(()));
}
