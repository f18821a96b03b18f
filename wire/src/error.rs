//! Why a request failed.

use std::io;

use rustix::io::Errno;
use serde::{Deserialize, Serialize};

use crate::{Claim, Conflicts, Rights, Sanitized, TransactionId, VolumeId};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Why a request failed. No variant holds a token or a key, so each is safe to show. Most messages leave out the
/// object, and are meant to follow its path.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("no such file or folder")]
    NotFound,
    #[error("that name is already in use")]
    Exists,
    #[error("not a folder")]
    NotDirectory,
    #[error("it is a folder, not a file")]
    IsDirectory,
    #[error("the folder is not empty")]
    NotEmpty,
    #[error("the name or path is too long")]
    NameTooLong,
    #[error("a name cannot be empty, or hold `/` or NUL")]
    InvalidName,
    #[error("{}", Sanitized(.0))]
    Invalid(String),
    #[error("permission denied by the mode bits; check the owner and mode")]
    ModeForbids,
    #[error("only the file's owner or root may do this")]
    NotOwner,
    #[error("not allowed on this kind of object, such as a folder or a link")]
    WrongKind,
    #[error("the share is read-only; ask its giver for a token that can write")]
    ReadOnly,
    #[error("the share lacks the rights `{0}`; ask its giver for a token that has them")]
    MissingRights(Rights),
    #[error(transparent)]
    Refused(#[from] Refusal),
    #[error("the file or folder was removed, or moved out of the share")]
    Stale,
    #[error("moves and hard links cannot cross between shares, or through a link; copy instead")]
    CrossView,
    #[error("the file has too many hard links")]
    TooManyLinks,
    #[error("the file would be too large")]
    FileTooLarge,
    #[error("the volume's disk is full; remove files, snapshots or forks, or free space on its server")]
    NoSpace,
    #[error("no such extended attribute")]
    NoAttribute,
    #[error("someone else changed it meanwhile; try again")]
    ChangedMeanwhile,
    #[error("the file or folder is not open in a mode that allows this; open it again in one that does")]
    NotOpen,
    #[error("too many {}", Sanitized(.0))]
    TooMany(String),
    #[error("not supported")]
    Unsupported,
    #[error("stored data is damaged: {}", Sanitized(.0))]
    Damaged(String),
    #[error("the volume's disk failed: {}", Sanitized(.0))]
    Disk(String),
    #[error("{}", Sanitized(.0))]
    Unreachable(String),
    #[error("a lock is {0}; try again later, or see `helixfs lock list`")]
    Busy(Box<Claim>),
    #[error("a quota is used up; remove something, or ask for more")]
    QuotaExceeded,
    #[error("no longer open, as the lease ran out, the server restarted or the share ended; open it again")]
    Lapsed,
    #[error("an administrator broke the lock, and what was not committed is gone")]
    LockBroken,
    #[error("wrong name or password")]
    LoginFailed,
    #[error("locked by the transaction {0}, which is in doubt; see `helixfs txn list`")]
    InDoubt(TransactionId),
    #[error("the volume is still finishing a restore; try again soon")]
    Restoring,
    #[error("{0}")]
    Conflict(Box<Conflicts>),
    #[error("the commit's outcome is not known yet, but will be the same on all of its volumes (see `helixfs txn list`): {}", Sanitized(.0))]
    Undecided(String),
    #[error("the token is for a bundle, which can only be mounted, revoked, or given to `helixfs cap add`")]
    Bundle,
    /// Why a change by path in a file set was refused.
    #[error("{}: {}", Sanitized(.path), Sanitized(.cause))]
    StepFailed { volume: VolumeId, path: String, cause: String },
    /// Damage to what describes the files, which the volume tries to repair by itself.
    #[error("the volume's records are damaged: {}", Sanitized(.0))]
    Inconsistent(String),
    #[error("another client has the file open and denies this access; try again once it is closed")]
    Denied,
    /// The data is being fetched from the archive. The number says which of the archive's objects holds it.
    #[error("the file's data is being fetched from the archive; try again soon")]
    Archived(u32),
}

impl Error {
    /// Whether the request did nothing, and may succeed once what is in its way has gone.
    pub fn is_passing(&self) -> bool {
        matches!(self, Self::Busy(_) | Self::InDoubt(_) | Self::Restoring | Self::Archived(_))
    }

    /// Whether the volume or its disk is to blame, and not the request.
    pub fn is_fault(&self) -> bool {
        matches!(self, Self::Damaged(_) | Self::Inconsistent(_) | Self::Disk(_))
    }

    pub fn invalid(reason: &str) -> Self {
        Self::Invalid(reason.to_owned())
    }

    pub fn too_many(things: &str) -> Self {
        Self::TooMany(things.to_owned())
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::NoSpace,
            _ if matches!(Errno::from_io_error(&error), Some(Errno::NFILE | Errno::MFILE)) => {
                Self::too_many("files open on the server")
            }
            _ => Self::Disk(error.to_string()),
        }
    }
}

/// Why a capability was not honoured.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[non_exhaustive]
pub enum Refusal {
    #[error("the token is for a volume that this server does not hold; check the server's address")]
    UnknownVolume,
    #[error("the token was not issued by this volume; ask its giver for a new one")]
    Forged,
    #[error("the token has been revoked; ask its giver for a new one")]
    Revoked,
    #[error("the token has expired; ask its giver for a new one")]
    Expired,
    #[error("the token is not valid from this client's network, or through this gateway or netagent")]
    Network,
    #[error("the volume is not offered over this link; the netagent on its LAN must name it with --offer")]
    NotOffered,
    #[error(
        "the share is suspended, after a restore or a password's reset; its giver can run `helixfs grants resume`"
    )]
    Suspended,
}
