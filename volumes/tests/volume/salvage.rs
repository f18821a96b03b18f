//! Each of a well-used volume's files is corrupted in each way. Reads must give right data or a clear error,
//! and a repair must end in a sound volume.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_store::format::tables::{TIMELINE, TWINS};
use helixfs_store::format::{Timeline, checksum};
use helixfs_store::index;
use helixfs_volumes::Volume;
use helixfs_wire::{CheckOptions, Error, Finding, Outcome, Quota, Role, Token, op};

use crate::corruption::{Corruption, INDEX_FILES, bytes_of, places_of, records_of};
use crate::dumps::{content, dump, dumps};
use crate::inspection::REPAIR;
use crate::model::{Dump, File};
use crate::rig::{User, noise, reached, sweep, terms};
use crate::simulation::Run;

/// The ways in which the repair of a corrupted volume can go.
const REPAIRS: [&str; 4] = ["repaired_open", "repaired_closed", "refused_to_open", "repair_cut_short"];

#[test]
fn damage_to_any_one_file_gives_right_data_or_an_error_and_is_repaired() {
    let cases = [&REPAIRS[..], &["log_lost", "mark_lost", "share_works"]].concat();
    sweep("one_file", 55..56, &cases, |seed| {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        for name in original.disk.names().unwrap() {
            let kinds = Corruption::each_kind(&original.disk, &name, &mut random);
            kinds.into_iter().for_each(|corruption| original.corrupt(&[&name], &[corruption], &mut random));
        }
    });
}

#[test]
fn the_same_damage_to_both_copies_of_the_index_is_repaired() {
    let cases = [&REPAIRS[..], &["in_restore", "records_lost", "upper_pages_lost"]].concat();
    sweep("both_indexes", 53..56, &cases, |seed| {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        for kinds in [4, 2, 2, 2, 2, 2] {
            let corruptions =
                Corruption::each_kind(&original.disk, INDEX_FILES[0], &mut random).into_iter().take(kinds);
            corruptions.for_each(|corruption| original.corrupt(&INDEX_FILES, &[corruption], &mut random));
        }
    });
}

#[test]
fn the_loss_of_the_timeline_in_the_middle_of_a_restore_is_repaired() {
    sweep("mid_restore", 0..2, &["restore_forgotten"], |seed| {
        let is_timeline = |key: &[u8]| key[0] == TIMELINE || (key[0], key[16]) == (TWINS, TIMELINE);
        let original = Original::new(seed * 3);
        let zeroings = Corruption::of_leaves(&original.disk, is_timeline);
        original.corrupt(&INDEX_FILES, &zeroings, &mut Rng::with_seed(seed));
    });
}

#[test]
fn the_loss_of_a_single_record_of_any_table_is_repaired() {
    sweep("single_records", 41..42, &["records_lost"], |seed| {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        let (file, mut records) = (bytes_of(&original.disk, INDEX_FILES[0]), records_of(&original.disk));
        random.shuffle(&mut records);
        // One record for each table and version: the live tree, each fork and the past.
        let chosen = BTreeMap::from_iter(records.iter().map(|record| (&record.0[..9], record)));
        for (key, value) in chosen.into_values() {
            let stored = [&value[..], &checksum(key).to_le_bytes()].concat();
            // Pages that are no longer used may hold it too, so each occurrence is flipped.
            let flips = Vec::from_iter(
                places_of(&stored, &file).map(|at| Corruption::Flip { at: at as u64, bit: 0 }),
            );
            assert!(!flips.is_empty());
            original.corrupt(&INDEX_FILES, &flips, &mut random);
        }
    });
}

#[test]
fn damage_to_a_volume_that_is_open_is_repaired() {
    sweep("open_volume", 81..82, &["in_restore", "findings"], |seed| {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        let names = original.in_use().disk.names().unwrap();
        for names in names.iter().map(|name| vec![&name[..]]).chain([INDEX_FILES.to_vec()]) {
            for kind in 0..4 {
                let owner = original.in_use();
                let corruption = Corruption::each_kind(&owner.disk, names[0], &mut random)[kind];
                println!("{names:?} {corruption:?}");
                let kept = is_redundant(&names).then(|| dumps(&owner).unwrap());
                names.iter().for_each(|name| corruption.apply(&owner.disk, name));
                original.verify(&owner, &owner.repair(), kept.as_ref(), &mut random);
            }
        }
    });
}

/// This is why a seed nearly always repeats. The ids of views come from a random key, and now and then move a page.
#[test]
fn a_seed_gives_records_of_the_same_lengths_whatever_the_time() {
    let [one, other] = [(); 2].map(|()| {
        let records = records_of(&Original::new(1).disk);
        let mut lengths = Vec::from_iter(records.iter().map(|(key, value)| (key[0], value.len())));
        lengths.sort();
        lengths
    });
    assert!(!one.is_empty());
    assert_eq!(one, other);
}

/// Whether what these files hold is also elsewhere.
fn is_redundant(names: &[&str]) -> bool {
    names.len() == 1 && !names[0].starts_with("segment-")
}

fn fresh_file(number: u64) -> (String, Vec<u8>) {
    (format!("shared/inner/{number}"), noise(number, 3000))
}

type Trees = BTreeMap<String, Dump>;

struct Original {
    disk: Arc<SimulatedDisk>,
    trees: Trees,
    forks: BTreeMap<String, Token>,
    versions: Vec<File>,
    reader: Token,
    revoked: Token,
}

impl Original {
    fn new(seed: u64) -> Self {
        let (owner, mut versions) = Run::new(seed).undisturbed(200);
        owner.settle();
        let owner = owner.with(&["shared/", "shared/inner/", "linked/"]);
        let (reader, revoked) = (owner.share("shared", "r"), owner.share("shared", "rwlu"));
        owner.deposit("linked", terms("r"), &owner, "shared/link").unwrap();
        owner.add_user("alice", "open sesame", Quota::NONE).unwrap();
        owner.revoke(&revoked).unwrap();
        if seed.is_multiple_of(3) {
            versions.extend(begin_restore(&owner).into_values().filter_map(|(file, _)| file));
        }
        // These are in the log alone.
        (0..8).map(fresh_file).for_each(|(path, data)| _ = owner.put(&path, &data).unwrap());
        owner.volume.sync().unwrap();
        let trees = dumps(&owner).unwrap();
        let files = trees.values().flat_map(Dump::values).filter_map(|(file, _)| file.clone());
        versions.extend(files.chain([File::default()]));
        let forks = owner.forks().unwrap().into_iter().map(|(name, fork)| (name, fork.token)).collect();
        let (disk, reader, revoked) = (owner.disk.after_kill(), reader.token, revoked.token);
        let (_, timeline) = records_of(&disk).into_iter().find(|(key, _)| key[0] == TIMELINE).unwrap();
        let is_restoring = index::decode::<Timeline>(&timeline).unwrap().rewind.is_some();
        assert_eq!(is_restoring, seed.is_multiple_of(3));
        is_restoring.then(|| reached("in_restore"));
        Self { disk, trees, forks, versions, reader, revoked }
    }

    /// Opened, with some data in the log alone.
    fn in_use(&self) -> User {
        let owner = User::owner_of(self.disk.after_kill()).unwrap();
        (0..4).map(fresh_file).for_each(|(path, data)| owner.write(owner.handle(&path), 0, &data).unwrap());
        owner.volume.sync().map(|()| owner).unwrap()
    }

    fn corrupt(&self, names: &[&str], corruptions: &[Corruption], random: &mut Rng) {
        println!("{names:?} {corruptions:?}");
        let (disk, mut findings) = (self.disk.after_kill(), Vec::new());
        for corruption in corruptions {
            names.iter().for_each(|name| corruption.apply(&disk, name));
        }
        let owner = match User::owner_of(disk.clone()) {
            Ok(owner) if random.bool() => {
                reached("repaired_open");
                self.compare_unrepaired(&owner, names == INDEX_FILES);
                findings.extend(owner.health().findings);
                findings.extend(owner.repair());
                owner
            }
            Ok(owner) => {
                reached("repaired_closed");
                findings.extend(owner.health().findings);
                repair_closed(owner.disk.after_kill(), random, &mut findings)
            }
            Err(error) => {
                reached("refused_to_open");
                let may_refuse = !is_redundant(names) || names == ["mark"];
                assert!(matches!(error, Error::Damaged(_)) && may_refuse, "{error}");
                repair_closed(disk, random, &mut findings)
            }
        };
        self.verify(&owner, &findings, is_redundant(names).then_some(&self.trees), random);
    }

    /// `kept` is what must be there unchanged.
    fn verify(&self, owner: &User, findings: &[Finding], kept: Option<&Trees>, random: &mut Rng) {
        reached("corruptions");
        for finding in findings {
            reached("findings");
            println!("  {finding}");
        }
        assert_eq!(owner.check(), [], "the repair has left it unsound");
        let owner = owner.after_power_cut(random.u64(..));
        if let Some(kept) = kept {
            assert!(dumps(&owner).unwrap() == *kept, "something is lost, though it had a copy");
        }
        self.compare_repaired(&owner, findings);
        self.require_no_wider_access(&owner);
        empty(&owner);
    }

    fn compare_unrepaired(&self, owner: &User, may_lose_records: bool) {
        for (tree, dump) in &self.trees {
            let (user, top) =
                self.forks.get(tree).map_or((owner.clone(), &tree[..]), |fork| (owner.holding(*fork), ""));
            for (path, (expected, _)) in dump {
                match user.find(&format!("{top}{path}")).and_then(|node| content(&user, &node)) {
                    Ok(seen) => assert!(seen == *expected, "{tree}{path} is wrong"),
                    Err(error) if error.is_fault() => {}
                    Err(error) => assert!(
                        may_lose_records && !owner.health().findings.is_empty(),
                        "{tree}{path}: {error}"
                    ),
                }
            }
        }
        self.require_no_wider_access(owner);
    }

    fn compare_repaired(&self, owner: &User, findings: &[Finding]) {
        let says = |words: &str| findings.iter().any(|finding| finding.problem.contains(words));
        let met = |(case, words)| says(words).then(|| reached(case)).is_some();
        let [log, pages, restore, records, _] = [
            ("log_lost", "the log cannot be read"),
            ("upper_pages_lost", "lost its upper pages"),
            ("restore_forgotten", "whether a restore was"),
            ("records_lost", "have lost records"),
            ("mark_lost", "high-water mark"),
        ]
        .map(met);
        let may_be_old = log || pages || restore;
        // One that had been settled can be back, as a removed file can.
        for transaction in owner.transactions().into_iter().filter(|_| may_be_old).map(|it| it.id) {
            owner.ask(op::ForceOutcome { token: owner.token, transaction, outcome: Outcome::Abort }).unwrap();
        }
        let seen = dumps(owner).unwrap();
        for (tree, dump) in &self.trees {
            let seen = seen.get(tree).cloned().unwrap_or_default();
            for path in dump.keys().filter(|path| !seen.contains_key(*path)) {
                let is_named = findings.iter().any(|it| it.location.path.as_deref() == Some(path.as_bytes()));
                assert!(is_named || may_be_old || records, "{tree}{path} is gone unreported");
            }
            for (path, (file, _)) in seen.iter().filter(|(path, _)| !path.starts_with("/lost+found")) {
                let data = |file: &File| (file.size, file.windows.clone());
                let is_right =
                    dump.get(path).is_some_and(|(it, _)| it.as_ref().map(data) == file.as_ref().map(data));
                let has_been =
                    || file.iter().all(|file| self.versions.iter().any(|it| data(it) == data(file)));
                assert!(is_right || (may_be_old && has_been()), "{tree}{path} is wrong");
            }
        }
    }

    fn require_no_wider_access(&self, owner: &User) {
        assert!(owner.holding(self.revoked).find("").is_err(), "a revoked token works again");
        let reader = owner.holding(self.reader);
        assert!(reader.mkdir("new").is_err(), "a reader can write");
        // A repair may have ended the share.
        for path in dump(&reader, "").inspect(|_| reached("share_works")).unwrap_or_default().keys() {
            assert!(self.trees[""].contains_key(&format!("/shared{path}")), "the share has gained {path}");
        }
    }
}

/// Leaves the live tree as a layer of changes over a snapshot, and returns what that has displaced.
fn begin_restore(owner: &User) -> Dump {
    let paths = Vec::from_iter((0..30).map(|number| format!("restored-{number}")));
    paths.iter().for_each(|path| _ = owner.put(path, b"in the snapshot").unwrap());
    owner.snapshot("restored").unwrap();
    paths.iter().for_each(|path| owner.write(owner.handle(path), 0, b"displaced").unwrap());
    let displaced = dump(owner, "").unwrap();
    owner.restore("restored").unwrap();
    paths[..10].iter().for_each(|path| owner.write(owner.handle(path), 0, b"written since").unwrap());
    paths[10..15].iter().for_each(|path| owner.remove(path).unwrap());
    owner.volume.checkpoint().map(|()| displaced).unwrap()
}

/// Perhaps after one attempt that a crash cuts short.
fn repair_closed(mut disk: Arc<SimulatedDisk>, random: &mut Rng, findings: &mut Vec<Finding>) -> User {
    let found = Volume::check_closed(disk.after_kill(), CheckOptions::default()).unwrap();
    let was_cut_short = random.bool();
    if was_cut_short {
        disk.fail_after(random.u64(..120));
        findings.extend(Volume::check_closed(disk.clone(), REPAIR).unwrap_or(found.clone()));
        disk.has_failed().then(|| reached("repair_cut_short"));
        disk = disk.after_power_cut(random.u64(..));
    }
    let repaired = Volume::check_closed(disk.clone(), REPAIR).unwrap();
    assert!(was_cut_short || repaired.len() == found.len(), "{found:#?} {repaired:#?}");
    assert!(repaired.iter().all(|finding| finding.remedy.is_some()), "{repaired:#?}");
    findings.extend(repaired);
    User::owner_of(disk).unwrap()
}

/// A count that a repair has left too high keeps some space.
fn empty(owner: &User) {
    owner.put("after", b"the repair").unwrap();
    for grant in owner.grants() {
        match grant.role {
            Role::Standing(name) => _ = owner.remove_user(name.as_str()).unwrap(),
            // The grant may have ended with an earlier one.
            _ => _ = owner.ask(op::Revoke { token: owner.token, grant: grant.id }),
        }
    }
    assert_eq!(owner.grants(), []);
    owner.snapshots().unwrap().iter().for_each(|name| owner.delete_snapshot(name).unwrap());
    dump(owner, "").unwrap().keys().rev().for_each(|path| owner.remove(path).unwrap());
    owner.settle();
    assert_eq!((owner.space().used_bytes, owner.space().used_objects, owner.check()), (0, 1, Vec::new()));
}
