//! Each of a well-used volume's files is harmed in each way. What comes of it is right data or a clear error,
//! and a repair ends in a sound volume. `HELIXFS_SEEDS=100..200` runs other seeds.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_store::forgery::Forge;
use helixfs_volumes::Volume;
use helixfs_wire::{CheckOptions, Error, Finding, Outcome, Quota, Role, Token, op};

use crate::checking::REPAIR;
use crate::harm::{Harm, INDEX_FILES, bytes_of, places_of};
use crate::model::{File, Picture};
use crate::pictures::{content, picture, pictures};
use crate::rig::{User, noise, terms};
use crate::simulation::Run;

#[test]
fn harm_to_any_one_file_gives_right_data_or_an_error_and_is_repaired() {
    for seed in crate::seeds(55..57) {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        for name in original.disk.names().unwrap() {
            let kinds = Harm::each_kind(&original.disk, &name, &mut random);
            kinds.into_iter().for_each(|harm| original.suffer(&[&name], harm, &mut random));
        }
    }
}

#[test]
fn so_does_the_same_harm_to_both_copies_of_the_index() {
    for seed in crate::seeds(53..57).chain([207, 282, 303, 317]) {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        for kinds in [4, 2, 2, 2, 2, 2] {
            let harms = Harm::each_kind(&original.disk, INDEX_FILES[0], &mut random).into_iter().take(kinds);
            harms.for_each(|harm| original.suffer(&INDEX_FILES, harm, &mut random));
        }
    }
}

#[test]
fn so_does_the_loss_of_single_records() {
    for seed in crate::seeds(41..42) {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        let records = Forge::open(&*original.disk.after_kill()).unwrap().records().unwrap();
        let file = bytes_of(&original.disk, INDEX_FILES[0]);
        for (key, value) in random.choose_multiple(records, 60) {
            let stored = [&value[..], &crc_fast::crc32_iscsi(&key).to_le_bytes()].concat();
            // Pages that are no longer used may hold it too.
            let places = Vec::from_iter(places_of(&stored, &file));
            let at = random.choice(places).unwrap() as u64;
            original.suffer(&INDEX_FILES, Harm::Flip { at, bit: 0 }, &mut random);
        }
    }
}

#[test]
fn so_does_harm_to_a_volume_that_is_open() {
    for seed in crate::seeds(81..82) {
        let (original, mut random) = (Original::new(seed), Rng::with_seed(seed));
        let names = original.in_use().disk.names().unwrap();
        for names in names.iter().map(|name| vec![&name[..]]).chain([INDEX_FILES.to_vec()]) {
            for kind in 0..4 {
                let owner = original.in_use();
                let harm = Harm::each_kind(&owner.disk, names[0], &mut random)[kind];
                println!("{names:?} {harm:?}");
                let kept = is_spare(&names).then(|| pictures(&owner).unwrap());
                names.iter().for_each(|name| harm.apply(&owner.disk, name));
                let findings = owner.repair();
                original.judge(&owner, &findings, kept.as_ref(), &mut random);
            }
        }
    }
}

/// So a sweep nearly always repeats. The ids of views come from a random key, and now and then move a page.
#[test]
fn a_seed_gives_records_of_the_same_lengths_whatever_the_time() {
    let [one, other] = [(); 2].map(|()| {
        let records = Forge::open(&*Original::new(1).disk).unwrap().records().unwrap();
        let mut lengths = Vec::from_iter(records.iter().map(|(key, value)| (key[0], value.len())));
        lengths.sort();
        lengths
    });
    assert_eq!(one, other);
}

/// Whether what these files hold is also elsewhere.
fn is_spare(names: &[&str]) -> bool {
    names.len() == 1 && !names[0].starts_with("segment-")
}

fn fresh_file(number: u64) -> (String, Vec<u8>) {
    (format!("shared/inner/{number}"), noise(number, 3000))
}

type Trees = BTreeMap<String, Picture>;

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
        println!("seed {seed}");
        let (owner, mut versions) = Run::new(seed).undisturbed(200);
        owner.settle();
        let owner = owner.with(&["shared/", "shared/inner/", "linked/"]);
        let (reader, revoked) = (owner.share("shared", "r"), owner.share("shared", "rwlu"));
        owner.deposit("linked", terms("r"), &owner, "shared/link").unwrap();
        let (name, password) = ("alice".parse().unwrap(), "open sesame".parse().unwrap());
        owner.ask(op::AddUser { token: owner.token, name, password, quota: Quota::default() }).unwrap();
        owner.revoke(&revoked).unwrap();
        if seed.is_multiple_of(3) {
            versions.extend(begin_restore(&owner).into_values().filter_map(|(file, _)| file));
        }
        // These are in the log alone.
        (0..8).map(fresh_file).for_each(|(path, data)| _ = owner.put(&path, &data).unwrap());
        owner.volume.sync().unwrap();
        let trees = pictures(&owner).unwrap();
        let files = trees.values().flat_map(Picture::values).filter_map(|(file, _)| file.clone());
        versions.extend(files.chain([File::default()]));
        let forks = owner.forks().unwrap().into_iter().map(|(name, fork)| (name, fork.token)).collect();
        Self {
            disk: owner.disk.after_kill(),
            trees,
            forks,
            versions,
            reader: reader.token,
            revoked: revoked.token,
        }
    }

    /// Opened, with some data in the log alone.
    fn in_use(&self) -> User {
        let owner = User::owner_of(self.disk.after_kill()).unwrap();
        (0..4).map(fresh_file).for_each(|(path, data)| owner.write(owner.handle(&path), 0, &data).unwrap());
        owner.volume.sync().map(|()| owner).unwrap()
    }

    fn suffer(&self, names: &[&str], harm: Harm, random: &mut Rng) {
        println!("{names:?} {harm:?}");
        let (disk, mut findings) = (self.disk.after_kill(), Vec::new());
        names.iter().for_each(|name| harm.apply(&disk, name));
        let owner = match User::owner_of(disk.clone()) {
            Ok(owner) if random.bool() => {
                self.compare_unrepaired(&owner, names == INDEX_FILES);
                findings.extend(owner.health().findings);
                findings.extend(owner.repair());
                owner
            }
            Ok(owner) => {
                findings.extend(owner.health().findings);
                repair_closed(owner.disk.after_kill(), random, &mut findings)
            }
            Err(error) => {
                assert!(
                    matches!(error, Error::Damaged(_)) && (!is_spare(names) || names == ["mark"]),
                    "{error}"
                );
                repair_closed(disk, random, &mut findings)
            }
        };
        self.judge(&owner, &findings, is_spare(names).then_some(&self.trees), random);
    }

    /// `kept` is what must be there unchanged.
    fn judge(&self, owner: &User, findings: &[Finding], kept: Option<&Trees>, random: &mut Rng) {
        findings.iter().for_each(|finding| println!("  {finding}"));
        assert_eq!(owner.check(), [], "the repair has left it unsound");
        let owner = owner.after_power_cut(random.u64(..));
        if let Some(kept) = kept {
            assert!(pictures(&owner).unwrap() == *kept, "something is lost, though it had a copy");
        }
        self.compare_repaired(&owner, findings);
        self.require_no_wider_access(&owner);
        empty(&owner);
    }

    fn compare_unrepaired(&self, owner: &User, may_lose_records: bool) {
        for (tree, picture) in &self.trees {
            let (user, top) =
                self.forks.get(tree).map_or((owner.clone(), &tree[..]), |fork| (owner.holding(*fork), ""));
            for (path, (expected, _)) in picture {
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
        let may_be_old =
            ["the log cannot be read", "lost its upper pages", "whether a restore was"].into_iter().any(says);
        // One that had been settled can be back, as a removed file can.
        for transaction in owner.transactions().into_iter().filter(|_| may_be_old).map(|it| it.id) {
            owner.ask(op::ForceOutcome { token: owner.token, transaction, outcome: Outcome::Abort }).unwrap();
        }
        let seen = pictures(owner).unwrap();
        for (tree, picture) in &self.trees {
            let seen = seen.get(tree).cloned().unwrap_or_default();
            for path in picture.keys().filter(|path| !seen.contains_key(*path)) {
                let is_named = findings.iter().any(|it| it.site.path.as_deref() == Some(path.as_bytes()));
                assert!(
                    is_named || may_be_old || says("have lost records"),
                    "{tree}{path} is gone unreported"
                );
            }
            for (path, (file, _)) in seen.iter().filter(|(path, _)| !path.starts_with("/lost+found")) {
                let data = |file: &File| (file.size, file.windows.clone());
                let is_right =
                    picture.get(path).is_some_and(|(it, _)| it.as_ref().map(data) == file.as_ref().map(data));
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
        for path in picture(&reader, "").unwrap_or_default().keys() {
            assert!(self.trees[""].contains_key(&format!("/shared{path}")), "the share has gained {path}");
        }
    }
}

/// Leaves the live tree as a layer of changes over a snapshot, and returns what that has displaced.
fn begin_restore(owner: &User) -> Picture {
    let paths = Vec::from_iter((0..30).map(|number| format!("restored-{number}")));
    paths.iter().for_each(|path| _ = owner.put(path, b"in the snapshot").unwrap());
    owner.snapshot("restored").unwrap();
    paths.iter().for_each(|path| owner.write(owner.handle(path), 0, b"displaced").unwrap());
    let displaced = picture(owner, "").unwrap();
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
        let token = owner.token;
        match grant.role {
            Role::Standing(name) => owner.ask(op::RemoveUser { token, name }).map(drop).unwrap(),
            _ => _ = owner.ask(op::Revoke { token, grant: grant.id }),
        }
    }
    owner.snapshots().unwrap().iter().for_each(|name| owner.delete_snapshot(name).unwrap());
    picture(owner, "").unwrap().keys().rev().for_each(|path| owner.remove(path).unwrap());
    owner.settle();
    assert_eq!((owner.space().used_bytes, owner.space().used_objects, owner.check()), (0, 1, Vec::new()));
}
