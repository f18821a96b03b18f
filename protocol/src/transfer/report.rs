//! What a transfer tells its caller: progress, warnings, and failures that name their path.

use std::{fmt, io};

use helixfs_wire::op::TreeEntry;
use helixfs_wire::{DifferenceKind, Error, Kind, TreePath};
use parking_lot::Mutex;

pub type Report<'a> = &'a (dyn Fn(Event) + Sync);
pub type Result<T, E = Failure> = std::result::Result<T, E>;

pub enum Event {
    /// This many more bytes have been copied.
    Copied(u64),
    /// This many more files and folders have been removed.
    Removed(u64),
    /// The target has been changed, or would be in a dry run. New times alone do not count.
    Changed(Changed),
    /// The transfer goes on, but the user should know this.
    Warning(String),
    /// The servers cannot copy directly, for this reason, so the data passes through this process.
    Indirect(String),
}

pub struct Changed {
    pub path: TreePath,
    pub kind: DifferenceKind,
    pub old: Option<Box<TreeEntry>>,
    pub new: Option<Box<TreeEntry>>,
}

pub fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharacterDevice => "character-device",
        Kind::BlockDevice => "block-device",
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Volume(#[from] Error),
    #[error("{}", explain(.0))]
    Local(io::Error),
    #[error("{0}")]
    Other(String),
}

impl From<io::Error> for Cause {
    fn from(error: io::Error) -> Self {
        Self::Local(error)
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

fn explain(error: &io::Error) -> String {
    let advice =
        if is_full(error) { "the local disk is full; make room and run the command again: " } else { "" };
    format!("{advice}{error}")
}

#[derive(Debug, thiserror::Error)]
#[error("{context}{cause}")]
pub struct Failure {
    /// The paths at which it happened, outermost first, each followed by a colon.
    context: String,
    pub cause: Cause,
}

impl Failure {
    /// Whether it is the volume's error, and of some kind.
    pub fn is(&self, is_meant: impl Fn(&Error) -> bool) -> bool {
        matches!(&self.cause, Cause::Volume(error) if is_meant(error))
    }

    pub fn is_for_lack_of_room(&self) -> bool {
        self.is(|error| matches!(error, Error::NoSpace | Error::QuotaExceeded))
            || matches!(&self.cause, Cause::Local(error) if is_full(error))
    }
}

impl<E: Into<Cause>> From<E> for Failure {
    fn from(cause: E) -> Self {
        Self { context: String::new(), cause: cause.into() }
    }
}

/// Reports the failures of single entries, where a transfer goes on after them.
pub(super) struct Failures<'a> {
    pub report: Report<'a>,
    goes_on: bool,
    /// It becomes a warning if another follows, and the outcome if none does.
    last: Mutex<Option<Failure>>,
}

impl<'a> Failures<'a> {
    pub fn new(report: Report<'a>, goes_on: bool) -> Self {
        Self { report, goes_on, last: Mutex::default() }
    }

    /// Gives it back if the transfer must stop.
    pub fn note(&self, failure: Failure, path: &TreePath) -> Result<()> {
        if !self.goes_on || path.is_top() {
            return Err(failure).below(path);
        }
        self.warn(std::mem::replace(&mut *self.last.lock(), Err::<(), _>(failure).below(path).err()));
        Ok(())
    }

    pub fn finish(&self, outcome: Result<()>) -> Result<()> {
        let mut last = self.last.lock().take();
        self.warn(last.take_if(|_| outcome.is_err()));
        last.map_or(outcome, Err)
    }

    fn warn(&self, failure: Option<Failure>) {
        failure.inspect(|failure| (self.report)(Event::Warning(failure.to_string())));
    }
}

pub(super) fn fail<T>(reason: impl Into<String>) -> Result<T> {
    Err(Cause::Other(reason.into()).into())
}

pub(super) trait Context<T> {
    /// Says where a failure happened.
    fn at<D: fmt::Display>(self, path: impl FnOnce() -> D) -> Result<T>;

    /// Likewise. The caller of a transfer names its top.
    fn below(self, path: &TreePath) -> Result<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn at<D: fmt::Display>(self, path: impl FnOnce() -> D) -> Result<T> {
        self.map_err(Into::into)
            .map_err(|it| Failure { context: format!("{}: {}", path(), it.context), ..it })
    }

    fn below(self, path: &TreePath) -> Result<T> {
        if path.is_top() { self.map_err(Into::into) } else { self.at(|| path) }
    }
}
