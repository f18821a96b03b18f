//! What a transfer tells its caller: progress, warnings, and failures that name their path.

use std::{fmt, io};

use helixfs_wire::{Error, Kind, Name};

pub type Report<'a> = &'a dyn Fn(Event);
pub type Result<T, E = Failure> = std::result::Result<T, E>;

pub enum Event {
    /// This many more bytes have been copied.
    Copied(u64),
    /// This many bytes were reported as copied, and must be copied again.
    Discarded(u64),
    /// One more file or folder has been removed.
    Removed,
    /// The transfer goes on, but the user should know this.
    Warning(String),
    /// The servers cannot copy directly, for this reason, so the data passes through this process.
    Indirect(String),
}

impl Event {
    /// A copy meets a folder as a leaf only where a link leads back to a folder that the walk is in.
    pub(super) fn left_out(what: impl fmt::Display, kind: Kind) -> Self {
        let kind = if kind == Kind::Directory { "link that makes a loop" } else { kind_name(kind) };
        Self::Warning(format!("left out {what}, a {kind}"))
    }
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

/// A path from the root of a share, and how messages show it.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct RemotePath {
    pub names: Vec<Name>,
    pub shown: String,
}

impl RemotePath {
    pub fn join(&self, below: &[Name]) -> Self {
        let add = |above: String, name| format!("{}/{name}", above.trim_end_matches('/'));
        Self { names: [&self.names, below].concat(), shown: below.iter().fold(self.shown.clone(), add) }
    }
}

#[derive(Debug, thiserror::Error)]
pub enum Cause {
    #[error(transparent)]
    Volume(#[from] Error),
    #[error(transparent)]
    Local(#[from] io::Error),
    #[error("{0}")]
    Other(String),
}

#[derive(Debug, thiserror::Error)]
#[error("{context}{cause}")]
pub struct Failure {
    /// The paths at which it happened, outermost first, each followed by a colon.
    context: String,
    pub cause: Cause,
}

impl<E: Into<Cause>> From<E> for Failure {
    fn from(cause: E) -> Self {
        Self { context: String::new(), cause: cause.into() }
    }
}

pub(super) fn fail<T>(reason: impl Into<String>) -> Result<T> {
    Err(Cause::Other(reason.into()).into())
}

pub(super) trait Context<T> {
    /// Says where a failure happened.
    fn at<D: fmt::Display>(self, path: impl FnOnce() -> D) -> Result<T>;
}

impl<T, E: Into<Failure>> Context<T> for Result<T, E> {
    fn at<D: fmt::Display>(self, path: impl FnOnce() -> D) -> Result<T> {
        self.map_err(Into::into)
            .map_err(|it| Failure { context: format!("{}: {}", path(), it.context), ..it })
    }
}
