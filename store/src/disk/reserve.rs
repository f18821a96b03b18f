//! Files that only hold space and inodes, so that no other program can take what volumes need to free some.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::{StatVfs, fstatvfs, statvfs};

use super::host::{allocate, private_file};
use super::is_full;
use crate::format::{RESERVE_FILE, SERVER_FILES, SPARE_INODES_FOLDER};
use crate::limits;
use crate::space::Account;

/// The reserve is given up in steps that double, until the write that needs it succeeds.
const FIRST_STEP: u64 = 16 << 10;
const LAST_STEP: u64 = 4 << 20;
/// With fewer inodes left, the disk counts as full.
const KEPT_INODES: u64 = 32;
/// A start takes one for a new segment, and compaction two.
const SPARE_INODES_PER_VOLUME: usize = 4;

static BY_FOLDER: Mutex<BTreeMap<PathBuf, Weak<Reserve>>> = Mutex::new(BTreeMap::new());

/// The files are made when space is first measured, and so never in a folder that proves not to be a volume.
#[derive(Debug)]
pub struct Reserve {
    home: PathBuf,
    /// How many spare inodes are known to be there. Held while the reserve changes.
    spare_inodes: Mutex<usize>,
    is_short: AtomicBool,
    pub account: Arc<Account>,
}

impl Reserve {
    /// The volumes in a server's data folder share one, unless they are on other file systems.
    pub fn of(folder: &Path) -> io::Result<Arc<Self>> {
        let (folder, device) = (folder.canonicalize()?, folder.metadata()?.dev());
        let is_shared = |parent: &&Path| {
            SERVER_FILES.iter().any(|file| parent.join(file).metadata().is_ok_and(|it| it.dev() == device))
        };
        let (home, mut all) = (folder.parent().filter(is_shared).unwrap_or(&folder), BY_FOLDER.lock());
        all.retain(|_, reserve| reserve.strong_count() > 0);
        let fresh = || {
            let (spare_inodes, is_short, account) = Default::default();
            Arc::new(Self { home: home.into(), spare_inodes, is_short, account })
        };
        let reserve = all.get(home).and_then(Weak::upgrade).unwrap_or_else(fresh);
        all.insert(home.into(), Arc::downgrade(&reserve));
        Ok(reserve)
    }

    pub fn draw_on<T>(&self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut outcome = attempt();
        if outcome.as_ref().is_err_and(is_full) {
            let (_no_refill, mut step) = (self.spare_inodes.lock(), FIRST_STEP);
            while outcome.as_ref().is_err_and(is_full) && self.shrink(step)? {
                (outcome, step) = (attempt(), LAST_STEP.min(2 * step));
            }
            self.grow()?;
        }
        outcome
    }

    /// As [`Reserve::draw_on`], for making a file.
    pub fn draw_inode<T>(&self, mut create: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let outcome = create();
        if !outcome.as_ref().is_err_and(is_full) {
            return outcome;
        }
        if is_short_of_inodes(&statvfs(&self.home)?) {
            let mut known = self.spare_inodes.lock();
            let spare = fs::read_dir(self.home.join(SPARE_INODES_FOLDER)).ok().and_then(|mut all| all.next());
            let Some(spare) = spare else { return outcome };
            *known = 0;
            fs::remove_file(spare?.path())?;
        }
        self.draw_on(create)
    }

    fn shrink(&self, step: u64) -> io::Result<bool> {
        let Ok(file) = private_file().open(self.home.join(RESERVE_FILE)) else { return Ok(false) };
        let length = file.metadata()?.len();
        file.set_len(length.saturating_sub(step))?;
        self.account.note_draw();
        Ok(length > 0)
    }

    /// Takes what has just been freed, before a program that goes on filling the disk does.
    pub fn take_back(&self) -> io::Result<()> {
        if !self.is_short.load(Relaxed) {
            return Ok(());
        }
        let _no_draw = self.spare_inodes.lock();
        self.grow()
    }

    /// What counts as available may be a little more than can be allocated, so it tries ever less.
    fn grow(&self) -> io::Result<()> {
        let mut step = limits::RESERVE_BYTES;
        loop {
            let (length, _) = self.held();
            self.is_short.store(length < limits::RESERVE_BYTES, Relaxed);
            step = step.min(limits::RESERVE_BYTES.saturating_sub(length));
            step = if step > 0 { step.min(available(&statvfs(&self.home)?)) } else { 0 };
            if step == 0 {
                return Ok(());
            }
            let file = private_file().create(true).truncate(false).open(self.home.join(RESERVE_FILE));
            match file.and_then(|file| allocate(&file, length, length + step)) {
                Err(error) if is_full(&error) => step = step / 2 / FIRST_STEP * FIRST_STEP,
                allocated => allocated?,
            }
        }
    }

    /// Its length, and the space that it takes. Some file systems cannot set space aside.
    pub fn held(&self) -> (u64, u64) {
        let file = self.home.join(RESERVE_FILE).metadata();
        file.map_or((0, 0), |file| (file.len(), file.len().min(file.blocks() * 512)))
    }

    /// Takes back what it can, and returns what it holds together with what is free beside it.
    pub fn refill(&self, folder: &File) -> io::Result<u64> {
        let mut spare_inodes = self.spare_inodes.lock();
        self.grow()?;
        let wanted = SPARE_INODES_PER_VOLUME * self.account.volume_count().max(1);
        // A volume's own folder holds only files.
        while *spare_inodes < wanted && SERVER_FILES.iter().any(|file| self.home.join(file).exists()) {
            match self.keep_inode(*spare_inodes) {
                Err(error) if is_full(&error) => break,
                kept => kept.map(|()| *spare_inodes += 1)?,
            }
        }
        let space = fstatvfs(folder)?;
        Ok(if is_short_of_inodes(&space) { 0 } else { available(&space) }.saturating_add(self.held().1))
    }

    fn keep_inode(&self, number: usize) -> io::Result<()> {
        let folder = self.home.join(SPARE_INODES_FOLDER);
        DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        private_file().create(true).truncate(false).open(folder.join(number.to_string())).map(drop)
    }
}

fn available(space: &StatVfs) -> u64 {
    space.f_bavail.saturating_mul(space.f_frsize)
}

/// Some file systems have no count of them.
fn is_short_of_inodes(space: &StatVfs) -> bool {
    space.f_files > 0 && space.f_favail < KEPT_INODES
}

pub(super) fn lacks_inodes(folder: &File) -> io::Result<bool> {
    Ok(is_short_of_inodes(&fstatvfs(folder)?))
}
