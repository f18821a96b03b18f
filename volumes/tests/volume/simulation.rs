//! Random operations against the volume, its snapshots and its forks, and against the model, with kills,
//! power cuts and disk failures between them. One seed always runs the same way.

use std::collections::{BTreeMap, HashSet};

use fastrand::Rng;
use helixfs_store::disk::{Disk, SimulatedDisk};
use helixfs_wire::op::{
    self, Detail, Durability, IfExists, Locator, NewObject, Root, Step, TreeEntry, WalkOptions,
};
use helixfs_wire::{Error, Node, OpenId, Outcome, Result, Span, Token, TreePath};

use crate::dumps::{XATTR, dump, dumps};
use crate::merging::merged;
use crate::model::{Dump, File, Model, WINDOW, WINDOWS};
use crate::rig::{Coordinator, SEGMENT, User, noise, reached};

#[derive(Clone, Default)]
struct World {
    live: Model,
    snapshots: BTreeMap<String, Model>,
    forks: BTreeMap<String, Fork>,
}

#[derive(Clone)]
struct Fork {
    /// Absent if the answer that held it was lost.
    token: Option<Token>,
    base: Model,
    tree: Model,
}

impl World {
    /// Of the live tree, of `@SNAPSHOT`, and of each fork.
    fn dumps(&self) -> BTreeMap<String, Dump> {
        let snapshots = self.snapshots.iter().map(|(name, model)| (format!("@{name}"), model));
        let forks = self.forks.iter().map(|(name, fork)| (name.clone(), &fork.tree));
        let trees = snapshots.chain(forks).chain([(String::new(), &self.live)]);
        trees.map(|(name, model)| (name, model.dump())).collect()
    }
}

pub struct Run {
    random: Rng,
    user: User,
    /// Of the tree that an operation is in.
    model: Model,
    world: World,
    /// What a crash may go back to: the last state known to be stable, and each one since.
    survivable: Vec<World>,
    inodes_given: HashSet<u64>,
    coordinator: Coordinator,
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let (random, user, world) = (Rng::with_seed(seed), User::owner(), World::default());
        let (coordinator, model, inodes_given) =
            (Coordinator::before(&user), Model::default(), HashSet::new());
        Self { random, user, survivable: vec![world.clone()], model, world, inodes_given, coordinator }
    }

    pub fn with_crashes(mut self, steps: usize) {
        for _ in 0..steps {
            match self.random.u8(..100) {
                0..2 => self.crash(),
                2..4 if !self.user.disk.has_failed() => self.plan_failure(&self.user.disk.clone(), 30),
                _ => {}
            }
            if let Err(error) = self.step() {
                assert!(self.user.disk.has_failed() && matches!(error, Error::Disk(_)), "{error}");
                reached("disk_failure");
                self.crash();
            }
        }
        self.crash();
        self.everything_can_be_given_back();
    }

    /// Returns the volume's owner, and each version that a file has had.
    pub fn undisturbed(mut self, steps: usize) -> (User, Vec<File>) {
        let mut versions = Vec::new();
        for _ in 0..steps {
            self.step().unwrap();
            versions.extend(self.model.files.values().cloned());
        }
        (self.user, versions)
    }

    fn step(&mut self) -> Result<()> {
        if self.random.u8(..100) < 6 {
            self.user.volume.reclaim();
        }
        match self.random.u8(..100) {
            0..5 => self.user.volume.checkpoint(),
            5..7 => {
                dumps(&self.user).map(|seen| assert!(seen == self.world.dumps(), "differs while running"))
            }
            7..17 => self.change_trees(),
            _ => self.operate(),
        }
    }

    /// Runs one request on both. An error is a failure of the disk.
    fn operate(&mut self) -> Result<()> {
        let stable = self.random.u8(..8) == 0;
        self.user.durability = if stable { Durability::Stable } else { Durability::Soon };
        let trees = Vec::from_iter(self.world.forks.keys().cloned().map(Some).chain([None]));
        let fork =
            self.random.choice(trees).unwrap().and_then(|name| Some((self.world.forks[&name].token?, name)));
        let owner = self.user.token;
        self.model = fork.as_ref().map_or(&self.world.live, |(_, name)| &self.world.forks[name].tree).clone();
        self.user.token = fork.as_ref().map_or(owner, |(token, _)| *token);
        let file = self.random.choice(self.model.paths(false));
        let (actual, expected) = match file.filter(|_| self.random.u8(..10) < 5) {
            Some(file) => {
                let changed = self.change_file(&file);
                self.note_change(&file);
                (changed, Ok(()))
            }
            None => self.change_names(),
        };
        self.user.token = owner;
        let World { live, forks, .. } = &mut self.world;
        *fork.map_or(live, |(_, name)| &mut forks.get_mut(&name).unwrap().tree) = self.model.clone();
        self.compare(actual, expected, stable)
    }

    fn compare(&mut self, actual: Result<()>, expected: Result<()>, stable: bool) -> Result<()> {
        self.survivable.push(self.world.clone());
        if let Err(failure @ Error::Disk(_)) = actual {
            return Err(failure);
        }
        assert_eq!(actual, expected);
        if stable && actual.is_ok() {
            self.survivable = vec![self.world.clone()];
        }
        Ok(())
    }

    /// Makes, ends, restores or merges a snapshot or a fork.
    fn change_trees(&mut self) -> Result<()> {
        let (name, earlier) = (self.random.char('x'..='z').to_string(), self.world.clone());
        let (World { live, snapshots, forks }, user) = (&mut self.world, &self.user);
        let actual = match (self.random.u8(..10), snapshots.get(&name), forks.get(&name).cloned()) {
            (0..4, None, _) => {
                snapshots.insert(name.clone(), live.clone());
                user.snapshot(&name)
            }
            (0..2, Some(_), _) => {
                snapshots.remove(&name);
                user.delete_snapshot(&name)
            }
            (2..4, Some(snapshot), _) => {
                live.clone_from(snapshot);
                user.restore(&name).inspect(|()| reached("restore"))
            }
            (_, _, None) => {
                let made = user.fork("", &name).map(|fork| fork.token);
                forks.insert(name, Fork { token: made.clone().ok(), base: live.clone(), tree: live.clone() });
                made.map(drop)
            }
            (4, _, Some(_)) | (_, _, Some(Fork { token: None, .. })) => {
                forks.remove(&name);
                user.forks()?.get(&name).map_or(Ok(()), |fork| user.revoke(fork).map(drop))
            }
            (_, _, Some(fork)) => return self.merge(&name, &fork),
        };
        if actual == Err(Error::Restoring) {
            self.world = earlier;
            return Ok(());
        }
        self.compare(actual, Ok(()), true)
    }

    /// At once, or as a part of a commit across volumes that is cut by a restart.
    fn merge(&mut self, name: &str, fork: &Fork) -> Result<()> {
        let steps = vec![Step::Merge { token: self.user.token, fork: fork.token.unwrap().grant }];
        let (result, outcome) = (merged(&fork.base, &fork.tree, &self.world.live), self.random.u8(..4));
        if let Some(result) = result.clone().filter(|_| outcome > 0) {
            self.world.live = result;
            self.world.forks.remove(name);
        }
        let actual = match outcome {
            3 => self.user.commit_set(steps),
            _ => self.coordinator.prepare(&self.user, steps).and_then(|id| {
                if self.random.bool() && !self.user.disk.has_failed() {
                    reached("in_doubt");
                    self.user = self.user.after_power_cut(self.random.u64(..));
                }
                let outcome = if outcome > 0 { Outcome::Commit } else { Outcome::Abort };
                self.coordinator.settle(&self.user, id, outcome)
            }),
        };
        let conflict = Error::invalid("a conflict");
        let actual =
            actual.map_err(|error| if let Error::Conflict(_) = error { conflict.clone() } else { error });
        reached(if result.is_some() { "merge" } else { "conflict" });
        self.compare(actual, result.map(drop).ok_or(conflict), outcome > 0)
    }

    fn note_change(&mut self, path: &str) {
        let walk = |node: Node| {
            let (open, top) = (OpenId(u64::MAX), Locator { root: Root::Handle(node.handle), path: vec![] });
            let options = WalkOptions { parts: vec![(TreePath::default(), 0)], ..Default::default() };
            let page = self.user.ask(op::OpenTree { open, top, options });
            self.user.ask(op::Close { open }).and(page)
        };
        if let Ok(page) = self.user.find(path).and_then(walk)
            && let [TreeEntry { attributes, detail: Detail::File { blocks, .. }, .. }] = page.entries[..]
        {
            self.model.file(path).modified = attributes.modified;
            self.model.blocks.insert(self.model.paths[path], blocks);
        }
    }

    fn random_path(&mut self) -> String {
        let folders = self.model.paths(true).into_iter().filter(|path| path.len() < 6).chain([String::new()]);
        let folder = self.random.choice(Vec::from_iter(folders)).unwrap();
        format!("{folder}/{}", self.random.char('a'..='d'))
    }

    fn change_names(&mut self) -> (Result<()>, Result<()>) {
        let (path, other) = (self.random_path(), self.random_path());
        match (self.random.u8(..10), self.random.choice(self.model.paths(false))) {
            (0..2, _) => (self.user.remove(&path), self.model.remove(&path)),
            (2..5, _) => (self.user.rename(&path, &other), self.model.rename(&path, &other)),
            (5, Some(file)) => (
                self.user.find(&file).and_then(|file| self.user.link(file.handle, &path)),
                self.model.link(&file, &path),
            ),
            (choice, _) => {
                let what = if choice == 6 { NewObject::Directory } else { NewObject::File(IfExists::Fail) };
                let made = self.user.create(&path, what, 0o777);
                let made = made
                    .map(|node| assert!(self.inodes_given.insert(node.attributes.inode), "an id came twice"));
                let expected = self.model.create(&path, choice == 6);
                if expected.is_ok() && choice != 6 {
                    self.note_change(&path);
                }
                (made, expected)
            }
        }
    }

    fn change_file(&mut self, path: &str) -> Result<()> {
        let (random, user) = (&mut self.random, &self.user);
        let file = user.find(path)?.handle;
        let window = [0, 0, 0, 0, 1, 2][random.usize(..6)];
        let alignment = if random.bool() { 4096 } else { 1 };
        let offset = random.usize(..WINDOW) / alignment * alignment;
        match random.u8(..10) {
            5 if random.bool() => {
                let (first, longest) =
                    (WINDOWS[window] + offset as u64, [100, 300_000, 1 << 37][random.usize(..3)]);
                let span = Span { first, last: first + random.u64(..longest) };
                self.model.file(path).punch(span);
                user.ask(op::Deallocate { file, span, open: None, durability: user.durability }).map(drop)
            }
            0..6 => {
                let longest = [100, 10_000, WINDOW][random.usize(..3)];
                let length = random.usize(1..=longest).next_multiple_of(alignment).min(WINDOW - offset);
                let data = noise(random.u64(..), length);
                self.model.file(path).write(window, offset, &data);
                user.write(file, WINDOWS[window] + offset as u64, &data)
            }
            6 => {
                let size = if random.u8(..5) == 0 { 0 } else { WINDOWS[window] + offset as u64 };
                self.model.file(path).resize(size);
                user.set(file, crate::rig::size(size)).map(drop)
            }
            7 => {
                let value = random.bool().then(|| noise(random.u64(..), 20));
                self.model.file(path).xattr.clone_from(&value);
                user.set_xattr(file, XATTR, value.as_deref())
            }
            _ => {
                let source = random.choice(self.model.paths(false)).unwrap();
                let xattr = self.model.file(path).xattr.clone();
                *self.model.file(path) = File { xattr, ..self.model.file(&source).clone() };
                user.copy(user.find(&source)?.handle, file)
            }
        }
    }

    /// Has the disk fail within so many changes, for good or just once.
    fn plan_failure(&mut self, disk: &SimulatedDisk, changes: u64) {
        let fail =
            if self.random.bool() { SimulatedDisk::fail_after } else { SimulatedDisk::fail_once_after };
        fail(disk, self.random.u64(..changes));
    }

    /// Stops the volume, perhaps stops its recovery too, and checks what is there afterwards.
    fn crash(&mut self) {
        let mut disk = self.user.disk.clone();
        self.user = loop {
            reached("crashes");
            disk = if self.random.u8(..3) == 0 {
                reached("kill");
                disk.after_kill()
            } else {
                reached("power_cut");
                disk.after_power_cut(self.random.u64(..))
            };
            if self.random.u8(..3) == 0 {
                self.plan_failure(&disk, 40);
            }
            match User::owner_of(disk.clone()) {
                Ok(user) if !disk.has_failed() => break user,
                Ok(_) => {}
                Err(error) => assert!(disk.has_failed(), "cannot recover: {error}"),
            }
            reached("in_recovery");
        };
        disk.fail_after(u64::MAX);
        assert_eq!(self.user.check(), [], "a crash has left the volume unsound");
        for unfinished in self.user.transactions() {
            reached("in_doubt");
            self.coordinator.settle(&self.user, unfinished.id, Outcome::Abort).unwrap();
        }
        let seen = dumps(&self.user).unwrap();
        if seen != self.world.dumps() {
            reached("unstable_lost");
        }
        if disk.open("segment-00000001").is_err() {
            reached("segment_freed");
        }
        let survivor = self.survivable.iter().rev().find(|world| world.dumps() == seen);
        self.world =
            survivor.expect("the volume is in no state that it was in since it was last stable").clone();
        self.survivable = vec![self.world.clone()];
    }

    /// Any reference count that is too high, or orphan that is forgotten, leaves something behind.
    fn everything_can_be_given_back(&self) {
        self.user.settle();
        assert!(dumps(&self.user).unwrap() == self.world.dumps(), "differs after reclaiming");
        self.user.forks().unwrap().values().for_each(|fork| _ = self.user.revoke(fork).unwrap());
        self.world.snapshots.keys().for_each(|name| self.user.delete_snapshot(name).unwrap());
        self.user.settle();
        let live = &self.world.live;
        assert_eq!(self.user.usage().objects, HashSet::<&u64>::from_iter(live.paths.values()).len() as u64);
        assert!(dump(&self.user, "").unwrap() == live.dump(), "differs after the past has gone");
        live.dump().keys().rev().for_each(|path| self.user.remove(path).unwrap());
        self.user.settle();
        let space = self.user.space();
        assert_eq!((space.used_bytes, space.used_objects), (0, 1));
        assert!(self.user.log_bytes() <= u64::from(SEGMENT));
    }
}
