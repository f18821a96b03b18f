//! Finds out whether a file is opened to append, which Linux hides if it may cache writes.
//!
//! Linux 6.12 then sends an open for writing alone as one for reading and writing, without `O_APPEND`. If that is
//! refused, it sends the true flags on the same fid. If the open was truly for both, it clunks the fid, and after
//! `ESTALE` it starts once more from the path. So one refusal with `ESTALE` tells the two apart, and no program sees
//! it. A refused Tlcreate is not sent again, so the flags of a new file stay unknown.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use foldhash::HashMap;
use helixfs_wire::{Access, Handle, Name};
use parking_lot::Mutex;

use crate::limits;

/// The flags of Tlopen and Tlcreate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct OpenFlags(pub u32);

impl OpenFlags {
    const ACCESS_MODE: u32 = 0o3;
    const READ_ONLY: u32 = 0o0;
    const WRITE_ONLY: u32 = 0o1;
    pub const READ_WRITE: u32 = 0o2;
    pub const EXCLUSIVE: u32 = 0o200;
    pub const TRUNCATE: u32 = 0o1000;
    pub const APPEND: u32 = 0o2000;
    /// `O_DSYNC` and `O_SYNC`.
    pub const SYNC: u32 = 0o4010000;
    pub const DIRECTORY: u32 = 0o200000;
    /// A kernel that may cache writes leaves all of these out of Tlopen. An earlier one nearly always sets one.
    const UPPER: u32 = !0o17777;

    pub fn has(self, any: u32) -> bool {
        self.0 & any != 0
    }

    pub fn access(self) -> Access {
        match self.0 & Self::ACCESS_MODE {
            Self::READ_ONLY => Access::READ,
            Self::WRITE_ONLY => Access::WRITE,
            _ => Access::READ | Access::WRITE,
        }
    }

    fn stated(self) -> Appending {
        if self.has(Self::APPEND) { Appending::Yes } else { Appending::No }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Appending {
    Yes,
    No,
    Unknown,
}

/// What a session has learnt of its client.
#[derive(Default)]
pub struct FlagFinder {
    /// No other client would open again after `ESTALE`.
    is_linux: AtomicBool,
    sends_true_flags: AtomicBool,
    masks_flags: AtomicBool,
    /// By the last name alone, since the path may lead to another file the second time.
    reopened: Mutex<HashMap<Name, Reopening>>,
}

struct Reopening {
    /// The second attempts that have yet to come.
    due: u32,
    /// Until then the name is not refused, as another process may have been taken for the second attempt.
    until: Instant,
    /// What was refused last.
    file: Handle,
}

impl FlagFinder {
    pub fn note_linux(&self) {
        self.is_linux.store(true, Relaxed);
    }

    pub fn note_open(&self, flags: OpenFlags) {
        if flags.has(OpenFlags::UPPER) {
            self.sends_true_flags.store(true, Relaxed);
        } else if flags.0 != OpenFlags::READ_WRITE {
            self.masks_flags.store(true, Relaxed);
        }
    }

    /// Whether Linux 6.1 may be opening a file a second time, to write its mapped pages back.
    pub fn may_be_for_mapping(&self, flags: OpenFlags) -> bool {
        flags.0 == OpenFlags::READ_WRITE
            && (self.sends_true_flags.load(Relaxed) || !self.masks_flags.load(Relaxed))
    }

    /// Whether the client turns every error of a write but `ENOSPC` into `EIO`, as Linux 6.12 does.
    pub fn hides_write_errors(&self) -> bool {
        self.is_linux.load(Relaxed)
            && (self.masks_flags.load(Relaxed) || !self.sends_true_flags.load(Relaxed))
    }

    fn may_hide_append(&self, flags: OpenFlags) -> bool {
        flags.0 & (OpenFlags::ACCESS_MODE | OpenFlags::APPEND) == OpenFlags::READ_WRITE
            && self.is_linux.load(Relaxed)
            && !self.sends_true_flags.load(Relaxed)
    }

    pub fn of_create(&self, flags: OpenFlags) -> Appending {
        if flags.access() == Access::WRITE {
            self.sends_true_flags.store(true, Relaxed);
        }
        self.unasked(flags)
    }

    /// What is known without a refusal.
    pub fn unasked(&self, flags: OpenFlags) -> Appending {
        if self.may_hide_append(flags) { Appending::Unknown } else { flags.stated() }
    }

    /// There is no answer if the open is to be refused. Where the client `has_appended` to the file, an appender may
    /// overtake a second attempt and be taken for it.
    pub fn of_open(
        &self,
        flags: OpenFlags,
        (name, file): (&Name, Handle),
        has_appended: bool,
    ) -> Option<Appending> {
        if !self.may_hide_append(flags) {
            return Some(flags.stated());
        }
        let (reopened, now) = (&mut *self.reopened.lock(), Instant::now());
        if reopened.len() >= limits::REOPENED_NAMES {
            reopened.retain(|_, reopening| now < reopening.until);
        }
        let is_full = reopened.len() >= limits::REOPENED_NAMES;
        match reopened.get_mut(name).filter(|reopening| now < reopening.until) {
            // It is probably another file of that name, but a second attempt may find one.
            Some(Reopening { due: 1.., file: refused, .. }) if *refused != file => Some(Appending::Unknown),
            Some(Reopening { due: due @ 1.., until, .. }) => {
                *due -= 1;
                *until = if *due == 0 { now + limits::REOPEN_MARGIN } else { *until };
                Some(if has_appended { Appending::Unknown } else { Appending::No })
            }
            Some(Reopening { file: refused, .. }) => (*refused == file).then_some(Appending::Unknown),
            None => is_full.then_some(Appending::Unknown),
        }
    }

    /// A fid whose open was refused has been clunked, so its second attempt is about to come.
    pub fn expect_reopening(&self, name: &Name, file: Handle) {
        let (reopened, now) = (&mut *self.reopened.lock(), Instant::now());
        let due = reopened.get(name).filter(|earlier| now < earlier.until).map_or(0, |earlier| earlier.due);
        reopened.insert(
            name.clone(),
            Reopening { due: due.saturating_add(1), until: now + limits::REOPEN_TIMEOUT, file },
        );
    }
}
