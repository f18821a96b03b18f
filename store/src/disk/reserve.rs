//! A file that only holds space, so that no other program can take what volumes need to free some.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use rustix::fs::fstatvfs;

use super::host::{allocate, private_file};
use super::is_full;
use crate::format::{RESERVE_FILE, SERVER_FILES};
use crate::limits;
use crate::space::Account;

/// The reserve is given up in steps that double, as whatever filled the disk takes what is left of the last one.
const FIRST_STEP: u64 = 16 << 10;
const STEP: u64 = 4 << 20;
/// With fewer inodes left, the disk counts as full. A start and compaction each need some.
const KEPT_INODES: u64 = 32;

static BY_FOLDER: Mutex<BTreeMap<PathBuf, Weak<Reserve>>> = Mutex::new(BTreeMap::new());

/// The file is made when space is first measured, and so never in a folder that proves not to be a volume.
#[derive(Debug)]
pub struct Reserve {
    path: PathBuf,
    turn: Mutex<()>,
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
            Arc::new(Self { path: home.join(RESERVE_FILE), turn: Mutex::default(), account: Arc::default() })
        };
        let reserve = all.get(home).and_then(Weak::upgrade).unwrap_or_else(fresh);
        all.insert(home.into(), Arc::downgrade(&reserve));
        Ok(reserve)
    }

    pub fn draw_on<T>(&self, mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
        let mut step = FIRST_STEP;
        loop {
            match attempt() {
                Err(error) if is_full(&error) && self.shrink(step)? => step = STEP.min(2 * step),
                result => return result,
            }
        }
    }

    fn shrink(&self, step: u64) -> io::Result<bool> {
        let _no_refill = self.turn.lock();
        let Ok(file) = private_file().open(&self.path) else { return Ok(false) };
        let length = file.metadata()?.len();
        file.set_len(length.saturating_sub(step))?;
        self.account.note_draw();
        Ok(length > 0)
    }

    /// Its length, and the space that it takes. Some file systems cannot set space aside.
    pub fn held(&self) -> (u64, u64) {
        self.path.metadata().map_or((0, 0), |file| (file.len(), file.len().min(file.blocks() * 512)))
    }

    /// Takes back what it can, and returns what it holds together with what is free beside it.
    pub fn refill(&self, folder: &File) -> io::Result<u64> {
        let available = || fstatvfs(folder).map(|space| space.f_bavail.saturating_mul(space.f_frsize));
        let _no_draw = self.turn.lock();
        let (length, _) = self.held();
        let wanted = limits::RESERVE_BYTES.min(length.saturating_add(available()? / STEP * STEP));
        if wanted > length {
            let file = private_file().create(true).truncate(false).open(&self.path);
            match file.and_then(|file| allocate(&file, length, wanted)) {
                Err(error) if !is_full(&error) => return Err(error),
                _ => {}
            }
        }
        Ok(if lacks_inodes(folder)? { 0 } else { available()? }.saturating_add(self.held().1))
    }
}

/// Some file systems have no count of them.
pub fn lacks_inodes(folder: &File) -> io::Result<bool> {
    Ok(fstatvfs(folder).map(|space| space.f_files > 0 && space.f_favail < KEPT_INODES)?)
}
